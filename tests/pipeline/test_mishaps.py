"""Flawed data, and data that contradict their description."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spectralct as sct
from support import SLABS, STUDY, ball, change, edit, insert_errors, reconstruct

DIM = STUDY["model"] | {"photons": 1e5}


def assert_right(scan, **options):
    assert_allclose(insert_errors(reconstruct(scan, **options)), 0, atol=4)


@pytest.mark.parametrize("photons", [300, 1e4, 1e8])
@pytest.mark.parametrize("changes", [{}, {"offset": 30.0}, {"angle_step_deg": -1.2}])
def test_a_sound_scan_draws_no_warning(simulate, photons, changes):
    model = STUDY["model"] | {"photons": photons}
    scan = simulate(model=model, geometry=STUDY["geometry"] | changes, noise=True)
    assert sct.reconstruct(scan, scan.parent / "out", size=32).warnings == ()


@pytest.mark.parametrize("noise", [False, True])
def test_slits_between_metal_rods_are_no_zingers(simulate, noise):
    places = [[9 * i - 40, 9 * j - 20] for i in range(9) for j in range(4)]
    rods = [{"material": "titanium", "radius": 4, "center": x} for x in places]
    model = STUDY["model"] | {"thresholds": [20]}
    scan = simulate(model=model, phantom={"subrays": 2, "shapes": rods}, noise=noise)
    assert sct.reconstruct(edit(scan, model=None), scan.parent / "out", size=32).warnings == ()


def test_dark_frames_and_flats_from_before_and_after(simulate):
    scan, dark = simulate(model=DIM), np.random.default_rng(0).uniform(200, 900, (128, 5))
    air = np.load(scan.parent / "air.npy")
    for name, values in {
        "dark": dark,
        "before": 1.05 * air + dark,
        "after": 0.95 * air + dark,
    }.items():
        np.save(scan.parent / f"{name}.npy", values)
    change(scan, "counts", lambda x: x + dark)
    assert_right(edit(scan, data={"dark": "dark.npy", "air": ["before.npy", "after.npy"]}))


@pytest.mark.parametrize("found", [False, True])
def test_drift_and_flicker(simulate, found):
    flux = np.linspace(1, 0.85, 180) * np.random.default_rng(0).normal(1, 0.02, 180)
    scan = change(simulate(), "counts", lambda x: x * flux[:, None, None])
    with pytest.warns(sct.ScanWarning, match='set flux = "auto"'):
        assert abs(insert_errors(reconstruct(scan))[0]) > 10
    assert_right(edit(scan, data={"flux": "auto" if found else flux.tolist()}))


def test_flux_is_not_taken_from_a_truncated_scan(simulate):
    scan = simulate(phantom={"shapes": [{"material": "water", "radius": 105}]})
    with pytest.raises(sct.InputError, match="needs air beside the object"):
        reconstruct(edit(scan, data={"flux": "auto"}))


@pytest.mark.parametrize(
    ("place", "value", "keys", "message"),
    [
        (np.s_[[5, 90], [60, 33]], 200_000, {}, "2 rays are zingers"),
        (np.s_[40:42], 0, {}, "256 rays are in blank views"),
        (np.s_[7, 20:30], -1, {}, "10 rays are marked as bad"),
        (np.s_[7:9, 20:30], 2**17 - 1, {"saturation": 2**17 - 1}, "20 rays are saturated"),
        (np.s_[:, 20:22], 2**31 - 1, {}, "dead columns.*20, 21$"),
        (np.s_[::2, 21], 9, {"mask": [int(i == 21) for i in range(128)]}, "dead columns.*21$"),
    ],
)
def test_bad_readings_are_filled(simulate, place, value, keys, message):
    def spoil(counts):
        counts[place] = value
        return counts

    scan = change(
        change(simulate(model=DIM), "counts", lambda x: np.int32(x + 0.5)), "counts", spoil
    )
    with pytest.warns(sct.ScanWarning, match=message):
        assert_right(edit(scan, data=keys))


def test_a_dead_row_leaves_a_blank_slice(simulate):
    scan = simulate(geometry=STUDY["geometry"] | {"slices": 3})
    change(scan, "counts", lambda x: x * np.r_[1, 0, 1][:, None, None, None])
    with pytest.warns(sct.ScanWarning, match="left blank: 1$"):
        volume = reconstruct(scan)
    assert volume[1].max() < -990
    assert_allclose(insert_errors(volume[2]), 0, atol=4)


def one_channel(scan, how):
    np.save(scan.parent / "p.npy", how(np.load(scan.parent / "counts.npy").sum(-1) / 1e5))
    return edit(scan, model=None, data={"counts": None, "air": None, "line_integrals": "p.npy"})


CM = {"source_to_isocenter": 50.0, "source_to_detector": 100.0, "pitch": 0.3}
MISHAPS = {
    "cumulative = true": lambda x: change(
        x, "counts air", lambda a: a[..., ::-1].cumsum(-1)[..., ::-1]
    ),
    "stop at 16383": lambda x: change(x, "counts air", lambda a: np.minimum(a, 16383)),
    "axis at an offset of": lambda x: edit(x, geometry={"offset": 2.0}),
    "the other way": lambda x: edit(x, geometry={"flip_columns": True}),
    "distances in mm": lambda x: edit(x, geometry=CM),
    "20° apart": lambda x: edit(
        change(x, "counts", lambda a: a[::10]), geometry={"angle_step_deg": 20.0}
    ),
    "without the logarithm": lambda x: one_channel(x, lambda a: a),
    "wrong sign": lambda x: one_channel(x, np.log),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("cause", MISHAPS)
def test_a_contradiction_is_named(simulate, cause):
    scan = MISHAPS[cause](simulate(model=DIM, noise=True))
    assert cause in " ".join(sct.reconstruct(scan, scan.parent / "out", size=32).warnings)


def test_slab_tables_in_words_and_in_the_wrong_unit(simulate):
    folder = simulate(slabs=SLABS).parent
    mm = np.loadtxt(folder / "slabs.csv", delimiter=",", skiprows=1)

    def calibrate(heading):
        table = np.c_[np.arange(len(mm)), mm / 10]
        np.savetxt(folder / "slabs.csv", table, "%g", ",", header=heading, comments="")
        return sct.calibrate_slabs(folder / "slabs.toml", folder / "slabs.h5")

    assert_allclose(calibrate("Stacks in cm\nNo.,Thickness of PMMA,Alu").thicknesses, mm)
    with pytest.warns(sct.ScanWarning, match="is its unit not mm"):
        calibrate("slab,pmma,Al")


def test_the_bench(data, tmp_path):
    with pytest.warns(sct.ScanWarning, match="were filled from their neighbours"):
        done = sct.reconstruct(data / "bench/scan.toml", tmp_path, size=160)
    assert (done.offset, done.roll_deg) == pytest.approx((3.4, 0.9), abs=0.1)
    volume = np.load(tmp_path / "shu.npy")
    for *center, radius, ideal in np.loadtxt(
        data / "bench/truth.csv", delimiter=",", skiprows=1, usecols=range(1, 6)
    ):
        found = volume[ball(done.grid, center, radius)].mean()
        assert found == pytest.approx(ideal, abs=15 if ideal > 500 else 10)


@pytest.mark.parametrize("photons", [1e5, 1e6])
def test_water_bone_and_iodine_on_a_real_sensor_draw_no_warning(simulate, photons):
    model = STUDY["model"] | {"photons": photons, "sensor": "czt"}
    image = reconstruct(simulate(model=model, noise=True), basis="water,bone,iodine")
    assert_allclose(insert_errors(image), 0, atol=60)
