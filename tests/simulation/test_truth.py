"""Studies of CT images, and the true maps that `simulate` writes."""

import re
import shlex

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import spectralct as sct
from spectralct.drafting.folders import Layout
from spectralct.drafting.init import init
from spectralct.reports.manifest import read_manifest
from support import STUDY, circle, write_toml

FAN = STUDY["geometry"] | {"pitch": 4.0, "columns": 56, "views": 72}
CONE = FAN | {"beam": "cone", "rows": 10}
GEOMETRIES = {
    "fan": FAN | {"slices": 4, "slice_spacing": 3.0},
    "parallel": {"beam": "parallel", "pitch": 2.0, "columns": 56, "views": 72}
    | {"rows": 4, "slice_spacing": 3.0},
    "cone": CONE,
    "helix": CONE
    | {"rows": 6, "views": 144, "angle_step_deg": 5.0, "height_step": 0.15, "first_height": -8.0},
}
DISC = {"shapes": [{"material": "water", "radius": 30}]}


def flags_of(scan):
    """Give the grid that the report of the true maps states, as arguments of `reconstruct`."""
    text = re.search(r"give (--size[^<]*)", (scan.parent / "truth/report.html").read_text())[1]
    words = shlex.split(text.replace("=", " "))
    return {
        name[2:].replace("-", "_"): value if "," in value else float(value)
        for name, value in zip(words[::2], words[1::2], strict=True)
    }


@pytest.fixture
def patient(tmp_path):
    """A smooth body without symmetry, with voxels of 2 by 2.5 by 3 mm."""
    z, y, x = np.ogrid[:12, :24, :35]
    volume = np.where(np.hypot((x - 17) / 15, (y - 11.5) / 10) < 1, 30.0 + 0 * z, -1000)
    volume += 900 * np.exp(-((x - 23) ** 2 + (y - 8) ** 2 + (z - 7) ** 2) / 12)
    image = sitk.GetImageFromArray(gaussian_filter(volume, (0, 1.2, 1.5)))
    image.SetSpacing((2.0, 2.5, 3.0))
    sitk.WriteImage(image, tmp_path / "ct.nii")
    return image


@pytest.mark.parametrize("beam", GEOMETRIES)
def test_the_reconstruction_shows_the_patient_and_matches_the_true_map(
    simulate, patient, tmp_path, beam
):
    scan = simulate(
        geometry=GEOMETRIES[beam],
        phantom={"image": "ct.nii", "subrays": 1},
        truth={"format": "nifti"},
    )
    sct.reconstruct(scan, out := tmp_path / "images", format="nifti", **flags_of(scan))
    true, found = (nibabel.load(x / "shu.nii") for x in (scan.parent / "truth", out))
    assert_allclose(true.affine, found.affine, atol=1e-5)
    assert read_manifest(out).axes == read_manifest(scan.parent / "truth").axes
    assert np.abs(true.get_fdata() - found.get_fdata()).mean() < 15

    def blob(image, middle):
        """Give the position in the patient of the values above 200 HU, from a middle index."""
        weights = np.maximum(sitk.GetArrayFromImage(image) - 200, 0)
        index = [(weights * x).sum() / weights.sum() for x in np.indices(weights.shape)[::-1]]
        place = image.TransformContinuousIndexToPhysicalPoint
        return np.subtract(place(index), place(middle))

    result = sitk.ReadImage(out / "shu.nii")
    z = read_manifest(out).axes[0]
    middle = [(x - 1) / 2 for x in result.GetSize()[:2]] + [-z.first / z.step]
    position, expected = blob(result, middle), blob(patient, (17, 11.5, 5.5))
    assert_allclose(position[:2], expected[:2], atol=1.2)
    assert 0.5 < position[2] < expected[2] + 1  # the scan covers only a part of the blob


def test_the_true_maps_have_the_tabulated_values(simulate):
    vial = sct.solution({"iodine": 10}, solvent="blood")
    scan = simulate(
        geometry=FAN,
        materials={"vial": {"solutes": {"iodine": 10}, "solvent": "blood"}},
        phantom={"shapes": [*DISC["shapes"], {"material": "vial", "radius": 9, "center": [12, 8]}]},
        truth={"maps": "shu,shu:80,vmi:40,vnc,zeff,electron_density,basis", "size": 64},
    )
    grid = sct.Grid(64, flags_of(scan)["pixel"])
    means = {
        path.stem: [np.load(path)[circle(grid, x, 5)].mean() for x in ((-12, 0), (12, 8))]
        for path in scan.parent.glob("truth/*.npy")
    }
    water, tube = sct.material("water"), sct.tube_spectrum(80, filters={"Al": 3, "Cu": 0.5})
    expected = {
        "shu": [0, sct.ideal_hu(vial)],
        "shu-80": [0, sct.ideal_hu(vial, tube)],
        "vmi-40": [0, sct.ideal_hu(vial, sct.Spectrum([40], [1]))],
        "vnc": [0, sct.ideal_hu("blood")],
        "zeff": [water.effective_atomic_number, vial.effective_atomic_number],
        "electron_density": [1, vial.electron_density],
        "iodine": [0, 10],
    }
    assert {x: means[x] for x in expected} == {
        name: pytest.approx(values, abs=1e-3) for name, values in expected.items()
    }
    assert_allclose(means["water"], [1000, 1040], atol=15)
    iodine = np.load(scan.parent / "truth/iodine.npy")
    assert iodine.sum() * grid.pixel**2 == pytest.approx(10 * np.pi * 81, rel=0.02)


