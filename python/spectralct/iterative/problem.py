"""Setting up and solving one reconstruction problem, from measured rays to basis images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spectralct._checks import Array
from spectralct.corrections.rings import row_stripes
from spectralct.corrections.truncation import (
    MIN_COLUMNS,
    edge_and_peak,
    is_truncated,
    row_edge_and_peak,
    with_tails,
)
from spectralct.iterative import space, start
from spectralct.iterative.certainty import certainty_of
from spectralct.iterative.misfit import Misfit
from spectralct.iterative.prior import Prior, Regularisation
from spectralct.iterative.rays import THICK_PERCENTILE, Rays
from spectralct.iterative.solver import Convergence, Show, minimise
from spectralct.iterative.surrogate import Surrogate
from spectralct.iterative.weights import final_weights
from spectralct.tomography.choice import field_for
from spectralct.tomography.fbp import filtered_backprojection
from spectralct.tomography.geometry import Geometry, ray_distances
from spectralct.tomography.grid import Grid
from spectralct.tomography.projection import Projector
from spectralct.tomography.views import sampled

# The paths through matter outside the field of view are a polynomial of this degree in each view.
# A lower degree would leave streaks from that matter, and a higher one would keep more of FBP's.
OUTSIDE_DEGREE = 12


@dataclass(frozen=True, eq=False)
class Problem:
    """The data of a cost, and the images from which the solver starts."""

    rays: Rays
    projector: Projector  # on the working grid
    field: Array  # [row, column]: true for the voxels that are solved
    images: Array  # [material, slice, row, column]
    covered: Array  # [slice, row, column]: true where the scan has enough data


def _paths_outside(unexplained: Array, projector: Projector) -> Array:
    """Return the smooth part of each row of the paths that the field of view does not explain.

    The length of a ray within the field of view falls steeply at the edge of the detector. So the
    polynomial is not fitted in the ray's distance from the axis, but in the angle at which the ray
    meets the edge of that field.
    """
    distances = ray_distances(projector.geometry)
    angles = np.arcsin(distances / (np.abs(distances).max() + projector.grid.pixel))
    positions = 2 * (angles - angles.min()) / np.ptp(angles) - 1
    basis = np.linalg.qr(np.polynomial.legendre.legvander(positions, OUTSIDE_DEGREE)).Q
    basis = basis.astype(np.float32)
    return unexplained @ basis @ basis.T


def prepare(
    rays: Rays, geometry: Geometry, grid: Grid, suppress_rings: bool, threads: int | None
) -> Problem:
    """Choose the working grid for the requested `grid`, and correct the paths."""
    fbp, paths, scale = field_for(geometry), rays.paths, rays.scale
    if suppress_rings:
        paths = paths - row_stripes(paths, scale, geometry).astype(np.float32)[:, None]
    truncated = is_truncated(*edge_and_peak(paths, scale, geometry, fbp.is_half_fan))
    truncated &= geometry.columns >= MIN_COLUMNS

    field_radius = object_radius = fbp.radius
    if fbp.is_upright:
        object_radius = space.object_radius(rays.depths(paths), geometry)
    elif truncated.any() or (
        not fbp.has_upright_columns
        and is_truncated(*row_edge_and_peak(paths, scale, [0, -1]).max(axis=1))
    ):
        field_radius = object_radius = space.TRUNCATED_FIELD_FACTOR * fbp.radius
    grid = space.working_grid(geometry, grid, field_radius, object_radius, fbp.centre)
    field = fbp.radii(grid) <= field_radius + grid.pixel
    projector = Projector(geometry, grid, threads, interpolated=True)
    if not fbp.is_upright:
        images, covered = start.least_squares(paths, field, projector)
        return Problem(replace(rays, paths=paths), projector, field, images, covered)

    extrapolated = with_tails(paths, truncated, scale, geometry, fbp.is_half_fan)
    images = filtered_backprojection(extrapolated, geometry, grid, "cosine", threads, blank=True)
    covered = ~np.isnan(images[0])
    images = start.extend_along_axis(images) * field
    if truncated.any():
        # The data do not determine the smooth part of the images, so it is taken from FBP.
        field = fbp.radii(grid) <= field_radius
        outside = _paths_outside(paths - projector.forward(images), projector)
        paths = paths - outside * truncated[:, None]
    return Problem(replace(rays, paths=paths), projector, field, images, covered)


def _typical_voxel(problem: Problem) -> Array:
    """Return the variables of a voxel with the object's median attenuation and mean composition."""
    rays, grid = problem.rays, problem.projector.grid
    attenuation = rays.depths(problem.images)
    # A thick ray's depth over the grid's width is a lower bound on the object's attenuation.
    # Voxels above half of that bound count as the object.
    thick = np.percentile(sampled(rays.depths(rays.paths)), THICK_PERCENTILE)
    inside = attenuation > max(thick / (2 * grid.size * grid.pixel), 0)
    if not inside.any():
        return np.zeros(len(rays.scale))
    mean = problem.images[:, inside].mean(axis=1, dtype=float)
    return rays.variables(mean) * np.median(attenuation[inside]) / rays.depths(mean)


def terms_of(problem: Problem, regularisation: Regularisation) -> tuple[Array, Prior, Surrogate]:
    """Return the weights and the prior, which define the cost, and the solver's surrogate."""
    projector, voxel = problem.projector, _typical_voxel(problem)
    grid, threads, variables = projector.grid, projector.threads, len(voxel)
    weights, typical_weight = final_weights(problem.rays, voxel * grid.pixel)
    certainty = certainty_of(weights, typical_weight, variables, projector, problem.field)
    contrast = certainty.typical * float(np.linalg.norm(voxel))
    prior = Prior(regularisation, certainty.voxels, contrast, variables, grid, threads)
    return weights, prior, Surrogate(prior, certainty.roots, threads)


def solve(
    problem: Problem, regularisation: Regularisation, show: Show
) -> tuple[space.Voxels, Convergence]:
    """Return the basis images on the working grid, and a record of the iterations.

    `show` is called with a progress line after each iteration.
    """
    rays, projector = problem.rays, problem.projector
    images, convergence = problem.images, Convergence((), True)
    if rays.weights.any():
        weights, prior, surrogate = terms_of(problem, regularisation)
        images = rays.variables(images)
        misfit = Misfit(projector.forward(images) - rays.variables(rays.paths), weights)
        images, convergence = minimise(misfit, prior, surrogate, projector, images, show)
        images = np.tensordot(rays.mixing.astype(np.float32), images, 1)
    return space.Voxels(images, projector.grid, problem.covered), convergence


def convergence_warnings(runs: Sequence[Convergence]) -> list[str]:
    """Return a warning if any of the runs did not converge."""
    unconverged = [x for x in runs if not x.converged]
    if not unconverged:
        return []
    where = f" in {len(unconverged)} of {len(runs)} slices" if len(runs) > 1 else ""
    return [
        f"the iterations did not converge{where}: the images were still changing at the limit of "
        f"{len(unconverged[0].falls)} iterations, so fine detail and CT numbers may be inaccurate. "
        "Raise the regularisation strength (--strength), which speeds up convergence, or compare "
        "the images with FBP's"
    ]
