"""A scan's maps depend on the scan and the options alone, and not on how they are computed.

The scans are drawn at random. All have a low dose and several flaws, and many are truncated.
"""

import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spectralct as sct
from support import paper_tube, write_toml

pytestmark = pytest.mark.filterwarnings("ignore::spectralct.ScanWarning")

VIEWS, ROWS, COLUMNS, SLICES = 420, 14, 40, 9
BEAMS = ["fan", "cone", "half-fan", "helix"]
TOLERANCE = 0.1  # HU, beside noise of hundreds
SMALL_BLOCKS = {
    "corrections.blocks.BLOCK_VALUES": 140_000,
    "corrections.blocks.MIN_BLOCK_ROWS": 4,
    "reconstruction.streaming.MEMORY": 200_000,
    "reconstruction.streaming.CORRECTED_BYTES": 400_000,
    "tomography.planar.SLICES_AT_A_TIME": 2,
    "tomography.circle.PIECE_BYTES": 400_000,
    "tomography.helix.PIECE_BYTES": 400_000,
}
# Each beam gets a scan of its own, and the slow tests add three more for each.
random_scans = pytest.mark.parametrize(
    ("beam", "seed"),
    [
        pytest.param(BEAMS[seed % 4], seed, marks=[pytest.mark.slow] if seed >= 4 else [])
        for seed in range(16)
    ],
)


@dataclass
class Case:
    section: dict  # [geometry]
    geometry: object
    counts: np.ndarray
    air: np.ndarray
    flux: np.ndarray
    model: object
    options: dict

    def opened(self):
        arrays = {"air": self.air, "flux": self.flux, "model": self.model}
        return sct.open_arrays(self.geometry, self.counts, **arrays)

    def maps(self, **changes):
        return self.opened().images(**self.options | changes).maps

    def described(self, folder):
        arrays = {"counts": self.counts, "air": self.air, "flux": self.flux}
        for name, values in arrays.items():
            np.save(folder / f"{name}.npy", values)
        data = {name: f"{name}.npy" for name in arrays}
        model = {"energies": self.model.energies.tolist(), "weights": self.model.weights.tolist()}
        content = {"version": 1, "geometry": self.section, "data": data, "model": model}
        return write_toml(folder / "scan.toml", content)


def geometry_of(beam, rng):
    shared = {"source_to_isocenter": 200.0, "source_to_detector": 320.0, "pitch": 2.0}
    shared["offset"] = 11.0 if beam == "half-fan" else round(rng.uniform(-1, 1), 2)
    step = 360 / VIEWS * (3 if beam == "helix" else 1)
    own = shared | {"columns": COLUMNS, "angles": np.radians(step * np.arange(VIEWS))}
    section = shared | {"angle_step_deg": step, "beam": "fan" if beam == "fan" else "cone"}
    if beam == "fan":
        return section, sct.FanBeam(**own)
    heights = np.linspace(-16, 16, VIEWS) * (beam == "helix")
    section |= {"heights": heights.tolist(), "roll_deg": (roll := rng.choice([0.0, 1.0]).item())}
    return section, sct.ConeBeam(**own, rows=ROWS, heights=heights, roll=np.radians(roll))


def spoil(counts, rng):
    """Add flaws to counts [view, row, column, bin], some of them where small blocks meet."""
    rows = counts.shape[1]
    gap = rng.integers(5, 30)
    counts[:, :, gap : gap + rng.integers(1, 5)] = 0
    counts[:, rng.integers(rows), rng.integers(COLUMNS)] = 77
    if rows > 4:
        row = rng.integers(2, rows - 3)
        counts[:, row : row + rng.integers(1, 3)] = 0
    view = rng.choice([190, 191, 192, 384])
    counts[view : view + 2] = 0
    for value, bins in ((50_000, slice(None)), (-1, slice(None)), (-1, 0)):
        views = rng.choice([30, 187, 188, 195, 196, 300, 383], 12)
        counts[views, rng.integers(rows, size=12), rng.integers(COLUMNS, size=12), bins] = value


def draw(beam, seed, radii=(20, 45)):
    rng, tube = np.random.default_rng(seed), paper_tube()
    section, geometry = geometry_of(beam, rng)
    bins = sct.sensor_response("ideal", tube.energies).bins([20, 55, 75], tube.energies)
    model = sct.CountingModel(tube.energies, rng.choice([600, 3000]) * tube.photons * bins)
    body = sct.Ellipse("water", rng.choice(radii).item(), center=(2, 1))
    phantom = sct.ShapePhantom([body, sct.Ellipsoid("bone", 7, center=(8, 3, 1))])
    means = phantom.signals(geometry, model.energies, model.weights, subrays=1)
    rows = 3 if beam == "fan" else ROWS
    means = np.broadcast_to(means.reshape(VIEWS, -1, COLUMNS, 3), (VIEWS, rows, COLUMNS, 3))
    gains, flux = rng.uniform(0.8, 1.2, (rows, COLUMNS, 3)), rng.uniform(0.6, 1, VIEWS)
    counts = rng.poisson(means * gains * flux[:, None, None, None]).astype("i4")
    spoil(counts, rng)
    options = {"size": 24, "pixel": 2.0, "suppress_rings": bool(rng.integers(2))}
    if beam == "fan":
        counts = counts.swapaxes(0, 1)
    else:
        options |= {"slices": SLICES, "slice_spacing": 1.0, "center": "0,0,0"}
    return Case(section, geometry, counts, gains * model.air, flux, model, options)


