"""Subsample a volume, slice by slice, so that it fits in a report."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from spectralct._checks import Array
from spectralct.tomography.axis import Axis

# The viewer holds at most this many 16-bit values, which take 21 MB in base64.
MAX_VALUES = 8_000_000
LEVELS = 65535  # the largest 16-bit value
# Slices are skipped before pixels are, until only this many slices remain or their spacing is this
# many times the pixel size. The values are empirical, and keep the side views usable.
MIN_SLICES = 8
MAX_SPACING_RATIO = 4


def _kept_voxels(kept: tuple[range, range, range], volume: Array, first: int) -> Array:
    """Subsample `[..., slice, row, column]`, whose slices are the volume's from `first` on."""
    slices, rows, columns = kept
    indices = [i for i in range(volume.shape[-3]) if first + i in slices]
    thinned = volume[..., rows.start :: rows.step, columns.start :: columns.step]
    return thinned.take(indices, axis=-3)


class Thinned:
    """A volume reduced by skipping voxels, since averaging them would understate the noise."""

    def __init__(self, axes: Sequence[Axis], channels: int) -> None:
        """`axes` are z, y and x."""
        z, y, x = axes
        slice_stride = pixel_stride = 1

        def kept_values() -> int:
            strides = (slice_stride, pixel_stride, pixel_stride)
            return channels * math.prod(len(a.kept(s)) for a, s in zip(axes, strides, strict=True))

        while kept_values() > MAX_VALUES:
            are_close = abs(z.step) * slice_stride < MAX_SPACING_RATIO * abs(x.step) * pixel_stride
            if len(z.kept(slice_stride)) > MIN_SLICES and are_close:
                slice_stride += 1
            else:
                pixel_stride += 1
        self.strides = slice_stride, pixel_stride
        self.axes = z.thinned(slice_stride), y.thinned(pixel_stride), x.thinned(pixel_stride)
        kept = z.kept(slice_stride), y.kept(pixel_stride), x.kept(pixel_stride)
        self.subsample = partial(_kept_voxels, kept)  # small enough to be sent to a worker
        self._stored = [0] * channels
        self.levels = np.zeros(
            (self.axes[0].count, channels, *(a.count for a in self.axes[1:])), "<u2"
        )
        self.ranges = np.zeros((*self.levels.shape[:2], 2))
        """[slice, channel, 2]: the value of level zero, and the increase for each level."""

    def append(self, channel: int, kept: Array) -> None:
        """Add a channel's next slices [slice, row, column], as `subsample` returns them."""
        for index, values in enumerate(kept, start=self._stored[channel]):
            low = float(values.min())
            step = float(np.ptp(values)) / LEVELS or 1.0
            self.ranges[index, channel] = low, step
            self.levels[index, channel] = np.rint((values - low) / step).clip(0, LEVELS)
        self._stored[channel] += len(kept)
