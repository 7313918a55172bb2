"""Run the paper's study, and write its table and its report."""

import os
from collections.abc import Iterable

import numpy as np

from spectralct._checks import whole_number
from spectralct._progress import progress_bar
from spectralct.evaluation import figures
from spectralct.evaluation import study as settings
from spectralct.evaluation.published import SYSTEMS, TABLES
from spectralct.evaluation.regions import Score
from spectralct.evaluation.study import Study
from spectralct.formats.atomic import staged
from spectralct.formats.tables import csv_text
from spectralct.physics.hounsfield import effective_energy, ideal_hu
from spectralct.physics.materials import solution
from spectralct.physics.spectra import Spectrum
from spectralct.reports.page import Page
from spectralct.simulation import presets
from spectralct.spectral.maps import equivalent_energy

FURTHER_SYSTEMS = ("conventional-per-column", "ideal-low-noise", "silicon-low-noise")
ITERATIVE_SYSTEMS = ("ideal-iterative", "silicon-iterative")


_IDEAL_NOTES = {
    "brain": "We keep the tabulated density of 1.04; the paper's value needs 1.05",
    "spongiosa": "Another model of the tube",
    "cortical_bone": "Another model of the tube",
}


def _conclusion(study: Study) -> str:
    def worst(system: str, names: Iterable[str]) -> str:
        return f"{max(abs(study.scores[system][x].bias) for x in names):.1f}"

    def noise(system: str) -> str:
        return f"{np.mean([study.scores[system][x].sd for x in soft]):.0f}"

    soft, bone = [x for x in presets.SOFT_TISSUES if "lung" not in x], ["cortical_bone"]
    return (
        f"Synthetic HU put every soft tissue within {worst('ideal', soft)} HU of its ideal value "
        f"on the ideal photon-counting detector, and within {worst('silicon', soft)} HU on "
        f"silicon. The conventional scanner is up to {worst('conventional', soft)} HU off. In bone "
        f"the three errors are {worst('ideal', bone)}, {worst('silicon', bone)} and "
        f"{worst('conventional', bone)} HU, and the noise in soft tissue is {noise('ideal')}, "
        f"{noise('silicon')} and {noise('conventional')} HU."
    )


def _assumptions(study: Study) -> dict[str, str]:
    scanner, geometry, grid = study.scanner, settings.GEOMETRY, settings.GRID
    fitted, used = study.calibrated_range
    return {
        "Tube and attenuation": "SpekPy's tungsten spectrum in 1 keV steps stands in for the "
        "paper's tube model, which moves bone and spongiosa. Attenuation is from the Elam tables.",
        "Sampling": f"{geometry.columns} flat columns, {geometry.views} views, {settings.SUBRAYS} "
        f"rays a column averaged as intensities, and {grid.size}² pixels of {grid.pixel} mm.",
        "Phantom": f"Ten inserts on each ring, at radii of {presets.OUTER_RING:g} and "
        f"{presets.INNER_RING:g} mm, with exact chords. Bone is the outermost layer.",
        "Regions": f"Every pixel of a material that lies {settings.MARGIN} mm or more from its "
        "edges.",
        "Bowtie": f"Aluminium, up to {scanner.bowtie.max():.0f} mm thick: rays that miss the "
        "phantom are equalised too. The fall of flux with fan angle is left out.",
        "Dose": "The energy absorbed in an endless water cylinder, over the mass of the "
        f"irradiated slice. By Monte Carlo, {scanner.absorbed_fraction:.1%} of the energy removed "
        f"from the beam is absorbed, which gives {scanner.photons:.3g} photons a central ray, "
        "view and slice.",
        "Thresholds": "Equal counts in the central ray behind the water phantom, from "
        + " and from ".join(f"{x:g} keV ({k})" for k, x in settings.LOWEST_THRESHOLDS.items())
        + ". The last bin is open. Silicon's noise depends strongly on this choice.",
        "Silicon": "One interaction a photon, photoelectric or Compton in proportion to their "
        "cross sections. Scattered photons are not followed.",
        "Constraint": "On, at all the spectrum's energies. It biases rays through air slightly "
        "upward.",
        "Cupping correction": "Powers 0 to 5 of the line integrals, fitted to water and air. The "
        f"fit reaches a line integral of {fitted:.2f}, and is extrapolated to the {used:.2f} of "
        "the validation phantom.",
    }


def _add_tables(page: Page, study: Study) -> None:
    page.heading("Ideal Hounsfield units")
    page.table(
        ["Material", "Ideal HU", "paper", "Effective energy (keV)", "paper", "Why they differ"],
        [
            (
                figures.label(x),
                f"{study.ideal[x]:z.1f}",
                row.ideal_hu,
                f"{effective_energy(x):.1f}",
                row.energy,
                _IDEAL_NOTES.get(x, ""),
            )
            for x, row in TABLES.items()
        ],
    )
    page.heading("Bias and RMSE")
    page.text(
        "In HU, with the paper's value in brackets. The paper leaves the sampling, the bowtie, the "
        "regions and the thresholds open, and the RMSE depends on all of them: silicon's most of "
        "all on its thresholds. The paper's multi-bin bias in bone, about -11 HU, is larger than "
        "ours, and we have not found why. Our assumptions are at the end."
    )
    page.table(
        ["Material", *(f"{system} {figure}" for system in SYSTEMS for figure in ("bias", "RMSE"))],
        [
            [figures.label(x)]
            + [
                f"{ours:z.1f} ({theirs})"
                for i, score in enumerate(study.scores[system][x] for system in SYSTEMS)
                for ours, theirs in ((score.bias, row.bias[i]), (score.rmse, row.rmse[i]))
            ]
            for x, row in TABLES.items()
        ],
    )


