"""Slow, literal versions of what the core computes."""

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.optimize import minimize


def rays(geometry):
    """Sources and unit directions, [view, column, 2]."""
    b = geometry.angles[:, None, None]
    inward = np.concatenate([-np.sin(b), np.cos(b)], -1)
    along = np.concatenate([np.cos(b), np.sin(b)], -1)
    j = np.arange(geometry.columns)[:, None]
    u = (j - (geometry.columns - 1) / 2 + geometry.offset) * geometry.pitch
    far = geometry.source_to_detector
    if geometry.detector == "flat":
        direction = (far * inward + u * along) / np.hypot(far, u)
    else:
        direction = np.cos(u / far) * inward + np.sin(u / far) * along
    return np.broadcast_to(-geometry.source_to_isocenter * inward, direction.shape), direction


def disc_sinogram(geometry, radius, center=(0, 0)):
    source, direction = rays(geometry)
    to_center = np.asarray(center) - source
    miss = to_center[..., 0] * direction[..., 1] - to_center[..., 1] * direction[..., 0]
    return 2 * np.sqrt(np.maximum(radius**2 - miss**2, 0))


def siddon(image, geometry, grid):
    """Sort each ray's crossings of the grid lines, and add up the pixels between them."""
    lines = (np.arange(grid.size + 1) - grid.size / 2) * grid.pixel
    sinogram = np.zeros((geometry.views, geometry.columns))
    sources, directions = rays(geometry)
    for at in np.ndindex(sinogram.shape):
        source, direction = sources[at] - grid.center, directions[at]
        moving = [axis for axis in (0, 1) if abs(direction[axis]) > 1e-13]
        crossings = np.sort(np.concatenate([(lines - source[i]) / direction[i] for i in moving]))
        middles = source + (crossings[1:] + crossings[:-1])[:, None] / 2 * direction
        column, row = np.floor(middles * [1, -1] / grid.pixel + grid.size / 2).T
        inside = (np.minimum(row, column) >= 0) & (np.maximum(row, column) < grid.size)
        values = image[row[inside].astype(int), column[inside].astype(int)]
        sinogram[at] = values @ np.diff(crossings)[inside]
    return sinogram


WINDOWS = {
    "ramp": lambda f: 1,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}


def planar_joseph_matrix(geometry, grid):
    """The matrix `[ray, pixel]` that interpolates linearly in each row or column of an image."""
    sources, directions = np.broadcast_arrays(*rays(geometry))
    x, y = (np.broadcast_to(a, grid.shape).ravel() for a in grid.coordinates())
    sources, directions = sources.reshape(-1, 2, 1), directions.reshape(-1, 2, 1)
    distances = (x - sources[:, 0]) * directions[:, 1] - (y - sources[:, 1]) * directions[:, 0]
    steepness = np.abs(directions).max(axis=1)
    return np.maximum(grid.pixel - np.abs(distances) / steepness, 0) / steepness


def variation(images, certainty, threshold, axial_weight):
    """The prior's cost and its gradient, for images `[variable, slice, row, column]`."""
    cost, gradient = 0, np.zeros(images.shape)
    steps = {(0, 0, 1): 1, (0, 1, 0): 1, (0, 1, 1): 0.5**0.5, (0, 1, -1): 0.5**0.5}
    for step, weight in (steps | {(1, 0, 0): axial_weight}).items():
        sizes = zip(step, certainty.shape, strict=True)
        first = tuple(slice(max(-x, 0), n - max(x, 0)) for x, n in sizes)
        second = tuple(slice(a.start + x, a.stop + x) for a, x in zip(first, step, strict=True))
        differences = images[:, *first] - images[:, *second]
        squared_certainty = np.minimum(certainty[first], certainty[second]).astype(float) ** 2
        lengths = np.sqrt(squared_certainty * (differences**2).sum(axis=0) + threshold**2)
        cost += weight * (lengths - threshold).sum()
        gradient[:, *first] += weight * squared_certainty * differences / lengths
        gradient[:, *second] -= weight * squared_certainty * differences / lengths
    return cost, gradient


def filter_matrix(n, step, window):
    f = (np.arange(20000) + 0.5) / 40000
    taps = np.cos(2 * np.pi * np.arange(n)[:, None] * f) @ (f * WINDOWS[window](f)) / 20000
    return taps[np.abs(np.arange(n)[:, None] - np.arange(n))] / step


def flat_fbp(sinogram, geometry, grid, window):
    """Kak and Slaney's algorithm for a flat detector and a whole turn."""
    n, far = geometry.columns, geometry.source_to_isocenter
    step = geometry.pitch * far / geometry.source_to_detector
    s = (np.arange(n) - (n - 1) / 2 + geometry.offset) * step
    filtered = (sinogram * far / np.hypot(far, s)) @ filter_matrix(n, step, window)
    x, y = grid.coordinates()
    image = np.zeros((grid.size, grid.size))
    for b, row in zip(geometry.angles, filtered, strict=True):
        scale = far / (far - x * np.sin(b) + y * np.cos(b))
        image += scale**2 * np.interp(scale * (x * np.cos(b) + y * np.sin(b)), s, row)
    return image * np.pi / geometry.views


def means(paths, weights, attenuation):
    return np.einsum("...ke,...e->...k", weights, np.exp(-paths @ attenuation))


def loss(paths, counts, weights, attenuation):
    """The negative log-likelihood, less that of a perfect fit."""
    mean = means(paths, weights, attenuation)
    return (mean - counts + counts * np.log(np.maximum(counts, 1e-300) / mean)).sum(axis=-1)