def assert_same(maps, expected, tolerance=TOLERANCE):
    for name, values in expected.items():
        assert values.std() > 0
        unit = 2e-5 if name.startswith("mu") else 1  # about one HU
        assert_allclose(maps[name], values, rtol=0, atol=tolerance * unit, err_msg=name)


@contextmanager
def small_blocks():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in SMALL_BLOCKS.items():
            patch.setattr(f"spectralct.{name}", value)
        yield


@random_scans
def test_the_route_does_not_matter(beam, seed):
    case, options = draw(beam, seed), {"noise_maps": True}
    with tempfile.TemporaryDirectory() as name:
        path = case.described(folder := Path(name))
        written = sct.reconstruct(path, folder / "out", **case.options | options)
        expected = {x.stem: np.load(x) for x in written.files if x.suffix == ".npy"}
        scan = sct.open_scan(path)
        for opened in (scan, case.opened()):
            result = opened.images(**case.options | options)
            assert_same(result.maps, expected)
            assert (result.grid, result.warnings) == (written.grid, written.warnings)
        with small_blocks():
            blocks = list(scan.blocks())
    results = [sct.estimate(x.counts, x.model, scan.geometry) for x in blocks]
    rings = case.options["suppress_rings"]
    images = [
        sct.SpectralImages(x, scan.geometry, written.grid, suppress_rings=rings) for x in results
    ]
    by_hand = {"shu": [x.map("shu") for x in images], "shu-noise": [x.noise("shu") for x in images]}
    assert_same({name: np.squeeze(x) for name, x in by_hand.items()}, expected)


@random_scans
def test_the_size_of_the_blocks_does_not_matter(beam, seed):
    case = draw(beam, seed)
    variants = [{}, {"estimator": "ml"}, {"binning": "2,2" if beam != "fan" else "1,2"}]
    options = {"maps": "shu,bins", "noise_maps": True} | variants[(seed + 2) % 3]
    expected = case.maps(**options)
    with small_blocks():
        assert_same(case.maps(**options), expected)


@random_scans
def test_the_slice_range_the_threads_and_the_other_maps_do_not_matter(beam, seed):
    case = draw(beam, seed)
    with small_blocks():
        whole = case.maps(maps="shu", threads=1)["shu"]
        assert_array_equal(case.maps(maps="shu", threads=3)["shu"], whole)
        assert_same(case.maps(maps="vmi:40,zeff,bins,shu", noise_maps=True), {"shu": whole})
        if beam == "fan":
            assert_same(case.maps(crop="rows=2:3"), {"shu": whole[2:3]})
        else:
            index = seed % SLICES
            one = case.maps(slices=1, center=(0, 0, index - SLICES // 2))
            assert_same(one, {"shu": whole[index : index + 1]})


@pytest.mark.parametrize("beam", ["fan", pytest.param("cone", marks=pytest.mark.slow)])
def test_iterative_images_depend_on_neither_route_nor_blocks_nor_threads(beam):
    case = draw(beam, 1, radii=[20])
    result = case.opened().images(**case.options, method="iterative", strength=2, threads=1)
    with small_blocks():
        found = case.maps(method="iterative", strength=2, threads=2)
    if beam == "fan":
        assert_same(found, result.maps)
    else:  # the blocks change the rounding of the first images, and so the solver's last steps
        assert np.std(found["shu"] - result.maps["shu"]) < 0.5
    options = {"strength": 2, "suppress_rings": case.options["suppress_rings"]}
    by_hand = [
        sct.IterativeImages(x.counts, x.model, x.geometry, result.grid, **options).map("shu")
        for x in case.opened().blocks()
    ]
    assert_same({"shu": np.squeeze(by_hand)}, result.maps)


def test_rows_that_lack_a_bin_are_filled_alike_in_every_block():
    case = draw("cone", 0)
    case.counts[:, 3::4, :, 1] = case.counts[:, 4::4, :, 1] = -1
    expected = case.maps(maps="bins")
    with small_blocks():
        assert_same(case.maps(maps="bins"), expected)


def test_a_cluster_does_not_matter(monkeypatch):
    from distributed import LocalCluster

    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, dashboard_address=None, **options) as cluster, small_blocks():
        for seed, beam in enumerate(["fan", "cone", "helix", "half-fan"]):
            case, is_shared = draw(beam, seed), beam != "half-fan"
            if not is_shared:
                monkeypatch.setattr("spectralct.pipeline.shipping.first_mismatch", lambda _: "no")
            scan, settings = case.opened(), case.options | {"maps": "shu,bins"}
            result = scan.images(**settings, scheduler=cluster.scheduler_address)
            local = scan.images(**settings)
            assert_same(result.maps, local.maps, tolerance=0)
            assert result.warnings == local.warnings
            assert any("read the scan themselves" in x for x in result.notes) == is_shared