def _add_further_systems(page: Page, study: Study) -> None:
    page.heading("Beyond the paper")
    page.text(
        "The conventional scanner's errors are not beam hardening alone: one polynomial for all "
        "columns cannot undo a bowtie, and shrinks every contrast. A water correction for each "
        "column is the fair baseline. The low-noise images come from the same counts as the "
        "plain ones."
    )
    _add_systems(page, study, FURTHER_SYSTEMS)
    if ITERATIVE_SYSTEMS[0] in study.scores:
        page.text("The iterative images come from the same counts again, at the default strength.")
        _add_systems(page, study, ITERATIVE_SYSTEMS)


def _add_systems(page: Page, study: Study, systems: tuple[str, ...]) -> None:
    page.table(
        ["Material", *(f"{system} {figure}" for system in systems for figure in ("bias", "SD"))],
        [
            [figures.label(x)]
            + [
                f"{value:z.1f}"
                for score in (study.scores[system][x] for system in systems)
                for value in (score.bias, score.sd)
            ]
            for x in TABLES
        ],
    )
    page.figure(figures.reconstructions(study, systems), "Their images, in two windows.")


def _add_monoenergetic(page: Page, study: Study) -> None:
    page.heading("Synthetic HU and monoenergetic images")
    energy, agent = equivalent_energy(), solution({"gadolinium": 10})
    assert energy is not None
    line = Spectrum(np.array([energy]), np.ones(1))
    page.text(
        "With two basis materials, synthetic HU is a monoenergetic image: here the one at "
        f"{energy:.1f} keV. The paper says that no such energy exists, but CT numbers depend only "
        "on the ratio of the two basis functions. The method finds that weighting for any "
        "reference scanner, and stays right with a K-edge in the basis, where no one energy "
        f"does: 10 mg/mL of gadolinium is {ideal_hu(agent):.0f} HU, against "
        f"{ideal_hu(agent, line):.0f} HU at that energy."
    )
    page.figure(
        figures.monoenergetic_error(study, energy),
        "The mean error of monoenergetic images from the ideal photon-counting scanner.",
    )


def _report(study: Study, run: str) -> Page:
    page = Page("Synthetic Hounsfield units", verdict=_conclusion(study))
    page.text(
        "The study of F. Grönberg and H. Bornefalk, “Reconstructing Accurate Synthetic Hounsfield "
        f"Units with Spectral CT Data”, simulated again {run}."
    )
    _add_tables(page, study)
    page.heading("Figures")
    for figure, caption in (
        (
            figures.phantom(study),
            "The validation phantom in two windows, and its regions in white.",
        ),
        (figures.responses(study), "Detection efficiency times each bin's response."),
        (
            figures.cupping_basis(study),
            "The cupping correction's basis images, each to its own scale.",
        ),
        (
            figures.cupping_correction(study),
            "The water phantom before and after cupping correction.",
        ),
        (figures.reconstructions(study, SYSTEMS), "The three scanners' images, in two windows."),
        (figures.error_bars(study), "Each region's mean, with one standard deviation."),
    ):
        page.figure(figure, caption)
    _add_monoenergetic(page, study)
    _add_further_systems(page, study)
    page.heading("Assumptions where the paper is silent")
    page.table(["Subject", "Assumption"], _assumptions(study).items(), numeric=False)
    return page


def reproduce(
    out: str | os.PathLike[str],
    *,
    noise_free: bool = False,
    seed: int = 0,
    iterative: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> dict[str, dict[str, Score]]:
    """Write results.csv and report.html in `out`, and give the scores by system and material."""
    rng = np.random.default_rng(whole_number(seed, "seed", 0, 2**53))
    with staged(out) as staging, progress_bar(settings.STEPS, progress) as begin:
        study = Study(None if noise_free else rng, threads, begin, iterative)
        begin("report")
        rows = [
            (system, name, *(round(x, 3) + 0.0 for x in vars(study.scores[system][name]).values()))
            for system in SYSTEMS + FURTHER_SYSTEMS + ITERATIVE_SYSTEMS * iterative
            for name in TABLES
        ]
        table = csv_text(["system", "material", "ideal_hu", "bias", "sd", "rmse"], rows)
        (staging / "results.csv").write_text(table, "utf-8")
        run = "without noise" if noise_free else f"with seed {seed}"
        _report(study, run).write(staging / "report.html")
    return study.scores
