"""The folder of true maps that is written with a simulated scan."""

import shlex
from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from pathlib import Path

import numpy as np

from spectralct import _core
from spectralct._checks import Array
from spectralct._errors import InputError, without_warnings
from spectralct._machine import require_memory
from spectralct._notes import note
from spectralct.descriptions import schema
from spectralct.descriptions.documents import TRUTH_FOLDER
from spectralct.descriptions.geometry import row_spacing
from spectralct.descriptions.materials import Materials
from spectralct.first_pass.imaging import MAX_RELATIVE_WIDTH
from spectralct.formats.text import read_text
from spectralct.physics.hounsfield import reference_or_default
from spectralct.pipeline.outputs import Results, checked_formats
from spectralct.pipeline.placement import grid_positions
from spectralct.reconstruction.grids import with_slices
from spectralct.reconstruction.options import Options
from spectralct.reports.images import RunRecord, write_images_report
from spectralct.simulation.image_phantom import ImagePhantom
from spectralct.simulation.phantom_section import reference_in
from spectralct.simulation.phantoms import SAMPLES_PER_SIDE, Phantom
from spectralct.simulation.true_maps import agents_in, true_maps
from spectralct.spectral.basis import DEFAULT_BASIS, Basis
from spectralct.spectral.maps import is_agent
from spectralct.tomography.axis import Axis
from spectralct.tomography.choice import field_for
from spectralct.tomography.geometry import Geometry
from spectralct.tomography.grid import Grid
from spectralct.tomography.layout import layout_of
from spectralct.tomography.native import require_compatible_grid

DEFAULT_DIGITS = 4  # of a default length, so that it is easy to type as a flag
BYTES_PER_SAMPLE = 32  # for the labels at one sampling point, and their temporary arrays


def _rounded(length: float) -> float:
    return float(f"{length:.{DEFAULT_DIGITS}g}")


def _grid(
    section: schema.Truth, stated: schema.Geometry, geometry: Geometry, own: Grid | None
) -> Grid:
    """Choose the grid. By default it is the phantom's `own`, or else it spans the field of view."""
    layout, field = layout_of(geometry), field_for(geometry)
    if own is None:
        width = min(2 * field.radius, MAX_RELATIVE_WIDTH * layout.source_distance)
        size = section.size or min(geometry.columns, Options.size)
        pixel, center = _rounded(width / size), tuple(map(_rounded, field.centre))
    else:
        size = section.size or own.size
        pixel, center = own.pixel * (own.size / size), own.center[:2]
    plane = Grid(size, section.pixel or pixel, tuple(section.center or center))
    if not layout.is_volume:
        if section.given("slices", "slice_spacing") or any(plane.center[2:]):
            raise InputError(
                "a fan or parallel beam has the slices of [geometry], so only a cone beam takes "
                "slices, slice_spacing or a center along z"
            )
        return plane
    if own and own.slices and not section.given("slices", "slice_spacing") and not plane.center[2:]:
        low, high = field.covered_heights()
        first, end = np.searchsorted(own.heights, [low, high])
        if end > first:
            part = own.of_slices(slice(first, end))
            middle = (*plane.center, part.center[2])
            return replace(part, size=plane.size, pixel=plane.pixel, center=middle)
    spacing = section.slice_spacing or (own and own.slice_spacing) or stated.slice_spacing
    spacing = spacing or _rounded(row_spacing(stated, geometry))
    return with_slices(plane, field, section.slices, spacing)


def _flags(grid: Grid) -> str:
    """Return the flags with which `reconstruct` uses a grid."""
    flags = f"--size {grid.size} --pixel {grid.pixel:.10g}"
    if grid.slices is not None:
        flags += f" --slices {grid.slices} --slice-spacing {grid.spacing:.10g}"
    center = np.round(grid.center, 9) + 0.0  # without rounding errors and negative zeros
    if center.any() or grid.slices is not None:
        flags += " --center=" + ",".join(f"{x:.10g}" for x in center)
    return flags


