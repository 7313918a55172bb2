"""Pile-up: pulses that arrive within the dead time are counted once, at their summed energy."""

from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array, positive
from spectralct._errors import InputError

CELL = 4.0  # keV; sums of pulses are smooth, so a coarse spectrum serves for them
_CELLS = 128  # in the transform
_DAMPING = 0.1  # a cell; keeps sums beyond the last cell from wrapping round


@dataclass(frozen=True)
class Pileup:
    """`dead_time` is a fraction of a reading. In a paralysable counter every pulse restarts it."""

    dead_time: float
    paralysable: bool

    def __post_init__(self) -> None:
        positive(self.dead_time, "the dead time")

    @classmethod
    def from_loss(cls, loss: float, pulses: float, paralysable: bool) -> "Pileup":
        """The counter that loses the share `loss` of a reading of `pulses`."""
        if not 0 < loss < 1:
            raise InputError(f"the count loss must lie between 0 and 1, not {loss}")
        load = -np.log1p(-loss) if paralysable else loss / (1 - loss)
        return cls(float(load / pulses), paralysable)

    def apply(self, counts: Array, spectrum: Array, thresholds: Array) -> Array:
        """The expected counts [..., bin] that are recorded in place of the true `counts`.

        `spectrum` [..., cell] holds the same pulses in the cells of `cell_thresholds`.
        `thresholds` [..., bin] broadcasts against the counts.
        """
        pulses = np.maximum(counts.sum(axis=-1, keepdims=True), 1e-300)
        load = pulses * self.dead_time
        alone = np.exp(-load)  # the chance that a count is one pulse
        recorded = pulses * alone if self.paralysable else pulses / (1 + load)

        # The spectrum of a count is a power series in the pulses' own.
        cells = np.arange(_CELLS)
        shares = spectrum / pulses * np.exp(-_DAMPING * cells[: spectrum.shape[-1]])
        one = np.fft.rfft(shares, _CELLS)
        if self.paralysable:  # a geometric number of pulses
            several = alone * one / (1 - (1 - alone) * one) - alone * one
        else:  # the first, and a Poisson number more
            several = one * np.exp(load * (one - 1)) - alone * one
        summed = np.fft.irfft(several, _CELLS) * np.exp(_DAMPING * cells)
        below = np.cumsum(summed, axis=-1)  # up to the upper edge of each cell

        position = np.broadcast_to(np.clip(thresholds / CELL - 0.5, 0, _CELLS - 2), counts.shape)
        cell, share = position.astype(int), position % 1
        under = (1 - share) * np.take_along_axis(below, cell, -1)
        under += share * np.take_along_axis(below, cell + 1, -1)
        under[..., 0] = 0
        piled = np.maximum(np.diff(under, axis=-1, append=1 - alone), 0)
        return recorded * (alone * counts / pulses + piled)


def cell_thresholds(highest: float) -> Array:
    """The lower edges of the cells, which are centred on multiples of CELL, up to `highest` keV."""
    count = int(highest / CELL) + 2
    if count > _CELLS // 2:
        raise InputError(f"pile-up is modelled for pulses up to {(_CELLS // 2 - 2) * CELL:g} keV")
    return np.maximum((np.arange(count) - 0.5) * CELL, 0)
