"""The extent of a problem: the rays that a requested grid needs, and the working grid.

The solver must model all the matter that those rays pass through, with voxels about as wide as the
rays. It therefore solves on a working grid, and the result is resampled to the requested grid.
"""

from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array
from spectralct.tomography.choice import field_for
from spectralct.tomography.geometry import (
    Geometry,
    Window,
    axis_pitch,
    ray_distances,
)
from spectralct.tomography.grid import Grid
from spectralct.tomography.layout import layout_of
from spectralct.tomography.views import sampled

# A requested voxel size within these limits, in units of the ray spacing at the axis, is used as it
# is. The data do not determine finer voxels, and coarser voxels cannot fit the data. The limits are
# about a factor of two apart, so a whole fraction of any coarser size lies between them.
MIN_VOXEL_SIZE = 0.7
MAX_VOXEL_SIZE = 1.45
MARGIN = 4  # voxels that are added around the object, and beyond the requested slices
# On an orbit that FBP refuses, a truncated object is assumed to lie within this multiple of the
# field of view's radius. A larger value would hold wider objects, but memory grows as its square.
TRUNCATED_FIELD_FACTOR = 1.6

# The object's outline is found in about so many views. They are averaged over a window of views,
# rows and columns, so that noise is not taken for matter. A column shows matter where its depth
# exceeds a small fraction of a high percentile of all depths.
OUTLINE_VIEWS = 200
OUTLINE_WINDOW = (5, 1, 5)
OUTLINE_FRACTION = 0.01
OUTLINE_PERCENTILE = 90

SOURCE_CLEARANCE = 2  # voxels taken off the widest grid that fits inside the source's orbit
ALIGNMENT_TOLERANCE = 1e-6  # a smaller shift, in voxels, is a rounding error
OVERLAP_DECIMALS = 6  # rounding makes the overlap of voxels that only touch exactly zero
# A requested voxel is valid if the scan covers more than this fraction of it. The value is below a
# half, so that a voxel that is exactly half covered does not depend on rounding.
MIN_COVERED_FRACTION = 0.4


def _working_size(requested: float, ray_spacing: float) -> float:
    """Return the size of the working voxels along one axis."""
    if requested < MIN_VOXEL_SIZE * ray_spacing:
        return ray_spacing
    return requested / np.ceil(requested / (MAX_VOXEL_SIZE * ray_spacing))


def _row_pitch(geometry: Geometry) -> float:
    """Return the spacing of the detector rows, scaled to the axis of rotation."""
    return layout_of(geometry).row_pitch / geometry.magnification


def needed_rays(geometry: Geometry, grid: Grid) -> Window:
    """Return the views and rows that FBP would need for the grid's slices and a margin.

    The slices are taken to span the whole field of view, however small the grid is.
    """
    layout = layout_of(geometry)
    if not layout.is_volume:
        return Window(slice(0, geometry.views), slice(0, 1))
    fbp = field_for(geometry)
    length = float(np.ptp(grid.heights)) + grid.spacing + 2 * MARGIN * _row_pitch(geometry)
    slab = Grid(2, 2 * fbp.radius, (*fbp.centre, grid.heights.mean()), 2, length)
    windows = [x.window for pieces in fbp.pieces(slab, layout.rows, 1) for x in pieces]
    views, rows = (
        slice(min(x.start for x in parts), max(x.stop for x in parts))
        for parts in ([x.views for x in windows], [x.rows for x in windows])
    )
    return Window(views, rows)


def object_radius(depths: Array, geometry: Geometry) -> float:
    """Return the farthest distance from the axis at which `[view, row, column]` shows matter."""
    from scipy.ndimage import uniform_filter

    smooth = uniform_filter(sampled(depths, OUTLINE_VIEWS), OUTLINE_WINDOW)
    threshold = OUTLINE_FRACTION * np.percentile(smooth, OUTLINE_PERCENTILE)
    shows_matter = smooth.max(axis=(0, 1)) > threshold
    return float(np.abs(ray_distances(geometry)[shows_matter]).max(initial=0))


def _aligned_axis(edges: Array, step: float, length: float) -> tuple[int, Array]:
    """Return a number of voxels that spans `length`, and the centre of those voxels.

    The centre is the position nearest to zero that puts a voxel boundary at `edges`, which has an
    entry for each axis. The number is one for which the FFT is fast.
    """
    from scipy.fft import next_fast_len

    centres = [(edges + (odd + 1) * step / 2) % step - step / 2 for odd in (0, 1)]
    tolerance = ALIGNMENT_TOLERANCE * step
    odd = int(np.abs(centres[1]).sum() < np.abs(centres[0]).sum() - tolerance)
    count = next_fast_len(int(np.ceil(length / step)), real=not odd)
    while count % 2 != odd:
        count = next_fast_len(count + 1, real=not odd)
    return count, np.where(np.abs(centres[odd]) < tolerance, 0, centres[odd])