class Truth:
    """A phantom's true maps. The constructor checks the [truth] section, and computes no map."""

    def __init__(
        self,
        study: schema.StudyFile,
        path: Path,
        geometry: Geometry,
        phantom: Phantom,
        heights: Array,
    ) -> None:
        """`heights` are those of the slices of a fan or parallel beam."""
        section = study.truth
        self._study, self._path, self._phantom = study, path, phantom
        self._layout, self._heights = layout_of(geometry), heights
        self._formats = checked_formats(section.format)
        if "dicom" in self._formats:
            raise InputError("the true maps can be written as npy, tiff and nifti, but not dicom")
        own = phantom.grid if isinstance(phantom, ImagePhantom) else None
        with without_warnings():  # faults of the geometry are for `reconstruct` to report
            grid = self._grid = _grid(section, study.geometry, geometry, own)
        require_compatible_grid(geometry, grid)
        samples = SAMPLES_PER_SIDE ** len(grid.shape) * grid.size**2
        require_memory(BYTES_PER_SAMPLE * samples, "a true map", lambda _: "use a smaller size")
        self._z = Axis(len(grid.heights), float(grid.heights[0]), grid.spacing)
        if grid.slices is None:
            self._z = Axis.centred(len(heights), row_spacing(study.geometry, geometry))

        named = Materials(study)
        members = [named[x] for x in section.basis or DEFAULT_BASIS]
        if not section.basis:
            members = (members + agents_in(phantom.materials))[: _core.MAX_MATERIALS]
        reference = reference_or_default(reference_in(path.parent, section.reference))
        basis = Basis.of(members, reference.energies)
        default = ["shu", *(x.name for x in members if is_agent(x))]
        self._maps = true_maps(phantom.materials, section.maps or default, basis, reference)

    def _slices(self) -> Iterator[Array]:
        """Yield the maps `[map, row, column]` of each slice."""
        grid, phantom = self._grid, self._phantom
        plane = Grid(grid.size, grid.pixel, grid.center[:2])

        def maps_of(amounts: Array) -> Array:
            return np.array([x.evaluate(amounts) for x in self._maps])

        if phantom.at_height(0) is phantom:  # it does not vary along z
            yield from repeat(maps_of(phantom.amounts(plane)), self._z.count)
        elif grid.slices is None:
            yield from (maps_of(phantom.at_height(z).amounts(plane)) for z in self._heights)
        else:
            for k in range(grid.slices):
                yield maps_of(phantom.amounts(grid.of_slices(slice(k, k + 1)))[:, 0])

    def write(self, staging: Path, out: Path, warnings: list[str], notes: list[str]) -> None:
        """Write the maps and their report into a subfolder of the scan's staging folder."""
        (folder := staging / TRUTH_FOLDER).mkdir()
        z, flags = self._z, _flags(self._grid)
        height, step = (0.0, z.step) if self._layout.slices_go_to_the_head else (-z.first, -z.step)
        has_slices = self._layout.is_volume or z.count > 1
        # The viewer stores the maps themselves, since a phantom may have many materials.
        stored = [
            replace(x, weights=row, offset=0.0, electrons=None, anchors=None)
            for x, row in zip(self._maps, np.eye(len(self._maps)), strict=True)
        ]
        positions = grid_positions(self._grid, z, height, step, has_slices)
        results = Results(folder, out / TRUTH_FOLDER, stored, *positions)
        for index, maps in enumerate(self._slices()):
            named = {x.name: image[None] for x, image in zip(stored, maps, strict=True)}
            results.append(named, index, results.subsample(maps[:, None], index))
        note(f"to reconstruct on the grid of the true maps in {out / TRUTH_FOLDER}, give {flags}")
        record = RunRecord(
            title=f"True maps of {self._study.title or self._path.name}",
            warnings=warnings,
            facts={
                "materials": ", ".join(x.name for x in self._phantom.materials),
                "flags of reconstruct for this grid": flags,
            },
            command=shlex.join(
                ["spectralct", "simulate", str(self._path.absolute()), "--out", str(out.absolute())]
            ),
            settings={"study": self._path},
            description=read_text(self._path),
            notes=notes,
        )
        images = results.images(self._formats, None)
        write_images_report(folder / "report.html", "images.html", images, record)
        results.finish(self._formats)
