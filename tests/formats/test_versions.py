"""Files as each release wrote them. They are never regenerated: later releases must open them."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spectralct as sct

V1 = Path(__file__).parent / "v1"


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
