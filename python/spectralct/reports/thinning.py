"""Subsample a volume, slice by slice, so that it fits in a report."""

import math
from collections.abc import Sequence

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
        self._kept = z.kept(slice_stride), y.kept(pixel_stride), x.kept(pixel_stride)
        self.slices = self._kept[0]
        self._seen = [0] * channels
        self.levels = np.zeros(
            (self.axes[0].count, channels, *(a.count for a in self.axes[1:])), "<u2"
        )
        self.ranges = np.zeros((*self.levels.shape[:2], 2))
        """[slice, channel, 2]: the value of level zero, and the increase for each level."""

    def append(self, channel: int, volume: Array | Sequence[Array | None]) -> None:
        """Add a channel's next slices. Those that are not among `slices` may be None."""
        slices, rows, columns = self._kept
        for index, image in enumerate(volume, start=self._seen[channel]):
            if index in slices:
                assert image is not None
                values = image[rows.start :: rows.step, columns.start :: columns.step]
                low = float(values.min())
                step = float(np.ptp(values)) / LEVELS or 1.0
                entry = slices.index(index), channel
                self.ranges[entry] = low, step
                self.levels[entry] = np.rint((values - low) / step).clip(0, LEVELS)
        self._seen[channel] += len(volume)