def fisher(paths, weights, attenuation):
    slopes = np.stack([means(paths, weights * row, attenuation) for row in attenuation], -1)
    slopes /= np.sqrt(means(paths, weights, attenuation))[..., None]
    return slopes.swapaxes(-1, -2) @ slopes


def deviations(paths, best, weights, attenuation):
    """Distances in Cramér-Rao standard deviations."""
    miss = paths - best
    squares = np.einsum("...l,...lm,...m->...", miss, fisher(best, weights, attenuation), miss)
    return np.sqrt(np.abs(squares))


@np.errstate(all="ignore")
def most_likely(counts, start, weights, attenuation, constrained):
    """SciPy's SLSQP, in coordinates that make the problem round."""
    whiten = np.linalg.inv(np.linalg.cholesky(fisher(start, weights, attenuation))).T
    faces = attenuation.T / np.linalg.norm(attenuation.T @ whiten, axis=1, keepdims=True)
    constraint = {"type": "ineq", "fun": lambda z: faces @ (start + whiten @ z)}
    found = minimize(
        lambda z: loss(start + whiten @ z, counts, weights, attenuation),
        np.zeros(len(start)),
        method="SLSQP",
        jac="3-point",
        constraints=[constraint] * constrained,
        options={"ftol": 1e-10, "finite_diff_rel_step": 1e-3},
    )
    return start + whiten @ found.x


def cone_rays(geometry):
    """Sources [view, 1, 1, 3] and unit directions [view, row, column, 3]."""
    b, h = geometry.angles[:, None, None, None], geometry.heights[:, None, None, None]
    inward = np.concatenate([-np.sin(b), np.cos(b), 0 * b], -1)
    along, up = np.concatenate([np.cos(b), np.sin(b), 0 * b], -1), np.array([0, 0, 1])
    i, j = np.mgrid[: geometry.rows, : geometry.columns][..., None]
    p = (j - (geometry.columns - 1) / 2 + geometry.offset) * geometry.pitch
    q = (i - (geometry.rows - 1) / 2 + geometry.row_offset) * geometry.row_pitch
    r, far = geometry.roll, geometry.source_to_detector
    u, v = p * np.cos(r) - q * np.sin(r), p * np.sin(r) + q * np.cos(r)
    ray = far * inward + u * along + v * up
    if geometry.detector == "curved":
        ray = far * (np.cos(u / far) * inward + np.sin(u / far) * along) + v * up
    source = -geometry.source_to_isocenter * inward + h * up
    return source, ray / np.linalg.norm(ray, axis=-1, keepdims=True)


def sphere_projections(geometry, spheres):
    """A sphere is x, y, z, its radius, and the attenuation that it adds."""
    source, direction = cone_rays(geometry)
    total = np.zeros(geometry.shape)
    for *center, radius, mu in spheres:
        to_center = center - source
        miss = (to_center**2).sum(-1) - (to_center * direction).sum(-1) ** 2
        total += 2 * mu * np.sqrt(np.maximum(radius**2 - miss, 0))
    return total


def sphere_volume(grid, spheres, clearance):
    """Their values, and a mask of the voxels in the first that are clear of every edge."""
    (x, y), z = grid.coordinates(), grid.heights[:, None, None]
    gaps = [np.sqrt((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) - r for a, b, c, r, _ in spheres]
    values = sum(sphere[4] * (gap < 0) for sphere, gap in zip(spheres, gaps, strict=True))
    return values, (gaps[0] < 0) & np.all(np.abs(gaps) > clearance, axis=0)


def joseph(volume, geometry, grid):
    """Interpolate each ray where it crosses the planes of voxels that it is more square to."""
    sources, directions = cone_rays(geometry)
    x, y = (v.ravel() for v in grid.coordinates())
    result = np.zeros(geometry.shape)
    for at in np.ndindex(result.shape):
        source, direction = sources[at[0], 0, 0], directions[at]
        axis = int(abs(direction[1]) >= abs(direction[0]))
        points = source + (((x, y)[axis] - source[axis]) / direction[axis])[:, None] * direction
        steps = [grid.pixel, -grid.pixel, grid.spacing]
        indices = ((points - [x[0], y[0], grid.heights[0]]) / steps).T[::-1]
        values = map_coordinates(volume, indices, order=1, mode="grid-constant")
        result[at] = values.sum() * grid.pixel / abs(direction[axis])
    return result


def flat_fdk(projections, geometry, grid, window):
    """Feldkamp's algorithm for a flat detector without roll, and a whole turn."""
    n, far, m = geometry.columns, geometry.source_to_isocenter, geometry.magnification
    s = (np.arange(n) - (n - 1) / 2 + geometry.offset) * geometry.pitch / m
    t = (
        (np.arange(geometry.rows) - (geometry.rows - 1) / 2 + geometry.row_offset)
        * geometry.row_pitch
        / m
    )
    weighted = projections * far / np.sqrt(far**2 + s**2 + t[:, None] ** 2)
    filtered = weighted @ filter_matrix(n, s[1] - s[0], window)
    (x, y), z = grid.coordinates(), grid.heights[:, None, None]
    volume = np.zeros(grid.shape)
    for b, view in zip(geometry.angles, filtered, strict=True):
        scale = far / (far - x * np.sin(b) + y * np.cos(b))
        column = (scale * (x * np.cos(b) + y * np.sin(b)) - s[0]) / (s[1] - s[0])
        places = np.broadcast_arrays((scale * z - t[0]) / (t[1] - t[0]), column)
        volume += scale**2 * map_coordinates(view, places, order=1, mode="nearest")
    return volume * np.pi / geometry.views
