"""`method="iterative"`, for each kind of scan."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spectralct as sct
from support import GRID, SLABS, STUDY, change, circle, edit, insert_errors, reconstruct
from volumes import CONE, GEOMETRIES, HELIX, PHANTOM, errors, volume
from volumes import GRID as VOXELS

DIM = STUDY["model"] | {"photons": 1e5}
WATER = circle(GRID, (-35, 35), 20)


def iterated(scan, name="shu", **options):
    return reconstruct(scan, name, method="iterative", **options)


@pytest.mark.parametrize(
    "geometry",
    [
        CONE | {"roll_deg": 2.0, "row_offset": 1.5},
        HELIX,
        GEOMETRIES["parallel"] | {"views": 60},
    ],
    ids=GEOMETRIES,
)
@pytest.mark.slow
def test_volumes(simulate, geometry):
    scan = simulate(geometry=geometry, phantom=PHANTOM, model=DIM, noise=True)
    solved, plain = (volume(scan, method=x) for x in ("iterative", "fbp"))
    assert_allclose(errors(solved), 0, atol=12)
    water = (slice(3, -3), circle(VOXELS, (-12, 14), 7))
    assert solved[water].std() < 0.3 * plain[water].std()


@pytest.mark.slow
def test_a_few_slices_of_a_cone(simulate):
    scan = simulate(geometry=CONE, phantom=PHANTOM)
    part = volume(scan, method="iterative", prior="tv", slices=2, center="0,0,3")
    assert part[:, circle(VOXELS, (13, 6), 4)].mean() == pytest.approx(sct.ideal_hu("bone"), abs=15)
    assert_allclose(part[:, circle(VOXELS, (-12, 14), 7)], 0, atol=5)


@pytest.mark.parametrize("changes", [{"columns": 80, "offset": 24.0}, {"angle_step_deg": 1.15}])
def test_half_fans_and_short_scans(simulate, changes):
    scan = simulate(geometry=STUDY["geometry"] | changes, model=DIM, noise=True)
    assert_allclose(insert_errors(iterated(scan)), 0, atol=10)


@pytest.mark.slow
def test_integrating_and_slab_models(simulate):
    channels = [{"tube": {"kvp": x}} for x in (80, 140)]
    model = {"channels": channels, "photons": 1e5, "filters": {"Al": 5.0}, "electronic_noise": 300}
    assert_allclose(insert_errors(iterated(simulate(model=model, noise=True))), 0, atol=10)
    scan = simulate(slabs=SLABS, flaws={"threshold_error": 2.0}, noise=True)
    slabs = sct.calibrate_slabs(scan.parent / "slabs.toml", scan.parent / "slabs.h5")
    assert_allclose(insert_errors(iterated(scan, calibration=slabs)), 0, atol=12)


def test_one_channel_finds_its_own_noise(simulate):
    scan = edit(simulate(model=DIM | {"thresholds": [20], "photons": 1e4}, noise=True), model=None)
    plain, solved = reconstruct(scan, "mu"), iterated(scan, "mu")
    assert solved[WATER].mean() == pytest.approx(plain[WATER].mean(), rel=0.003)
    assert solved[WATER].std() < 0.35 * plain[WATER].std()
    assert_allclose(
        iterated(change(scan, "counts air", lambda x: 37.0 * x), "mu"), solved, atol=1e-4
    )


def test_bad_rays_are_left_out_and_rings_removed(simulate):
    gains = np.where(np.arange(128) % 17 == 5, 1.02, 1)[:, None]
    scan = change(simulate(), "counts", lambda x: x * gains)
    with pytest.warns(sct.ScanWarning, match="dead columns were left out"):
        image = iterated(edit(scan, data={"dead_columns": [*range(75, 85)]}), suppress_rings=True)
    assert_allclose(insert_errors(image), 0, atol=8)
    assert image[WATER].std() < 3
    assert "It converged in" in (scan.parent / "images/report.html").read_text("utf-8")


def test_an_object_wider_than_the_field(simulate):
    scan = simulate(geometry=STUDY["geometry"] | {"columns": 96})
    with pytest.warns(sct.ScanWarning, match="wider than the field"):
        assert_allclose(insert_errors(iterated(scan)), 0, atol=20)


def test_an_object_much_wider_than_the_field_is_no_worse_than_with_fbp(simulate):
    shapes = [{"material": "water", "radius": 150}, *STUDY["phantom"]["shapes"][1:]]
    scan = simulate(geometry=STUDY["geometry"] | {"columns": 100}, phantom={"shapes": shapes})
    with pytest.warns(sct.ScanWarning, match="wider than the field"):
        solved, plain = (insert_errors(x(scan)) for x in (iterated, reconstruct))
    assert (np.abs(solved) < np.abs(plain) + 10).all()


def test_a_limited_arc_is_accepted_with_a_note(simulate):
    scan = simulate(geometry=STUDY["geometry"] | {"views": 75, "angle_step_deg": 2.0})
    assert_allclose(insert_errors(iterated(scan)), 0, atol=12)
    assert "a limited arc of 150°" in (scan.parent / "images/report.html").read_text("utf-8")


def test_a_blank_slice_and_an_empty_one(simulate):
    scan = simulate(geometry=STUDY["geometry"] | {"slices": 3, "views": 60})
    counts = np.load(scan.parent / "counts.npy")
    counts[0], counts[2] = 0, np.load(scan.parent / "air.npy")
    np.save(scan.parent / "counts.npy", counts)
    with pytest.warns(sct.ScanWarning, match="left blank"):
        assert_allclose(iterated(scan)[::2], -1001, atol=1)


def test_a_job_too_large_for_memory_is_refused_with_alternatives(simulate, monkeypatch):
    scan = simulate(geometry=CONE, phantom=PHANTOM)
    monkeypatch.setattr("spectralct.reconstruction.iterative.RESERVED_BYTES", 0)
    monkeypatch.setattr("spectralct._machine.free_memory", lambda: 4e7)
    with pytest.raises(sct.InputError, match=r"0.04 GB is free: --binning 2 needs .*--slices \d"):
        volume(scan, method="iterative")
    assert not (scan.parent / "out").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sirt"}, "unknown method"),
        ({"prior": "tv"}, "add --method iterative"),
        ({"method": "iterative", "prior": "tgv"}, "unknown prior"),
        ({"strength": 2}, "add --method iterative"),
        ({"method": "iterative", "strength": 0}, "must be positive"),
        ({"method": "iterative", "noise_maps": True}, "is for FBP"),
    ],
)
def test_options_that_do_not_go_together(simulate, options, message):
    with pytest.raises(sct.InputError, match=message):
        reconstruct(simulate(), **options)


def test_the_strength_and_the_prior_reach_the_solver(simulate):
    scan = simulate(geometry=STUDY["geometry"] | {"views": 60}, model=DIM, noise=True)
    choices = ({"strength": 0.25}, {}, {"prior": "TV"})
    weak, usual, flat = (iterated(scan, **x)[WATER].std() for x in choices)
    assert flat < 0.8 * usual < 0.5 * weak


@pytest.mark.parametrize(
    ("has_model", "options", "flag"),
    [
        (True, {"method": "iterative", "filter": "hann"}, "--filter"),
        (True, {"method": "iterative", "extrapolate": False}, "--no-extrapolation"),
        (True, {"maps": "vmi:70", "reference": "80 kVp"}, "--reference"),
        (True, {"maps": "zeff", "noise_maps": True}, "--noise-maps"),
        (True, {"maps": "bins", "low_noise": True}, "--low-noise"),
        (False, {"estimator": "ml"}, "--estimator"),
        (False, {"constrained": False}, "--unconstrained"),
    ],
)
def test_an_option_that_has_no_effect_is_named(simulate, has_model, options, flag):
    scan = edit(simulate(), model={} if has_model else None)
    with pytest.warns(sct.ScanWarning, match=f"^{flag} has no effect"):
        sct.reconstruct(scan, scan.parent / "out", size=16, **options)