def working_grid(
    geometry: Geometry,
    grid: Grid,
    field_radius: float,
    radius: float,
    axis: tuple[float, float] = (0, 0),
) -> Grid:
    """Return the grid on which the solver works.

    The working grid holds an object of the given `radius`, and as much of the requested `grid` as
    lies within `field_radius`. Its voxel boundaries coincide with the requested grid's if possible.
    The radii are measured from the vertical line through `axis`.
    """
    pixel = _working_size(grid.pixel, axis_pitch(geometry))
    edges = np.subtract(grid.center[:2], axis) - grid.size * grid.pixel / 2
    farthest_edge = np.abs([edges, edges + grid.size * grid.pixel]).max()
    half_width = min(max(radius, farthest_edge), field_radius)
    width = 2 * max(half_width, min(radius + MARGIN * pixel, field_radius))
    if pixel > grid.pixel:  # coarser voxels cannot share the requested boundaries
        edges = np.zeros(2)
    size, centre = _aligned_axis(edges, pixel, width)
    layout = layout_of(geometry)
    centre = centre + axis
    if not layout.is_parallel and layout.nominal is not None:
        largest = int(np.sqrt(2) * layout.source_distance / pixel) - SOURCE_CLEARANCE
        size = min(size, largest - (largest - size) % 2)  # the parity keeps the alignment
    if not layout.is_volume:
        return Grid(size, pixel, tuple(centre), 1)
    spacing = _working_size(grid.spacing, _row_pitch(geometry))
    low, high = layout.seen_heights(min(size * pixel / 2**0.5, field_radius), axis)
    edge = grid.heights[0] - grid.spacing / 2 - (low + high) / 2
    slices, (shift,) = _aligned_axis(np.array([edge]), spacing, high - low + 2 * spacing)
    return Grid(size, pixel, (*centre, (low + high) / 2 + shift), slices, spacing)


def _resampling_matrix(targets: Array, target_size: float, sources: Array, size: float) -> Array:
    """Return the weights `[target, source]` that resample voxels of `size` along one axis.

    `targets` and `sources` are the voxels' centres. Each target is the mean over its own width, or
    over a source voxel's width if that is larger, which amounts to linear interpolation.
    """
    half_width = max(target_size, size) / 2
    distances = np.abs(targets.ravel()[:, None] - sources.ravel())
    overlaps = np.clip(half_width + size / 2 - distances, 0, size)
    return (overlaps / (2 * half_width)).round(OVERLAP_DECIMALS).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Voxels:
    """Basis images on a working grid."""

    images: Array  # [material, slice, row, column]
    grid: Grid
    covered: Array  # [slice, row, column]: true where the scan has enough data

    def on(self, grid: Grid, field: Array) -> Array:
        """Resample the images to `grid`, with NaN where data are lacking and outside `field`."""
        source = self.grid
        x, y = grid.coordinates()
        source_x, source_y = source.coordinates()
        along_x = _resampling_matrix(x, grid.pixel, source_x, source.pixel)
        along_y = _resampling_matrix(y, grid.pixel, source_y, source.pixel)
        along_z = np.ones((1, 1), np.float32)
        if len(source.heights) > 1:
            along_z = _resampling_matrix(grid.heights, grid.spacing, source.heights, source.spacing)
        result = np.empty((len(self.images), len(along_z), grid.size, grid.size), np.float32)
        for i, weights in enumerate(along_z):
            used = np.flatnonzero(weights)
            layers = np.concatenate([self.images[:, used], self.covered[None, used]])
            *images, covered = along_y @ np.tensordot(weights[used], layers, (0, 1)) @ along_x.T
            valid = (covered > MIN_COVERED_FRACTION) & field
            result[:, i] = np.where(valid, images, np.nan)
        return result


def memory(geometry: Geometry, grid: Grid, materials: int, bins: int) -> int:
    """Estimate the peak memory, in bytes, of solving on the working grid `grid`."""
    # The numbers of float32 arrays that exist at once, temporary arrays included.
    hessian_entries = materials * (materials + 1) // 2
    ray_arrays = bins + 10 * materials + 2 * hessian_entries + 6
    voxel_arrays = 19 * materials + materials**2 + 5
    return int(4 * (ray_arrays * np.prod(geometry.shape) + voxel_arrays * np.prod(grid.shape)))
