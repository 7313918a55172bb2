"""Phantoms from CT images. The files are written by SimpleITK and pydicom, not by spectralct."""

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from numpy.testing import assert_allclose
from pydicom.data import get_testdata_file

import hospital
import spectralct as sct
from support import cone, fan, helix

# Stored axes as (along a row, down a column, across the slices), in DICOM's patient axes.
ORIENTATIONS = {
    "axial": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "prone": [[-1, 0, 0], [0, -1, 0], [0, 0, 1]],
    "from the head": [[1, 0, 0], [0, 1, 0], [0, 0, -1]],
    "on the side": [[0, 1, 0], [-1, 0, 0], [0, 0, 1]],
    "coronal": [[1, 0, 0], [0, 0, -1], [0, 1, 0]],
    "sagittal": [[0, 1, 0], [0, 0, -1], [1, 0, 0]],
}


def sample(name):
    return get_testdata_file(name, download=False)


def series(volume, spacing=(1.0, 1.0, 1.0), axes=ORIENTATIONS["axial"], step=None, **changes):
    """`spacing` is along a row, down a column and across the slices."""
    made = hospital.images(70, changes.pop("number", 1), len(volume), SeriesDescription="Body")
    step = spacing[2] * np.array(axes[2]) if step is None else np.array(step)
    for i, (image, values) in enumerate(zip(made, volume, strict=True)):
        image.Rows, image.Columns = values.shape
        image.PixelData = np.rint((values + 3024) * 2).astype("<u2").tobytes()
        image.RescaleSlope, image.RescaleIntercept = 0.5, -3024
        image.PixelSpacing = [spacing[1], spacing[0]]
        image.ImageOrientationPatient = [*axes[0], *axes[1]]
        image.ImagePositionPatient = (np.r_[-30, 20, 100] + i * step).tolist()
        image.update(changes)
    return made


def centre_of_mass(phantom):
    """Give the position (x, y, z) of the attenuation above air, and its integral."""
    grid, mass = phantom.grid, phantom.hu.astype(float) + 1000
    positions = (*grid.coordinates(), grid.heights[:, None, None])
    total = mass.sum() * grid.pixel**2 * grid.spacing
    return [(mass * x).sum() / mass.sum() for x in positions], total


@pytest.mark.parametrize("name", ["J2K_pixelrep_mismatch.dcm", "CT_small.dcm"])
def test_pydicoms_samples_keep_their_ct_numbers(name):
    stored = pydicom.dcmread(sample(name))
    hu = pydicom.pixels.apply_modality_lut(stored.pixel_array, stored)
    phantom = sct.ImagePhantom.from_file(sample(name))
    grid = sct.Grid(stored.Rows, float(stored.PixelSpacing[0]))
    assert_allclose(phantom.ideal_image(grid), np.maximum(hu, -1000), atol=0.01)


def test_a_voxel_is_a_mixture_of_the_two_neighbouring_tissues():
    tube = sct.tube_spectrum(80, filters={"Al": 5})
    parts = [{"adipose": 0.25, "water": 0.75}, {"muscle": 0.6, "cortical_bone": 0.4}]
    known = [sct.mixture(x, by="volume") for x in parts] + [sct.material("bone", 2.4), "air"]
    hu = [[sct.ideal_hu(x, tube) for x in known], [np.nan, -1024, -3000, -np.inf]]
    phantom = sct.ImagePhantom(hu, 1.0, reference=tube)
    amounts = phantom.amounts(phantom.grid)
    found = [
        {x.name: a for x, a in zip(phantom.materials, voxel, strict=True) if a > 1e-5}
        for voxel in amounts[:, 1:3].reshape(len(amounts), -1).T
    ]
    expected = [*parts, {"cortical_bone": 2.4 / 1.92}, *[{"air": 1}] * 5]
    assert found == [pytest.approx(x, abs=1e-5) for x in expected]
    assert phantom.materials[phantom.labels(phantom.grid)[1, 1]].name == "muscle"


def test_an_oblong_image_is_centred_and_padded_without_blurring():
    phantom = sct.ImagePhantom([[10, 20, 30], [40, 50, 60]], 2.0)
    assert phantom.hu.tolist() == [[10, 20, 30], [40, 50, 60], [-1000] * 3]
    assert phantom.grid.coordinates()[1].ravel().tolist() == [1, -1, -3]


