"""The core's prior and likelihood, compared with literal NumPy and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oracles
import spectralct as sct
from spectralct import _core
from spectralct._runtime import context
from spectralct.iterative.prior import Prior, Regularisation
from support import counting


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 1, 70, 9), (3, 3, 33, 21), (4, 2, 5, 1)])
def test_the_shared_variation_and_its_gradient(shape):
    rng = np.random.default_rng(0)
    images, certainty, direction = (
        rng.normal(size=shape),
        rng.random(shape[1:]),
        rng.normal(size=shape),
    )
    cost, gradient = _core.variation(
        context(None), np.float32(images), np.float32(certainty), 0.1, 0.7
    )
    expected, above, below = (
        oracles.variation(images + x * direction, certainty, 0.1, 0.7)[0] for x in (0, 1e-6, -1e-6)
    )
    assert cost == pytest.approx(expected, rel=1e-5)
    assert np.sum(gradient * direction) == pytest.approx((above - below) / 2e-6, abs=1e-3)


@pytest.mark.parametrize(
    ("materials", "spacing", "beta"), [(1, None, 1.080), (3, 1, 0.791), (2, 0.1, 0.429)]
)
def test_the_priors_weight_is_the_manuals(materials, spacing, beta):
    grid = sct.Grid(4, 1.0, slices=spacing and 3, slice_spacing=spacing)
    certainty = np.ones((len(grid.heights), 4, 4), np.float32)
    prior = Prior(Regularisation.of("huber", 4), certainty, 24, materials, grid, None)
    assert (prior.weight, prior.threshold) == pytest.approx((beta, 0.075), rel=2e-3)


def test_the_cost_gradient_and_hessian_of_the_likelihood(simd):
    model, *tables = counting(1e4, ("water", "bone", "iodine"))
    rng = np.random.default_rng(0)
    paths, mixing = (
        rng.random((50, 3)) * [200, 20, 0.1],
        rng.normal(size=(3, 3)) * [[9], [1], [0.01]],
    )
    counts = rng.poisson(model.expected(paths)).astype(float)

    def terms(counts, at=paths):
        return model.likelihood_terms(counts, at, mixing, np.ones(5), None)

    increase = oracles.loss(1.1 * paths, counts, *tables) - oracles.loss(paths, counts, *tables)
    assert_allclose(terms(counts, 1.1 * paths)[:, 0] - terms(counts)[:, 0], increase, 1e-4, 1e-4)
    above, below = (
        oracles.loss(paths + x * mixing[:, None].T, counts, *tables) for x in (1e-5, -1e-5)
    )
    assert_allclose(terms(counts)[:, 1:4].T, (above - below) / 2e-5, 1e-4, 1e-4)
    fisher = mixing.T @ np.linalg.inv(model.covariance(paths)) @ mixing
    assert_allclose(terms(counts)[:, 4:], fisher[:, *np.tril_indices(3)], 1e-3)
    assert not terms(counts * np.nan).any()
