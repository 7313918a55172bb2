"""Channels at different angles must give the maps of channels at the same angles."""

import warnings

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import oracles
import spectralct as sct
from support import STUDY, cone, edit, fan, write_toml

VOLTAGES = (80, 140)
WATER, BONE = (0, 0, 0, 22), (9, 6, 0, 5)  # balls: x, y, z and the radius
TURN = 2 * np.pi
FAN = {"columns": 64, "pitch": 1.6}
GEOMETRIES = {
    "fan": fan(120, **FAN),
    "clockwise": fan(120, arc=-TURN, start=2.0, **FAN),
    "short": fan(64, arc=np.radians(192), offset=2.0, **FAN),
    "long": fan(100, arc=np.radians(300), **FAN),
    "golden": fan(angles=np.radians(137.5078 * np.arange(144) % 360), **FAN),
    "parallel": sct.ParallelBeam(columns=64, pitch=0.8, angles=np.radians(np.arange(0, 180, 3))),
    "cone": cone(120, 48, 6, pitch=1.8),
    "helix": cone(270, 48, 6, -3 * TURN, pitch=1.8, heights=np.linspace(-8, 8, 270)),
}


def paths(geometry, steps):
    """The mm of water and bone, for views that are taken `steps` views later."""
    moved = {"angles": geometry.angles + steps * np.diff(geometry.angles[:2])}
    if isinstance(geometry, sct.ParallelBeam):
        b, u = moved["angles"][:, None], (np.arange(64) - 31.5) * geometry.pitch
        misses = [(u - x * np.cos(b) - y * np.sin(b), r) for x, y, _, r in (WATER, BONE)]
        water, bone = (2 * np.sqrt(np.maximum(r**2 - x**2, 0)) for x, r in misses)
    elif isinstance(geometry, sct.FanBeam):
        beam = fan(**FAN, offset=geometry.offset, **moved)
        water, bone = (oracles.disc_sinogram(beam, x[3], x[:2]) for x in (WATER, BONE))
    else:
        moved["heights"] = geometry.heights + steps * np.diff(geometry.heights[:2])
        beam = cone(columns=48, rows=6, pitch=1.8, **moved)
        water, bone = (oracles.sphere_projections(beam, [(*x, 1)]) for x in (WATER, BONE))
    return np.stack([water - bone, bone], axis=-1)


ENERGIES = np.arange(25.0, 140, 10)
WEIGHTS = 1e5 * np.maximum(np.array(VOLTAGES)[:, None] / ENERGIES - 1, 0)
AIR = WEIGHTS @ ENERGIES


def signals(geometry, steps):
    mu = np.array([sct.material(x).mu(ENERGIES) for x in ("water", "cortical_bone")])
    passed = [np.exp(-paths(geometry, x) @ mu) for x in (0, steps)]
    return np.stack([x @ (w * ENERGIES) for x, w in zip(passed, WEIGHTS, strict=True)], axis=-1)


def describe(folder, geometry, steps, stated=None, kind="counts"):
    folder.mkdir()
    values = signals(geometry, steps)
    np.save(folder / "data.npy", values if kind == "counts" else np.log(AIR / values))
    beam = type(geometry).__name__.removesuffix("Beam").lower()
    keys = ["pitch", "offset"] + ["source_to_isocenter", "source_to_detector"] * (
        beam != "parallel"
    )
    section = {x: getattr(geometry, x) for x in keys}
    section |= {"beam": beam, "angles_deg": np.degrees(geometry.angles).tolist()}
    if beam == "cone":
        section["heights"] = geometry.heights.tolist()
    later = abs(np.degrees(np.diff(geometry.angles[:2]))[0]) * (steps if stated is None else stated)
    model = {"energies": ENERGIES.tolist(), "weights": WEIGHTS.tolist(), "integrating": True}
    model["channels"] = [{}, {"angle_offset_deg": later}]
    data = {kind: {"file": "data.npy", "axes": f"view {'row ' * (beam == 'cone')}column bin"}}
    content = {"version": 1, "geometry": section, "data": data, "model": model}
    return write_toml(folder / "scan.toml", content)