def test_a_metal_can_end_the_scale():
    hu = (sct.ideal_hu("titanium") + sct.ideal_hu("bone")) / 2
    phantom = sct.ImagePhantom([[hu]], 1.0, tissues=["titanium", "water", "bone"])
    assert_allclose(phantom.amounts(phantom.grid).ravel(), [0, 0, 0.5, 0.5], atol=1e-6)


@pytest.mark.parametrize("kind", ["dicom", "nifti"])
@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_a_marker_lies_where_itk_places_it_in_the_patient(tmp_path, kind, orientation):
    volume, spacing, axes = np.full((6, 9, 14), -1000.0), (1.0, 1.5, 2.0), ORIENTATIONS[orientation]
    volume[1, 2, 10] = 0
    image = sitk.GetImageFromArray(volume)
    image.SetSpacing(spacing)
    image.SetDirection(np.transpose(axes).ravel().tolist())
    if kind == "nifti":
        sitk.WriteImage(image, path := tmp_path / "ct.nii.gz")
    else:
        path = hospital.export(tmp_path, series(volume, spacing, axes))
    place = image.TransformContinuousIndexToPhysicalPoint
    left, back, up = np.subtract(place((10, 2, 1)), place((6.5, 4, 2.5)))
    for z_to_head in (False, True):
        phantom = sct.ImagePhantom.from_file(path, z_to_head=z_to_head, center=(3, 2, 1))
        position, total = centre_of_mass(phantom)
        assert_allclose(position, [left + 3, 2 - back, 1 + (up if z_to_head else -up)], atol=0.1)
        assert total == pytest.approx(1000 * np.prod(spacing), rel=1e-4)


def test_the_slices_of_a_tilted_gantry_are_shifted_into_place(tmp_path):
    """A rod along the table leans by the gantry's tilt, as seen from the slices."""
    volume, tilt = np.full((5, 9, 9), -1000.0), np.radians(15)
    volume[:, 4, 4] = 0
    axes = np.reshape(hospital.ORIENTATION, (2, 3))
    phantom = sct.ImagePhantom.from_file(
        hospital.export(tmp_path, series(volume, axes=axes, step=(0, 0, 3)))
    )
    mass, grid = phantom.hu + 1000, phantom.grid
    y = (mass * grid.coordinates()[1]).sum(axis=(1, 2)) / 1000
    assert grid.spacing == pytest.approx(3 * np.cos(tilt), rel=1e-4)
    assert_allclose(y, -grid.heights * np.tan(tilt), atol=1e-3)


def test_slices_and_series_are_chosen_and_padding_is_air(tmp_path):
    volume = np.arange(5.0)[:, None, None] * np.ones((4, 4)) - 50
    volume[:, 0, 0] = 500
    uneven = series(volume, number=7, PixelPaddingValue=(500 + 3024) * 2)
    uneven[4].ImagePositionPatient[2] += 5
    hospital.export(tmp_path, uneven, series(-500 + 0 * volume, number=8))
    one = sct.ImagePhantom.from_file(tmp_path, series=7, slice=1)
    assert (one.hu.shape, one.hu[0, 0], one.hu[1, 1]) == ((4, 4), -1000, -49)
    part = sct.ImagePhantom.from_file(tmp_path, series=7, slice=(1, 4))
    assert part.hu[:, 1, 1].tolist() == [-47, -48, -49]
    for options, message in [
        ({}, "several CT series .*series 7.*choose one"),
        ({"series": 9}, "no CT series with the number 9"),
        ({"series": 7}, "slices are missing"),
        ({"series": 7, "slice": 5}, "from 0 to 4"),
        ({"series": 7, "slice": (2, 2)}, "from 3 to 5"),
    ]:
        with pytest.raises(sct.InputError, match=message):
            sct.ImagePhantom.from_file(tmp_path, **options)


@pytest.mark.parametrize(
    ("header", "reference"),
    [
        ({"KVP": 80}, sct.tube_spectrum(80, filters={"Al": 3, "Cu": 0.5})),
        ({"KVP": 140, "SeriesDescription": "Mono 50 keV"}, sct.Spectrum([50], [1])),
    ],
)
def test_the_ct_numbers_belong_to_the_spectrum_that_the_header_states(tmp_path, header, reference):
    hospital.export(tmp_path, series(np.array([[[900.0, -90], [0, 0]]]), **header))
    phantom = sct.ImagePhantom.from_file(tmp_path)
    assert_allclose(phantom.ideal_image(phantom.grid, reference)[0], [900, -90], atol=0.01)


