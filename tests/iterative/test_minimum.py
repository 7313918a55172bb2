"""The solver's result, beside the minimum that a general optimiser finds for the same cost."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse import csr_array

import oracles
import spectralct as sct
from spectralct.iterative import problem as problems
from support import circle, counting, fan, paper_tube

GRID = sct.Grid(36, 3.0)
INSERTS = {"cortical_bone": (-16, -12), "adipose": (18, -8), "muscle": (0, 18)}
BODY = sct.ShapePhantom(
    [sct.Ellipse("water", (36, 32)), *(sct.Ellipse(k, 10, at) for k, at in INSERTS.items())]
)


def dual_layer(photons):
    tube = paper_tube()
    passed = np.exp(-12 * sct.material("aluminium").mu(tube.energies))
    absorbed = photons * tube.photons * np.array([1 - passed, 0.9 * passed])
    return sct.IntegratingModel(tube.energies, absorbed)


def manuals_minimum(problem, regularisation):
    """Minimise the cost as the manual states it, by L-BFGS in double precision."""
    triangles, prior, _ = problems.terms_of(problem, regularisation)
    rays, count = problem.rays, len(problem.images)
    matrix = csr_array(oracles.planar_joseph_matrix(problem.projector.geometry, GRID))
    data = rays.variables(rays.paths).reshape(count, -1)
    weights = np.zeros((count, count, data.shape[1]))
    lower = np.tril_indices(count)
    weights[lower] = weights[lower[::-1]] = triangles.reshape(len(triangles), -1)
    sigma = np.where(prior.certainty > 0, 1 / prior.certainty.max(), 0)

    def cost(scaled):
        images = sigma * scaled.reshape(problem.images.shape)
        residuals = images.reshape(count, -1) @ matrix.T - data
        weighted = np.einsum("mni,ni->mi", weights, residuals)
        roots = np.sqrt(1 + (residuals * weighted).sum(axis=0) / 4)
        penalty, gradient = oracles.variation(images, prior.certainty, prior.threshold, 0)
        gradient = prior.weight * gradient + ((weighted / roots) @ matrix).reshape(images.shape)
        return 4 * (roots - 1).sum() + prior.weight * penalty, (sigma * gradient).ravel()

    limits = {"maxiter": 5000, "ftol": 1e-13, "gtol": 1e-6}
    found = minimize(
        cost, np.zeros(problem.images.size), jac=True, method="L-BFGS-B", options=limits
    )
    assert found.success
    return np.tensordot(rays.mixing, sigma * found.x.reshape(problem.images.shape), 1)


@pytest.mark.parametrize(
    ("model", "views", "prior"),
    [
        (lambda: dual_layer(2e4), 120, "huber"),
        (lambda: dual_layer(2e4), 60, "tv"),
        (lambda: counting(1e5, sensor="cdte")[0], 60, "huber"),
        (lambda: counting(1e6, ("water", "bone", "iodine"), "cdte")[0], 60, "huber"),
    ],
    ids=["dual layer", "dual layer with tv", "60 views", "three materials"],
)
def test_the_solver_stops_within_2_hu_of_the_minimum(model, views, prior, monkeypatch):
    model, geometry = model(), fan(views, 40, pitch=5.6, start=0.01)
    per_photon = model.energies if isinstance(model, sct.IntegratingModel) else 1
    means, variances = (
        BODY.signals(geometry, model.energies, model.weights * per_photon**x, subrays=3)
        for x in (1, 2)
    )
    signals = np.random.default_rng(0).normal(means, np.sqrt(variances))
    minima = []

    def solve(problem, regularisation, show):
        assert problem.projector.grid.shape[1:] == GRID.shape
        minima.append(manuals_minimum(problem, regularisation))
        return problems.solve(problem, regularisation, show)

    monkeypatch.setattr("spectralct.reconstruction.iterative_images.solve", solve)
    images = sct.IterativeImages(signals, model, geometry, GRID, prior=prior)
    in_hu = [sct.ideal_hu(x) + 1000 for x in model.basis.materials]
    errors = np.tensordot(in_hu, images.coefficients - minima[0][:, 0], 1)
    for at in [*INSERTS.values(), (-24, 12)]:
        assert abs(errors[circle(GRID, at, 7)].mean()) < 2
