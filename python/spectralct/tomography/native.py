"""Conversion of geometries and grids to the classes of the compiled core."""

from dataclasses import fields

import numpy as np

from spectralct import _core
from spectralct._errors import InputError
from spectralct.tomography.deviations import DeviatedCone, DeviatedFan, DeviatedParallel, Deviations
from spectralct.tomography.geometry import (
    ConeBeam,
    FanBeam,
    Geometry,
    ParallelBeam,
    VolumeBeam,
    checked_geometry,
)
from spectralct.tomography.grid import Grid
from spectralct.tomography.poses import Poses
from spectralct.tomography.vectors import VectorBeam, fit_of

# The core represents a parallel beam as a fan beam whose source is this many columns away.
_PARALLEL_SOURCE_DISTANCE = 1e12


def poses_of(geometry: Geometry) -> Poses:
    """Return the source and the detector of each view of a cone beam."""
    if isinstance(geometry, VectorBeam):
        return fit_of(geometry).poses
    if isinstance(geometry, DeviatedCone):
        return geometry.poses
    given = {x.name: getattr(geometry, x.name) for x in fields(ConeBeam)}
    return DeviatedCone(**given, deviations=Deviations()).poses


def native_fan(geometry: FanBeam | ParallelBeam | ConeBeam) -> _core.FanBeam:
    rays = np.empty(0)
    if isinstance(geometry, DeviatedFan):
        rays = geometry.ray_angles(geometry.positions + geometry.column_shifts[:, None])
        geometry = geometry.typical
    detector = (geometry.columns, geometry.pitch, geometry.offset)
    if isinstance(geometry, ParallelBeam):
        distance = _PARALLEL_SOURCE_DISTANCE * geometry.pitch
        if isinstance(geometry, DeviatedParallel):
            rays = (geometry.positions + geometry.column_shifts[:, None]) / distance
        return _core.FanBeam(distance, distance, *detector, False, geometry.angles, True, rays)
    to_axis, to_detector = geometry.source_to_isocenter, geometry.source_to_detector
    curved = geometry.detector == "curved"
    return _core.FanBeam(to_axis, to_detector, *detector, curved, geometry.angles, False, rays)


def native_cone(geometry: Geometry, height: float = 0.0) -> _core.ConeBeam | _core.VectorBeam:
    """Convert a geometry. A fan or parallel beam becomes one row of zero height at `height`."""
    if isinstance(geometry, VectorBeam | DeviatedCone):
        poses = poses_of(geometry)
        vectors = np.concatenate([poses.vectors, np.stack([poses.bends, poses.normals], 1)], axis=1)
        return _core.VectorBeam(vectors, poses.rows, poses.columns, poses.radius)
    fan = native_fan(geometry)
    if not isinstance(geometry, ConeBeam):
        return _core.ConeBeam(fan, 1, 0, 0, 0, np.full(geometry.views, height))
    rows = (geometry.rows, geometry.row_pitch, geometry.row_offset)
    return _core.ConeBeam(fan, *rows, geometry.roll, geometry.heights)


def require_compatible_grid(geometry: Geometry, grid: Grid) -> None:
    """Raise an error unless the grid suits the geometry and lies inside the source's orbit."""
    checked_geometry(geometry)
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, not {type(grid).__name__}")
    if isinstance(geometry, VolumeBeam) and grid.slices is None:
        raise InputError("a cone beam needs a grid with slices, as in Grid(256, 0.5, slices=100)")
    if isinstance(geometry, VectorBeam):  # its rays start at the source, wherever that is
        return
    corner = np.hypot(*(np.abs(grid.center[:2]) + grid.size * grid.pixel / 2))
    if not isinstance(geometry, ParallelBeam) and corner >= geometry.source_to_isocenter:
        raise InputError(
            f"the source, {geometry.source_to_isocenter:g} mm from the axis, would pass through "
            f"the grid, whose corner is {corner:.4g} mm from it: choose a smaller size or pixel"
        )


def native_plane(grid: Grid, interpolated: bool = False) -> _core.Grid:
    return _core.Grid(grid.size, grid.pixel, grid.center[0], grid.center[1], interpolated)


def native_voxels(grid: Grid) -> _core.VoxelGrid:
    return _core.VoxelGrid(native_plane(grid), grid.slices or 1, grid.spacing, grid.heights[0])
