"""Rings, gaps, truncation, cropping and binning, judged against the true CT numbers."""

import h5py
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_volumes import CONE, GEOMETRIES, PHANTOM, errors, volume

import spectralct as sct
from support import GRID, SLABS, STUDY, change, circle, edit, insert_errors, reconstruct, write_toml

FAN = STUDY["geometry"]


def shapes(*listed):
    return {"shapes": [{"material": m, "radius": r, "center": list(at)} for m, r, at in listed]}


def test_ring_suppression_spares_what_is_centred_on_the_axis(simulate):
    nested = [("water", 80), ("bone", 40), ("water", 34), ("titanium", 1)]
    scan = simulate(phantom=shapes(*((*x, (0, 0)) for x in nested)))
    assert_allclose(reconstruct(scan, suppress_rings=True), reconstruct(scan), atol=3)


def test_rings_of_a_detector_whose_elements_all_differ(simulate):
    clean = reconstruct(scan := simulate())
    change(scan, "counts", lambda x: x * np.random.default_rng(0).normal(1, 0.01, (128, 1)))
    ringed, calm = (reconstruct(scan, suppress_rings=x) - clean for x in (False, True))
    assert calm[circle(GRID, (0, 0), 70)].std() < 0.4 * ringed[circle(GRID, (0, 0), 70)].std()


def test_rings_of_a_measured_rock(data, tmp_path):
    with h5py.File(data / "hexitec/Sinogram_Rock_sample_2D_channels.nxs") as file:
        np.save(tmp_path / "rock.npy", file["entry1/tomo_entry/data/data"][2])
    geometry = FAN | {"pitch": 0.13, "angle_step_deg": 3.0, "offset": "auto"}
    del geometry["views"], geometry["columns"]
    content = {"version": 1, "geometry": geometry, "data": {"line_integrals": "rock.npy"}}
    scan = write_toml(tmp_path / "scan.toml", content)

    def rings_and_mean(suppress):
        done = sct.reconstruct(scan, tmp_path, size=400, suppress_rings=suppress)
        image, radii = np.load(done.files[0]), (done.grid.radii() / done.grid.pixel).astype(int)
        profile = (np.bincount(radii.ravel(), image.ravel()) / np.bincount(radii.ravel()))[5:150]
        return np.diff(profile).std(), image[radii < 150].mean()

    (before, level), (after, same) = map(rings_and_mean, (False, True))
    assert after < before / 5
    assert same == pytest.approx(level, rel=0.02)


@pytest.mark.parametrize("columns", [slice(70, 73), slice(70, 90)])
def test_a_module_gap_is_filled_from_the_opposite_rays(simulate, columns):
    clean = reconstruct(scan := simulate())
    with pytest.warns(sct.ScanWarning, match="dead columns"):
        mended = reconstruct(edit(scan, data={"dead_columns": [*range(128)[columns]]}))
    assert_allclose(insert_errors(mended), 0, atol=4)
    assert (mended - clean)[circle(GRID, (0, 0), 70)].std() < 5


def test_a_hot_element_that_the_air_scan_lacks(simulate):
    scan = change(simulate(), "counts", lambda x: x * np.where(np.arange(128) == 50, 2, 1)[:, None])
    with pytest.warns(sct.ScanWarning, match="dead columns.*: 50$"):
        assert_allclose(insert_errors(reconstruct(scan)), 0, atol=4)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"columns": 56, "offset": -17.0},
        {"columns": 56, "offset": 17.0},
        {"angle_step_deg": 1.1},
    ],
)
def test_truncated_fans_are_extrapolated(simulate, changes):
    body = shapes(("water", [95, 75], (5, 0)), ("bone", 12, (20, 30)))
    scan, water = simulate(geometry=FAN | {"columns": 90} | changes, phantom=body), (-35, -20)
    with pytest.warns(sct.ScanWarning, match="truncated"):
        plain, mended = (reconstruct(scan, extrapolate=x) for x in (False, True))
    assert plain[circle(GRID, water, 15)].mean() > 80
    assert abs(mended[circle(GRID, water, 15)].mean()) < 20


@pytest.mark.parametrize("beam", GEOMETRIES)
def test_truncated_volumes_are_extrapolated(simulate, beam):
    body = PHANTOM | {"shapes": [{"material": "water", "radius": 45}, *PHANTOM["shapes"][1:]]}
    with pytest.warns(sct.ScanWarning, match="were extrapolated"):
        assert_allclose(
            errors(volume(simulate(geometry=GEOMETRIES[beam], phantom=body))), 0, atol=20
        )


FINE = FAN | {"columns": 259, "pitch": 1.5, "offset": 2.6}
LAYERS = {"channels": [{"absorber": {"Cu": 0.3}}, {"filters": {"Cu": 0.3}}], "electronic_noise": 50}


