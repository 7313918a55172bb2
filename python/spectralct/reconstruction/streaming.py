"""Buffering of projections between the stages of filtered backprojection.

Projections are computed in blocks, corrected in whole turns, and backprojected in pieces. These
three divisions of a scan differ, so projections are buffered until their last use. A
cluster's workers keep them instead, and send each other the parts that they need.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from spectralct.corrections import chain
from spectralct.corrections.projections import Projections
from spectralct.formats.mosaic import Mosaic
from spectralct.formats.stored import Box
from spectralct.reconstruction.job import Job
from spectralct.reconstruction.running import Held, Runner
from spectralct.tomography.geometry import Window, evenly
from spectralct.tomography.layout import layout_of

MEMORY = 400 << 20  # bytes of buffered projections; any excess goes to a temporary file
CORRECTED_BYTES = 16 << 20  # the target size of a window of projections that is corrected at once


def correction_windows(blocks: Sequence[Window], job: Job) -> list[Window]:
    """Cover the blocks with windows that hold enough views for every correction."""
    views = job.geometry.views
    if all(block.shape[0] == views for block in blocks):
        return list(blocks)
    scope = max(step.needs for step in chain.wanted(chain.PROJECTION_STEPS, job.settings))
    view_ranges = [slice(0, views)] if scope is chain.Scope.ROW else layout_of(job.geometry).turns()
    bands = [block.rows for block in blocks if block.views.start == 0]
    windows = []
    for view_range in view_ranges:
        bytes_per_row = (
            job.precision.itemsize
            * job.channels
            * (view_range.stop - view_range.start)
            * job.geometry.columns
        )
        for band in bands:
            parts = evenly(band.stop - band.start, CORRECTED_BYTES // bytes_per_row)
            windows += [
                Window(view_range, slice(band.start + x.start, band.start + x.stop)) for x in parts
            ]
    return windows


def _overlaps(windows: Sequence[Window], others: Sequence[Window]) -> Iterator[list[int]]:
    """Yield for each window the indices of the others that overlap it."""
    starts = np.array([(x.views.start, x.rows.start) for x in others])
    stops = np.array([(x.views.stop, x.rows.stop) for x in others])
    for x in windows:
        meets = (starts < (x.views.stop, x.rows.stop)) & (stops > (x.views.start, x.rows.start))
        yield np.flatnonzero(meets.all(axis=1)).tolist()


def meeting(windows: Sequence[Window], others: Sequence[Window]) -> list[Window]:
    """Return the windows that overlap any of the others."""
    return [x for x, found in zip(windows, _overlaps(windows, others), strict=True) if found]


def _buffered(
    blocks: Iterator[Projections],
    windows: Sequence[Window],
    job: Job,
    dtype: np.dtype[np.floating],
    memory: int,
) -> Iterator[Projections]:
    """Yield the projections of each window in turn, reading blocks only as they are needed."""

    def box(window: Window) -> Box:
        return slice(0, job.channels), window.views, window.rows, slice(0, job.geometry.columns)

    mosaic = Mosaic(dtype, (2, 0, 1, 3), memory)
    boxes = [box(x) for x in windows]
    dead = np.zeros((job.rows, job.geometry.columns), bool)
    for i, window in enumerate(windows):
        while not mosaic.holds(boxes[i]):
            block = next(blocks)
            mosaic.add(box(block.window), block.values.astype(dtype, copy=False))
            dead[block.window.rows] = block.dead
        values = mosaic.read(boxes[i])
        mosaic.keep(boxes[i + 1 :])
        yield Projections(window, values, job.scale, dead[window.rows])
        del values  # frees the memory before the next window is read


def _cut(block: Projections, window: Window) -> Projections:
    inner = window.within(block.window)
    values = block.values[:, inner.views, inner.rows].copy(order="K")
    return replace(block, window=window, values=values, dead=block.dead[inner.rows])


def _join(
    window: Window, parts: tuple[Projections, ...], job: Job, dtype: np.dtype[np.floating]
) -> Projections:
    return next(_buffered(iter(parts), [window], job, dtype, sys.maxsize))


def _exchanged(
    run: Runner,
    blocks: Iterator[Held],
    sources: Sequence[Window],
    windows: Sequence[Window],
    join: Callable[[Window, tuple[Projections, ...]], Projections],
) -> Iterator[Held]:
    """Cut each block where it lies, and join the parts of a window where it is used."""
    overlaps = list(_overlaps(windows, sources))
    last_uses = {i: use for use, found in enumerate(overlaps) for i in found}
    numbered, held = enumerate(blocks), dict[int, Held]()
    for use, (window, found) in enumerate(zip(windows, overlaps, strict=True)):
        while found[-1] not in held:
            held.update([next(numbered)])
        parts = []
        for i in found:
            block, shared = (
                held.pop(i) if last_uses[i] == use else held[i],
                sources[i].shared(window),
            )
            parts.append(block if shared == sources[i] else run.step(_cut, block, shared))
        yield run.on_use(join, window, tuple(parts))


def recut(
    run: Runner,
    blocks: Iterator[Held],
    sources: Sequence[Window],
    windows: Sequence[Window],
    job: Job,
    dtype: np.dtype[np.floating],
    memory: int,
) -> Iterator[Held]:
    """Yield the projections of each of `windows`, from blocks whose windows are `sources`."""
    if run.keeps_results:
        return _exchanged(run, blocks, sources, windows, partial(_join, job=job, dtype=dtype))
    return _buffered(blocks, windows, job, dtype, memory)
