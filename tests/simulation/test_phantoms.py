import numpy as np
import pytest
from numpy.testing import assert_allclose

import oracles
import spectralct as sct
from support import counting, fan


@pytest.mark.parametrize("detector", ["flat", "curved"])
def test_chords_of_nested_discs(detector):
    geometry = fan(12, detector=detector, offset=0.3, start=0.4)
    phantom = sct.ShapePhantom([sct.Ellipse("water", 70), sct.Ellipse("bone", 20, (30, -10))])
    outer, inner = (
        oracles.disc_sinogram(geometry, 70),
        oracles.disc_sinogram(geometry, 20, (30, -10)),
    )
    assert_allclose(phantom.paths(geometry)[:, :, 0], np.dstack([outer - inner, inner]), atol=1e-6)


def test_overlapping_ellipses_match_their_label_image():
    shapes = [
        sct.Ellipse("water", (70, 30), (5, 0), 0.5),
        sct.Ellipse("bone", (12, 60), (30, 10), -0.3),
    ]
    phantom, geometry = sct.ShapePhantom(shapes), fan(12, offset=0.3)
    pixels = sct.PixelPhantom(phantom.labels(sct.Grid(900, 0.2)) + 1, 0.2, {1: "water", 2: "bone"})
    assert np.abs(pixels.paths(geometry, 3) - phantom.paths(geometry, 3)).mean() < 0.06
    coarse = sct.Grid(200, 1.0)
    assert np.mean(pixels.ideal_image(coarse) == phantom.ideal_image(coarse)) > 0.995


def test_signals_average_the_subrays_intensities(simd):
    model, *tables = counting()
    phantom, geometry = (
        sct.ShapePhantom([sct.Ellipse("water", 70), sct.Ellipse("bone", 20)]),
        fan(4),
    )
    expected = oracles.means(phantom.paths(geometry, 3), *tables).mean(axis=2)
    assert_allclose(
        phantom.signals(geometry, model.energies, model.weights, subrays=3), expected, 1e-12
    )


def test_regions_stay_clear_of_edges():
    grid = sct.Grid(200, 0.5)
    regions = sct.ShapePhantom([sct.Ellipse("water", 40), sct.Ellipse("bone", 10)]).regions(grid, 2)
    radius = np.hypot(*grid.coordinates())
    extents = [
        radius[regions["bone"]].max(),
        radius[regions["water"]].min(),
        radius[regions["water"]].max(),
    ]
    assert_allclose(extents, [8, 12, 38], atol=0.25)


def test_scores():
    score = sct.score_region([[1, 3], [5, 99]], [[1, 1], [1, 0]], 2)
    assert (score.bias, score.sd, score.rmse) == pytest.approx((1, 2, (11 / 3) ** 0.5))
