import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import oracles
import spectralct as sct
from spectralct.tomography.projection import Projector
from support import fan

RNG = np.random.default_rng


@st.composite
def setups(draw):
    columns, views = draw(st.integers(1, 24)), draw(st.sampled_from([1, 3, 4, 7, 8, 16]))
    geometry = fan(
        views,
        columns,
        arc=draw(st.sampled_from([2 * np.pi, -2 * np.pi, 4 * np.pi, 3.0])),
        start=draw(st.sampled_from([0, np.pi / 4]) | st.floats(-7, 7)),
        source_to_isocenter=draw(st.floats(70, 900)),
        pitch=draw(st.floats(0.5, 30)),
        detector=draw(st.sampled_from(["flat", "curved"])),
        offset=draw(st.just(0) | st.floats(-0.5, 0.5)) * columns,
    )
    center = draw(st.just((0, 0)) | st.tuples(st.floats(-9, 9), st.floats(-9, 9)))
    return geometry, sct.Grid(draw(st.integers(1, 35)), draw(st.floats(0.1, 2)), center)


@given(setups(), st.integers(1, 9))
def test_backprojection_is_the_adjoint(setup, slices):
    geometry, grid = setup
    images = RNG(0).random((slices, grid.size, grid.size))
    sinograms = RNG(1).random((slices, geometry.views, geometry.columns))
    forward = (sct.project(images, *setup) * sinograms).sum(axis=(1, 2))
    assert_allclose((sct.backproject(sinograms, *setup) * images).sum(axis=(1, 2)), forward, 1e-12)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"detector": "curved"},
        {"offset": 1.3},
        {"start": 0.2},
        {"arc": -2 * np.pi},
        {"views": 15},
    ],
)
@pytest.mark.parametrize("grid", [sct.Grid(37, 2.0), sct.Grid(20, 1.5, (12.2, -7.1))])
def test_projection_matches_literal_siddon(simd, changes, grid):
    geometry, image = fan(**{"views": 16, "columns": 60} | changes), RNG(0).random((grid.size,) * 2)
    expected = oracles.siddon(image, geometry, grid)
    assert_allclose(sct.project(image, geometry, grid), expected, atol=1e-8)
    assert_allclose(sct.project(image.astype("f4"), geometry, grid), expected, atol=1e-4)


@pytest.mark.parametrize("images", [1, 3, 9])
@pytest.mark.parametrize("changes", [{}, {"views": 15, "offset": 1.3, "detector": "curved"}])
def test_the_interpolating_projector_matches_literal_joseph(simd, changes, images):
    geometry = fan(**{"views": 16, "columns": 60, "start": 0.01} | changes)
    grid = sct.Grid(37, 2.0)
    matrix = oracles.planar_joseph_matrix(geometry, grid)
    projector = Projector(geometry, grid, None, interpolated=True)
    x, y = (RNG(0).random((images, *shape), "f4") for shape in (grid.shape, geometry.shape))
    flat_x, flat_y = x.reshape(images, -1), y.reshape(images, -1)
    assert_allclose(projector.forward(x).reshape(images, -1), flat_x @ matrix.T, atol=2e-4)
    assert_allclose(projector.back(y).reshape(images, -1), flat_y @ matrix, atol=2e-4)


def test_ray_along_an_edge_takes_half_of_each_side():
    image = RNG(0).random((6, 6))
    upright, level = image[:, 2:4].sum(), image[2:4].sum()
    sinogram = sct.project(image, fan(4, 1), sct.Grid(6, 2.0))
    assert_allclose(sinogram[:, 0], [upright, level, upright, level])


def test_ray_along_the_border_takes_half():
    assert sct.project(
        np.ones((4, 4)), fan(1, 1), sct.Grid(4, 1.0, (2, 0))
    ).item() == pytest.approx(2)


def test_ray_through_corners_meets_only_the_diagonal():
    image = RNG(0).random((6, 6))
    sinogram = sct.project(image, fan(4, 1, start=np.pi / 4), sct.Grid(6, 1.0))
    assert_allclose(sinogram[:, 0] / 2**0.5, [image.trace(), image[::-1].trace()] * 2)


@pytest.mark.parametrize("views", [40, 41, 300])
@pytest.mark.parametrize("function", [sct.project, sct.backproject, sct.fbp])
def test_a_slice_is_the_same_in_any_stack_and_on_any_threads(function, views):
    geometry, grid = fan(views, 40), sct.Grid(40, 1.0)
    stack = RNG(0).random((2, 5, 40 if function is sct.project else views, 40))
    together = function(stack, geometry, grid, threads=3)
    assert_array_equal(together, function(stack, geometry, grid, threads=1))
    assert_array_equal(together[1, 3], function(stack[1, 3], geometry, grid))


@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "i8", "f2", ">f4", "g"])
@pytest.mark.parametrize("function", [sct.project, sct.backproject, sct.fbp])
def test_any_dtype_and_stride(function, dtype):
    geometry, grid = fan(20, 20), sct.Grid(20, 1.0)
    values = RNG(0).integers(0, 2, (40, 20))
    result = function(np.asfortranarray(values.astype(dtype))[::-2], geometry, grid)
    assert_allclose(result, function(values[::-2].astype(float), geometry, grid), 1e-5, 1e-6)


def test_empty_stack():
    assert sct.project(np.zeros((0, 4, 4)), fan(3, 5), sct.Grid(4, 1)).shape == (0, 3, 5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"angles": np.arange(360)}, "degrees"),
        ({"angles": []}, "list of views"),
        ({"angles": [0, np.nan]}, "finite"),
        ({"source_to_detector": 400}, "must exceed"),
        ({"pitch": 0}, "pitch must be positive"),
        ({"pitch": "1"}, "pitch must be a finite number"),
        ({"columns": 1.5, "angles": [0]}, "whole number"),
        ({"detector": "curvd"}, "did you mean 'curved'"),
        ({"detector": "curved", "pitch": 30}, "within 90°"),
        ({"offset": 100}, "outside the detector"),
    ],
)
def test_impossible_geometry(changes, message):
    with pytest.raises(sct.InputError, match=message):
        fan(**changes)


@pytest.mark.parametrize(
    ("function", "values", "grid", "message"),
    [
        (sct.project, np.ones((8, 9)), sct.Grid(8, 1), r"shape \[..., row, column\]"),
        (sct.project, np.ones((8, 8)), sct.Grid(8, 100), "pass through the grid"),
        (sct.project, np.ones((8, 8), complex), sct.Grid(8, 1), "real numbers"),
        (sct.fbp, np.ones((128, 180)), sct.Grid(8, 1), "swapped"),
        (sct.fbp, np.full((180, 128), np.nan), sct.Grid(8, 1), r"nan at index \(0, 0\)"),
    ],
)
def test_bad_arrays(function, values, grid, message):
    with pytest.raises(sct.InputError, match=message):
        function(values, fan(), grid)
