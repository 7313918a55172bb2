import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import spectralct as sct
from support import SLABS, STUDY, edit, reconstruct, write_toml

TITLE = "<script>alert(1)</script> \\ Größe $\\x$ " + "é" * 70
MAPS = "shu,vmi:70,iodine,vnc,electron_density,zeff"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    geometry = STUDY["geometry"] | {"slices": 3, "slice_spacing": 2.5}
    study = STUDY | {"title": TITLE, "noise": True, "geometry": geometry, "slabs": SLABS}
    scan = sct.simulate(write_toml(folder / "study.toml", study), folder)
    reconstruct(
        scan, basis="water,bone,iodine", maps=MAPS, noise_maps=True, format="npy,dicom,nifti,tiff"
    )
    return folder / "images"


def test_tiff(folder):
    with tifffile.TiffFile(folder / "shu.tif") as file:
        assert_array_equal(file.asarray(), np.load(folder / "shu.npy"))
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (2.5, "mm")
        assert file.pages[0].resolution == (0.5, 0.5)


def test_nifti_and_dicom_put_the_bone_where_it_is(folder):
    """The bone is at x = 40, y = 20: to the left, and anterior."""
    volume = nibabel.load(folder / "shu.nii")
    assert_array_equal(volume.get_fdata().T, np.load(folder / "shu.npy"))
    bone = np.argwhere(volume.get_fdata() > 800).mean(axis=0)
    assert_allclose(nibabel.affines.apply_affine(volume.affine, bone), [-40, 20, 2.5], atol=0.3)

    image = pydicom.dcmread(folder / "dicom/shu/00002.dcm")
    row, column = np.argwhere(image.pixel_array * image.RescaleSlope > 800).mean(axis=0)
    steps = np.reshape(image.ImageOrientationPatient, (2, 3)) * image.PixelSpacing[0]
    assert_allclose(
        image.ImagePositionPatient + np.r_[column, row] @ steps, [40, -20, 2.5], atol=0.3
    )


@pytest.mark.parametrize(
    ("name", "flavour", "unit"),
    [
        ("shu", "SYNTHETIC_HU", "HU"),
        ("vmi-70", "VMI", "HU"),
        ("iodine", "MAT_SPECIFIC", "MGML"),
        ("vnc", "MAT_REMOVED", "HU"),
        ("electron_density", "ELECTRON_DENSITY", "EDW"),
        ("zeff", "EFF_ATOMIC_NUM", "Z_EFF"),
        ("shu-noise", "NOISE", "US"),
    ],
)
def test_dicom_is_multi_energy(folder, name, flavour, unit):
    image, values = (
        pydicom.dcmread(folder / f"dicom/{name}/00003.dcm"),
        np.load(folder / f"{name}.npy")[2],
    )
    assert (image.ImageType[3], image.RescaleType, image.KVP) == (flavour, unit, None)
    assert image.RealWorldValueMappingSequence[0].RealWorldValueSlope == image.RescaleSlope
    assert_allclose(image.pixel_array * image.RescaleSlope, values, atol=np.ptp(values) / 3000)
    assert len(image.MultienergyCTAcquisitionSequence[0].MultienergyCTPathSequence) == 5
    assert "ContrastBolusAgent" in image
    energies = [
        x.MonoenergeticEnergyEquivalent
        for x in image.get("MultienergyCTCharacteristicsSequence", [])
    ]
    assert energies == [70] * (flavour == "VMI")


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dciodvfy, from dicom3tools")
def test_dicom_passes_dciodvfy(folder, tmp_path):
    scan, options = folder.parent / "scan.toml", {"size": 32, "format": "dicom"}
    slabs = sct.calibrate_slabs(folder.parent / "slabs.toml", tmp_path / "slabs.h5")
    sct.reconstruct(scan, tmp_path / "calibrated", calibration=slabs, **options)
    np.save(tmp_path / "p.npy", np.zeros((180, 128)))
    plain = edit(shutil.copy(scan, tmp_path / "p.toml"), model=None, data=None)
    sct.reconstruct(edit(plain, data={"line_integrals": "p.npy"}), tmp_path / "plain", **options)
    files = [*folder.rglob("00001.dcm"), *tmp_path.rglob("00001.dcm")]
    assert len(files) == 13
    assert not list(tmp_path.glob("*/*.npy"))
    for file in files:
        done = subprocess.run(["dciodvfy", file], capture_output=True, check=False)
        assert (done.returncode, b"Error" in done.stderr) == (0, False), done.stderr


def test_users_text_stays_text(folder):
    report = (folder / "report.html").read_text("utf-8")
    assert "<script>alert" not in report
    assert "&lt;script&gt;" in report
    assert sct.__version__ in report
    description = pydicom.dcmread(folder / "dicom/shu/00001.dcm").StudyDescription
    assert description.startswith("<script>alert(1)</script> / Größe")


def acquisition(scan):
    reconstruct(scan, size=16, format="npy,dicom")
    file = scan.parent / "images/dicom/shu/00001.dcm"
    if shutil.which("dciodvfy"):
        assert (
            b"Error"
            not in subprocess.run(["dciodvfy", file], capture_output=True, check=False).stderr
        )
    image = pydicom.dcmread(file)
    taken = image.MultienergyCTAcquisitionSequence[0]
    detectors = {
        (x.MultienergyDetectorType, x.XRayDetectorID)
        for x in taken.MultienergyCTXRayDetectorSequence
    }
    assert len(taken.MultienergyCTXRaySourceSequence) == len(taken.CTXRayDetailsSequence)
    return image, [x.KVP for x in taken.CTXRayDetailsSequence], detectors


@pytest.mark.parametrize(
    ("channels", "voltages", "detector"),
    [
        ([{"tube": {"kvp": 80}}, {"tube": {"kvp": 140}}], [80, 140], "INTEGRATING"),
        ([{"absorber": {"Cu": 0.3}}, {"filters": {"Cu": 0.3}}], [120], "MULTILAYER"),
    ],
)
def test_dicom_names_the_sources_and_layers(simulate, channels, voltages, detector):
    model = {k: v for k, v in STUDY["model"].items() if k != "thresholds"} | {"channels": channels}
    assert acquisition(simulate(model=model))[1:] == (voltages, {(detector, "1")})


def test_dicom_of_untitled_scans_and_a_padded_spectrum(simulate):
    model = STUDY["model"] | {"tube": {"kvp": 80}, "thresholds": [20, 45, 58]}
    one, other = (
        simulate(x, model=model, geometry=STUDY["geometry"] | {"slices": 3}) for x in "ab"
    )
    with np.load(path := one.parent / "model.npz") as stored:
        energies, weights = stored["energies"], stored["weights"]
    np.savez(
        path, energies=np.r_[energies, 80.5:150], weights=np.pad(weights, ((0, 0), (0, 0), (0, 70)))
    )
    image, voltages, detectors = acquisition(one)
    assert (voltages, detectors) == ([80], {("PHOTON_COUNTING", "1")})
    details = image.MultienergyCTAcquisitionSequence[0].CTAcquisitionDetailsSequence[0]
    assert (details.SingleCollimationWidth, details.TotalCollimationWidth) == (1.5, 4.5)
    assert acquisition(one)[0].PatientID == image.PatientID != acquisition(other)[0].PatientID
