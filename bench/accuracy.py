"""Print the manual's tables of accuracy."""

import argparse
from pathlib import Path

import numpy as np

import low_dose
import spectralct as sct
from spectralct._checks import Array
from spectralct.evaluation.study import GEOMETRY, GRID, SLICES, Scanner
from spectralct.physics.tube import preset_spectrum
from spectralct.simulation.presets import validation_phantom, water_phantom
from timing import print_heading, print_row

SCANNER = Scanner()
ENERGIES = SCANNER.spectrum.energies


def images(phantom: sct.ShapePhantom, model: sct.CountingModel) -> sct.SpectralImages:
    signals = phantom.signals(GEOMETRY, ENERGIES, model.weights)
    return sct.SpectralImages(sct.decompose(signals, model), GEOMETRY, GRID)


def agents() -> None:
    print_heading("Agent", "Concentration", "Reference", "Synthetic HU", "Best monoenergetic image")
    levels, bins = np.array([1, 2, 5, 10, 20]), [20, 34, 51, 70, 90]
    weights = (
        SLICES * SCANNER.beam[:, None] * sct.sensor_response("ideal", ENERGIES).bins(bins, ENERGIES)
    )
    for agent in ("iodine", "gadolinium"):
        inserts = [sct.solution({agent: x}) for x in levels] + [sct.material("cortical_bone")]
        turns = 80 * np.exp(2j * np.pi * np.arange(len(inserts)) / len(inserts))
        shapes = [sct.Ellipse(x, 15, (z.real, z.imag)) for x, z in zip(inserts, turns, strict=True)]
        phantom = sct.ShapePhantom([*water_phantom().shapes, *shapes])
        scan = images(
            phantom, sct.CountingModel(ENERGIES, weights, ["water", "cortical_bone", agent])
        )
        masks = [
            mask for name, mask in phantom.regions(GRID, 3).items() if name not in ("air", "water")
        ]
        coefficients = np.array([scan.coefficients[:, x].mean(axis=1) for x in masks])
        found = np.array([scan.map(agent)[x].mean() for x in masks[:-1]])
        energies = np.arange(40, 100, 0.1)
        basis = np.array([sct.material(x).mu(energies) for x in ("water", "cortical_bone", agent)])
        mono = (
            1000 * (coefficients @ basis - basis[0]) / (basis[0] - sct.material("air").mu(energies))
        )
        for kvp in (80, 120, 140):
            ideal = np.array([sct.ideal_hu(x, preset_spectrum(kvp)) for x in inserts])
            synthetic = np.array([scan.map(f"shu:{kvp}")[x].mean() for x in masks])
            worst = np.abs(mono - ideal[:, None]).max(axis=0)
            print_row(
                agent,
                f"{np.abs(found - levels).max():.3f} mg/mL",
                f"{kvp} kVp",
                f"{np.abs(synthetic - ideal).max():.1f} HU",
                f"{worst.min():.0f} HU, at {energies[worst.argmin()]:.1f} keV",
            )


def tissues_and_noise() -> None:
    phantom = validation_phantom()
    regions = {k: v for k, v in phantom.regions(GRID).items() if k != "air"}
    model = sct.CountingModel(
        ENERGIES, SLICES * SCANNER.beam[:, None] * SCANNER.counters["ideal"].response
    )
    scan = images(phantom, model)
    print_heading("Figure", "Largest error", "In")

    def row(figure: str, ratios: dict[str, float]) -> None:
        worst = max(ratios, key=lambda name: abs(ratios[name] - 1))
        print_row(figure, f"{ratios[worst] - 1:+.1%}", worst)

    for name, truth in (
        ("electron_density", "electron_density"),
        ("zeff", "effective_atomic_number"),
    ):
        image = scan.map(name)
        row(
            name, {k: image[v].mean() / getattr(sct.material(k), truth) for k, v in regions.items()}
        )
    rng, means = np.random.default_rng(0), phantom.signals(GEOMETRY, ENERGIES, model.weights)
    repeats = [
        sct.SpectralImages(sct.decompose(rng.poisson(means), model), GEOMETRY, GRID)
        for _ in range(20)
    ]
    variance = np.var([x.map("shu") for x in repeats], axis=0, ddof=1)
    predicted = repeats[0].noise("shu") ** 2
    row(
        "predicted noise",
        {k: np.sqrt(predicted[v].mean() / variance[v].mean()) for k, v in regions.items()},
    )


def _distances(model: sct.CountingModel, counts: Array) -> Array:
    fast, plain = (sct.decompose(counts, model, solver=x).paths for x in ("fast", "barrier"))
    shift = model.expected(plain + 1e-3 * (fast - plain)) - (means := model.expected(plain))
    return 1e3 * np.sqrt((shift**2 / means).sum(axis=1))


def solver() -> None:
    levels, rng = (1e2, 1e4, 1e6, 1e9), np.random.default_rng(0)
    print_heading("Sensor", "Materials", *(f"{x:.0e} photons" for x in levels))
    for sensor, thresholds in (
        ("ideal", [20, 45, 58, 72, 90]),
        ("silicon", SCANNER.counters["silicon"].thresholds),
    ):
        bins = (
            sct.sensor_response(sensor, ENERGIES).bins(thresholds, ENERGIES)
            * SCANNER.spectrum.photons
        )
        for count in (2, 3, 4):
            cells = []
            for photons in levels:
                basis = ["water", "cortical_bone", "gadolinium", "iodine"][:count]
                model = sct.CountingModel(ENERGIES, photons * bins, basis)
                paths = rng.uniform(0, [300, 40, 0.2, 0.3][:count], (4000, count))
                paths *= rng.random(paths.shape) < 0.7
                distances = _distances(model, rng.poisson(model.expected(paths)))
                cells.append(f"{np.mean(~(distances < 0.02)):.2%}")
            print_row(sensor, count, *cells)


def main() -> None:
    parts = ["maps", "solver", "low-dose", "sweep"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--picture", type=Path, help="where to draw the sweep")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {min(unknown)!r}")
    chosen = options.parts or parts
    if "maps" in chosen:
        agents()
        tissues_and_noise()
    if "solver" in chosen:
        solver()
    if "low-dose" in chosen:
        low_dose.benchmark()
        low_dose.two_scans()
    if "sweep" in chosen:
        low_dose.sweep(options.picture)


if __name__ == "__main__":
    main()