def image(path, **options):
    scan = sct.open_scan(path)
    slices = {"slices": 3} if scan.rows > 1 else {}
    return scan.images(size=40, pixel=1.0, maps="vmi:40", **slices | options).maps["vmi-40"]


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    ("name", "steps", "kind", "options"),
    [
        ("fan", 0.5, "counts", {}),
        ("fan", 30.4, "line_integrals", {"binning": 2}),
        ("clockwise", -30.5, "counts", {}),
        ("short", 0.5, "line_integrals", {}),
        ("short", 30, "counts", {}),
        ("long", -30, "counts", {}),
        ("fan", 30, "counts", {"crop": "views=10:90:2,columns=1:"}),
        ("golden", 0.01, "counts", {}),
        ("parallel", -30, "line_integrals", {}),
        ("cone", -30.5, "counts", {}),
        ("helix", 22.5, "line_integrals", {}),
        pytest.param("fan", 0.5, "counts", {"method": "iterative"}, marks=pytest.mark.slow),
    ],
)
def test_offset_channels_give_the_maps_of_simultaneous_ones(tmp_path, name, steps, kind, options):
    geometry = GEOMETRIES[name]
    together = image(describe(tmp_path / "together", geometry, 0, kind=kind), **options)
    found = image(describe(tmp_path / "stated", geometry, steps, kind=kind), **options)
    with warnings.catch_warnings(action="ignore"):
        ignored = image(describe(tmp_path / "ignored", geometry, steps, 0, kind), **options)
    gain = 3
    if "method" in options:
        # Iterative images are sharper, and suffer less from rays that contradict each other.
        gain = 1.5
        together, found, ignored = (gaussian_filter(x, 0.8) for x in (together, found, ignored))
    assert rms(found - together) < min(12, rms(ignored - together) / gain)


def interleave(path, flux):
    values = np.load(path.parent / "data.npy").swapaxes(1, 2).reshape(240, 64)
    np.save(path.parent / "data.npy", values * flux[:, None])
    np.save(path.parent / "air.npy", np.tile(AIR[:, None], (3, 64)))
    data = {
        x: {"file": f"{y}.npy", "axes": "view column"}
        for x, y in [("counts", "data"), ("air", "air")]
    }
    geometry = {"angles_deg": None, "angle_step_deg": 1.5}
    return edit(path, data=data | {"flux": flux.tolist()}, geometry=geometry)


def test_interleaved_views_are_channels_half_a_step_apart(tmp_path):
    path = describe(tmp_path / "scan", GEOMETRIES["fan"], 0.5)
    expected, cropped = image(path), image(path, crop="views=5:100")
    interleave(path, np.random.default_rng(0).uniform(0.9, 1.1, 240))
    with pytest.raises(sct.InputError, match="set interleaved = true"):
        sct.open_scan(path)
    with pytest.raises(sct.InputError, match="take no angle_offset_deg"):
        sct.open_scan(edit(path, data={"interleaved": True}))
    edit(path, model={"channels": None}, data={"interleaved": 2})
    assert image(path) == pytest.approx(expected, abs=0.5)
    assert image(path, crop="views=9:201") == pytest.approx(cropped, abs=0.5)


@pytest.mark.parametrize(("name", "steps"), [("clockwise", 0.5), ("fan", 25)])
def test_the_wrong_sign_gives_a_warning(tmp_path, name, steps):
    with pytest.warns(UserWarning, match="opposite sign of angle_offset_deg"):
        sct.open_scan(describe(tmp_path / "scan", GEOMETRIES[name], steps, -steps))


def test_noise_maps_say_that_they_leave_out_the_interpolation(tmp_path):
    image(describe(tmp_path / "whole", GEOMETRIES["fan"], 30), noise_maps=True)
    with pytest.warns(UserWarning, match="overestimate the noise"):
        image(describe(tmp_path / "half", GEOMETRIES["fan"], 0.5), noise_maps=True)


def test_the_result_does_not_depend_on_the_blocks(tmp_path, monkeypatch):
    path = describe(tmp_path / "scan", GEOMETRIES["cone"], 30.5)
    whole = image(path)
    monkeypatch.setattr("spectralct.corrections.blocks.BLOCK_VALUES", 15_000)
    monkeypatch.setattr("spectralct.corrections.blocks.MIN_BLOCK_ROWS", 3)
    assert image(path) == pytest.approx(whole, abs=0.01)


def test_a_study_takes_its_channels_later_along_the_helix(simulate):
    geometry = STUDY["geometry"] | {"beam": "cone", "rows": 4, "columns": 32, "pitch": 12.0}
    geometry |= {"views": 90, "angle_step_deg": -8.0, "first_height": -20.0, "height_step": 0.45}
    channels = [{}, {"angle_offset_deg": 24.0}]
    model = {"tube": {"kvp": 120}, "photons": 1e6, "channels": channels}
    phantom = {"shapes": [{"material": "water", "radius": 25, "center": [30, 10, 0]}], "subrays": 1}
    path = simulate(geometry=geometry, model=model, phantom=phantom)
    counts = np.load(path.parent / "counts.npy")
    assert counts[:-3, ..., 1] == pytest.approx(counts[3:, ..., 0], rel=1e-4)
    assert "angle_offset_deg = 24.0" in path.read_text()