@pytest.mark.parametrize("kind", ["counting", "integrating", "slabs"])
def test_binning_keeps_ct_numbers(simulate, kind):
    model, flaws, options = STUDY["model"], {"gain_spread": 0.05}, {}
    if kind == "integrating":
        model = {k: v for k, v in model.items() if k != "thresholds"} | LAYERS
    if kind == "slabs":
        scan = simulate(geometry=FINE, flaws=flaws | {"threshold_spread": 1.0}, slabs=SLABS)
        options["calibration"] = sct.calibrate_slabs(scan.parent / "slabs.toml", scan.parent / "c")
    else:
        scan = simulate(geometry=FINE, model=model, flaws=flaws)
    edit(scan, geometry={"offset": "auto"}, data={"dead_columns": [101]})
    image = reconstruct(scan, binning=2, crop="columns=5:-8", **options)
    assert_allclose(insert_errors(image), 0, atol=6)
    assert sct.open_scan(scan, binning=2, crop="columns=5:-8").offset == pytest.approx(2.6, abs=0.2)


def test_binned_counts_are_sums_with_poissons_noise(simulate):
    scan = simulate(geometry=FAN | {"slices": 4}, noise=True)
    counts = np.load(scan.parent / "counts.npy")
    blocks = list(sct.open_scan(scan, binning="2,4", crop="views=::3").blocks())
    assert_allclose(
        blocks[1].counts, counts[2:, ::3].reshape(2, 60, 32, 4, 5).sum(axis=(0, 3)), 1e-6
    )
    assert_allclose(blocks[1].model.air[0], 8 * np.load(scan.parent / "air.npy")[0], 1e-6)


def test_a_cropped_and_binned_cone_stays_in_place(simulate):
    fine = {"pitch": 0.8, "columns": 150, "rows": 70, "views": 90, "roll_deg": 2.0, "offset": 3.0}
    scan = simulate(geometry=CONE | fine, phantom=PHANTOM)
    whole = volume(scan)
    change(scan, "counts air", lambda x: x[..., ::-1, ::-1, :])
    edit(scan, geometry={"flip_rows": True, "flip_columns": True})
    part = volume(scan, crop="rows=9:, columns=:-7", binning=2)
    assert_allclose(errors(part), 0, atol=10)
    centres = [np.argwhere(x[4:] > 700).mean(axis=0) for x in (whole, part)]
    assert_allclose(*centres, atol=0.1)


def test_cropped_slices_keep_their_positions(simulate):
    scan = simulate(geometry=FAN | {"slices": 6, "slice_spacing": 2.0})
    done = sct.reconstruct(
        scan, scan.parent, size=16, crop="rows=2:", binning="2,1", format="nifti"
    )
    image = nibabel.load(done.files[-1])
    assert (image.shape[2], *image.affine[2, 2:]) == (2, 4, 5)


def test_a_preview_is_coarse_and_right(simulate):
    scan = simulate(geometry=FAN | {"columns": 600, "pitch": 0.64, "views": 541})
    done = sct.reconstruct(scan, scan.parent, size=384, pixel=0.5, preview=True)
    assert done.grid == sct.Grid(128, 1.5)
    bone = np.load(scan.parent / "shu.npy")[circle(done.grid, (40, 20), 9)]
    assert bone.mean() == pytest.approx(sct.ideal_hu("cortical_bone"), abs=5)
    assert "181, 1, 200" in (scan.parent / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crop": "colums=1:5"}, "did you mean 'columns'"),
        ({"crop": "columns=5"}, "ranges such as"),
        ({"crop": "columns=0:500"}, "128 columns"),
        ({"crop": "columns=::2"}, "use binning"),
        ({"binning": 0}, "from 1 to 128"),
        ({"binning": "2,2"}, "rows must be a whole number from 1 to 1"),
        ({"binning": "two"}, "finite number"),
    ],
)
def test_bad_crops_and_binnings(simulate, options, message):
    with pytest.raises(sct.InputError, match=message):
        reconstruct(simulate(), **options)


@pytest.mark.parametrize("phantom", [STUDY["phantom"], shapes(("water", 70, (0, 0)))])
def test_the_axis_is_found_in_spite_of_stripes(simulate, phantom):
    scan = simulate(geometry=FAN | {"offset": 2.4}, phantom=phantom, noise=True)
    change(scan, "counts", lambda x: x * np.random.default_rng(0).normal(1, 0.06, (128, 1)))
    assert sct.open_scan(edit(scan, geometry={"offset": "auto"})).offset == pytest.approx(
        2.4, abs=0.2
    )