@pytest.mark.parametrize(
    "geometry",
    [
        fan(6, 48, pitch=2.0),
        cone(6, 48, 24),
        helix(1.5, 3, 2, 48, 8).of_views(slice(4, 6)),  # it sees only the upper slices
        cone(2, 48, 8, heights=100.0),  # it misses the volume
    ],
)
def test_paths_agree_with_those_of_analytic_shapes(geometry):
    shapes = [sct.Ellipsoid("muscle", (11, 9, 14)), sct.Ellipsoid("cortical_bone", 4, (3, -2, 3))]
    exact = sct.ShapePhantom(shapes)
    grid = sct.Grid(96, 0.25, slices=65, slice_spacing=0.5)
    vial = sct.Ellipsoid("iodine", 5, (-3, 2, 3))
    hu = exact.ideal_image(grid)
    phantom = sct.ImagePhantom(hu, 0.25, slice_spacing=0.5, agents=[(vial, 8), (vial, 2)])
    paths = phantom.paths(geometry, 2)
    # Overlapping agents add up to 10 mg/mL, or 0.01 g/cm³.
    chords = sct.ShapePhantom([vial]).paths(geometry, 2)[..., 0]
    assert_allclose(paths[..., -1] * sct.material("iodine").density, 0.01 * chords, atol=1e-9)
    errors = paths[..., 4:6] - exact.paths(geometry, 2)
    assert np.abs(errors).mean() < 0.12  # a shift of one slice gives at least 0.19
    if len(geometry.shape) == 3:  # only the slices that the rays reach were projected
        whole = sct.project(np.ones(grid.shape), geometry, grid)
        assert_allclose(phantom.paths(geometry)[..., 0, :-1].sum(axis=-1), whole, atol=0.01)


def test_a_single_image_extends_along_z_in_a_cone_beam():
    phantom = sct.ImagePhantom(np.zeros((10, 10)), 2.0)
    beam = cone(1, 1, 9, angles=[0.0], row_pitch=20.0, heights=300.0)
    slopes = np.arange(-4, 5) * 20 / 320
    assert_allclose(phantom.paths(beam)[0, :, 0, 0, 3], 20 * np.hypot(1, slopes), rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hu": [1, 2]}, "an image or a volume"),
        ({"hu": [[np.inf]]}, "infinite"),
        ({"hu": "ct.dcm"}, "from_file"),
        ({"pixel": (1, 0)}, "pixel must be positive"),
        ({"pixel": (1, 1, 1)}, "one size"),
        ({"tissues": []}, "attenuate more than air"),
        ({"tissues": ["fat", "adipose"]}, "the same CT number"),
        ({"agents": [sct.Ellipse("iodine", 1)]}, "pair of a shape and a concentration"),
        ({"agents": [("iodine", 1)]}, "a shape must be"),
        ({"agents": [(sct.Ellipse("iodine", 1), -1)]}, "must not be negative"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(sct.InputError, match=message):
        sct.ImagePhantom(**{"hu": [[0]], "pixel": 1} | arguments)


def test_doubtful_files_are_refused_or_give_a_warning(tmp_path):
    np.save(offset := tmp_path / "offset.npy", np.full((4, 4), 1024, np.uint16))
    with pytest.warns(sct.ScanWarning, match="may not hold CT numbers"):
        sct.ImagePhantom.from_file(offset, pixel=1)
    np.save(plain := tmp_path / "plain.npy", np.full((4, 4), -5))
    damaged = hospital.export(tmp_path / "damaged", series(np.zeros((3, 4, 4))))
    (damaged / "S0/I0").write_bytes((damaged / "S0/I0").read_bytes()[:200])
    for path, message in [
        (plain, "does not state its pixel size"),
        (tmp_path / "absent", "does not exist"),
        (sample("MR_small.dcm"), "no series of CT slices"),
        (__file__, "holds no DICOM series"),
        (damaged, "I0.*replace or remove"),
    ]:
        with pytest.raises(sct.InputError, match=message):
            sct.ImagePhantom.from_file(path)