def test_an_agent_is_scanned_and_mapped_by_default(simulate, tmp_path):
    np.save(tmp_path / "ct.npy", np.where(circle(grid := sct.Grid(32, 3), (0, 0), 40), 0, -1000))
    agent = {"material": "Gd", "concentration": 6, "radius": 14, "center": [12, 9]}
    scan = simulate(
        geometry=FAN, phantom={"image": "ct.npy", "pixel": 3, "agents": [agent]}, truth={}
    )
    basis = "water,cortical_bone,gadolinium"
    sct.reconstruct(scan, tmp_path / "images", basis=basis, maps="gadolinium", **flags_of(scan))
    for folder in (scan.parent / "truth", tmp_path / "images"):
        image = np.load(folder / "gadolinium.npy")
        means = [image[circle(grid, x, 7)].mean() for x in ((12, 9), (-15, -12))]
        assert_allclose(means, [6, 0], atol=0.1)
    (tmp_path / "rois.csv").write_text("material,x_mm,y_mm,radius_mm\nlesion,12,9,10\n")
    found = sct.measure(scan.parent / "truth", tmp_path / "rois.csv", tmp_path / "figures")
    assert found["gadolinium"].regions[0].mean == pytest.approx(6)


def test_the_true_volume_of_labels_averages_over_each_voxel(simulate, tmp_path):
    labels = np.zeros((6, 6, 6), int)
    labels[3, :3, 3:] = 1
    np.save(tmp_path / "labels.npy", labels)
    scan = simulate(
        geometry=CONE | {"views": 8},
        phantom={"labels": "labels.npy", "pixel": 2, "materials": {"1": "water"}},
        truth={"size": 2, "pixel": 6, "slices": 2, "slice_spacing": 6, "maps": "water"},
    )
    expected = [[[0, 0], [0, 0]], [[0, 1000 / 3], [0, 0]]]
    assert_allclose(np.load(scan.parent / "truth/water.npy"), expected, atol=1e-3)


def test_notes_tell_of_metal_and_of_an_object_that_is_too_wide_or_too_short(simulate, tmp_path):
    np.save(tmp_path / "ct.npy", [[[-1000, 3071], [0, 0]]] * 2)
    phantom = {"image": "ct.npy", "pixel": 100, "slice_spacing": 2}
    scan = simulate(geometry=GEOMETRIES["fan"], phantom=phantom, truth={})
    report = (scan.parent / "truth/report.html").read_text()
    assert "reaches 3071 HU" in report
    assert "needs a field of view of 141 mm, but the scan has 111 mm" in report
    assert re.search("from z = -4.5 to 4.5 mm, but .* only from -2 to 2 mm", report)


def test_an_image_scatters_like_the_same_shape(simulate, tmp_path):
    np.save(tmp_path / "ct.npy", np.where(circle(sct.Grid(60, 1), (0, 0), 30), 0, -1000))

    def scatter(phantom):
        study = {"geometry": CONE | {"views": 2}, "phantom": phantom}
        clean, both = (
            np.load(simulate(**study | more).parent / "counts.npy").astype(float)
            for more in ({}, {"scatter": {"histories": 2000}})
        )
        return (both - clean).sum()

    assert scatter({"image": "ct.npy", "pixel": 1}) == pytest.approx(scatter(DISC), rel=0.1)


def test_init_does_not_take_the_true_maps_for_projections(tmp_path):
    study = STUDY | {"geometry": CONE | {"views": 4}, "truth": {}}
    sct.simulate(write_toml(tmp_path / "s.toml", study), tmp_path / "bench", frames=True)
    init(tmp_path / "bench", tmp_path / "scan.toml", {}, Layout())
    assert "truth" not in (tmp_path / "scan.toml").read_text()


def test_old_true_maps_beside_a_new_scan_give_a_warning(simulate):
    simulate(geometry=FAN, truth={})
    with pytest.warns(sct.ScanWarning, match="true maps of an earlier simulation"):
        simulate(geometry=FAN)


def test_a_study_without_a_default_grid_is_still_simulated(tmp_path, capsys):
    study = {k: v for k, v in STUDY.items() if k != "truth"}
    study["geometry"] = CONE | {"views": 12, "angle_step_deg": 10.0, "slice_spacing": 1e-4}
    scan = sct.simulate(write_toml(tmp_path / "s.toml", study), tmp_path / "scan", progress=True)
    assert (scan.exists(), (scan.parent / "truth").exists()) == (True, False)
    assert "the true maps are left out, because" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"phantom": {"image": "ct.nii"} | DISC}, "takes no shapes"),
        ({"phantom": {"slice": 3} | DISC}, "slice is only for a phantom with an image"),
        ({"phantom": {"image": "ct.nii", "slice": "top"}}, "phantom.slice should be"),
        ({"phantom": {"image": "ct.nii", "pixel": 30}}, "as far as the source"),
        ({"truth": {"maps": "iodine"}}, "truth: .*needs that material in the basis"),
        ({"truth": {"slices": 3}}, "only a cone beam"),
        ({"truth": {"format": "dicom"}}, "not dicom"),
    ],
)
def test_bad_keys_are_named(simulate, patient, tmp_path, sections, message):
    with pytest.raises(sct.InputError, match=message):
        simulate(**sections)
    assert not (tmp_path / "scan").exists()
