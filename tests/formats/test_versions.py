"""Files as each release wrote them. They are never regenerated: later releases must open them."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spectralct as sct

V1 = Path(__file__).parent / "v1"
BONE = sct.ideal_hu("bone")


@pytest.mark.parametrize(
    ("scan", "calibration", "name"),
    [
        ("scan.toml", None, "shu"),
        ("scan.toml", "slabs.h5", "shu"),
        ("one-channel.toml", "cupping.h5", "hu"),
    ],
)
def test_version_1_scans_and_calibrations_still_show_water(tmp_path, scan, calibration, name):
    sct.reconstruct(
        V1 / scan, tmp_path, size=8, pixel=3, calibration=calibration and V1 / calibration
    )
    assert np.load(tmp_path / f"{name}.npy").mean() == pytest.approx(0, abs=15)


def test_a_version_1_study_still_gives_its_scan(tmp_path):
    sct.simulate(V1 / "study.toml", tmp_path)
    assert_allclose(np.load(tmp_path / "counts.npy"), np.load(V1 / "counts.npy"), rtol=1e-3)


def test_a_version_1_slab_description_still_calibrates(tmp_path):
    model = sct.calibrate_slabs(V1 / "slabs.toml", tmp_path / "slabs.h5").model()
    assert_allclose(model.air, np.load(V1 / "air.npy"), rtol=2e-3)


@pytest.mark.filterwarnings("ignore:.*filled from their neighbours", "ignore:the views are 15")
@pytest.mark.parametrize("calibration", [None, V1 / "cone/slabs.h5"])
def test_a_version_1_cone_beam_with_every_optional_key_still_shows_water(tmp_path, calibration):
    grid = {"size": 4, "pixel": 3, "slices": 1, "center": "0,0,1"}
    sct.reconstruct(V1 / "cone/scan.toml", tmp_path, calibration=calibration, **grid)
    assert np.load(tmp_path / "shu.npy").mean() == pytest.approx(0, abs=15)


def test_a_version_1_cone_beam_study_still_gives_its_scan(tmp_path):
    sct.simulate(V1 / "cone/study.toml", tmp_path)
    dark, _, *views = np.load(V1 / "cone/frames.npy")[:, ::-1].astype(float)
    assert_allclose(0.8 * np.load(tmp_path / "counts.npy"), views - dark, rtol=1e-3, atol=0.5)


def test_a_version_1_study_of_a_ct_image_still_gives_its_scan_and_true_maps(tmp_path):
    sct.simulate(V1 / "ct/study.toml", tmp_path)
    assert_allclose(np.load(tmp_path / "counts.npy"), np.load(V1 / "ct/counts.npy"), rtol=1e-3)
    for name in ("shu", "iodine"):
        stored = np.load(V1 / f"ct/{name}.npy")
        assert_allclose(np.load(tmp_path / f"truth/{name}.npy"), stored, atol=0.1)


@pytest.mark.parametrize("name", ["matrix", "inserts", "model"])
def test_version_1_image_descriptions_still_show_water_and_bone(tmp_path, name):
    sct.synthesize(V1 / f"images/{name}.toml", tmp_path)
    assert_allclose(np.load(tmp_path / "shu.npy")[:, 4, [1, 6]], 2 * [[0, BONE]], atol=1)


def test_a_version_1_result_folder_can_still_be_measured(tmp_path):
    (tmp_path / "regions.csv").write_text("material,x_mm,y_mm,radius_mm\nbone,4,0,2.5\n")
    found = sct.measure(V1 / "result", tmp_path / "regions.csv", tmp_path / "out")
    assert found["shu"].regions[0].mean == pytest.approx(BONE, abs=1)


def test_a_version_1_phantom_calibration_still_measures_water():
    """The counts are those behind 100 mm of water on the simulated detector that was calibrated."""
    model = sct.load_calibration(V1 / "phantom.h5").model()
    paths = sct.decompose(np.load(V1 / "phantom-counts.npy"), model).paths
    assert_allclose(paths.mean(axis=0), [100, 0], atol=1)
