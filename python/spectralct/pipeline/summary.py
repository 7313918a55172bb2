"""What the slices of a reconstruction add up to, and the warnings that follow."""

import numpy as np

from spectralct._checks import Array
from spectralct._errors import warn
from spectralct.descriptions.scan import Scan
from spectralct.pipeline.slices import Outcome
from spectralct.spectral.decomposition import Status

WORST_FIT = 2.0  # chi squared for each degree of freedom


def listing(numbers: list[int], most: int = 20) -> str:
    rest = f" and {len(numbers) - most} more" if len(numbers) > most else ""
    return ", ".join(map(str, numbers[:most])) + rest


class Summary:
    shown: Outcome  # of the middle slice

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self.rays = np.zeros(len(Status), int)
        self.dead = np.zeros(scan.readings.columns, bool)
        self.misfits: list[float] = []  # for each slice
        self._truncated, self._invalid, self._beyond = False, 0, 0.0

    def add(self, index: int, outcome: Outcome) -> None:
        if index == self._scan.middle:
            self.shown = outcome
        self.rays += np.bincount(outcome.status.ravel(), minlength=len(Status))
        self._invalid += int((outcome.status[:, ~outcome.dead] == Status.INVALID).sum())
        self.dead |= outcome.dead
        self._truncated |= outcome.truncated
        self._beyond = max(self._beyond, outcome.beyond_calibration)
        if outcome.misfit is not None and np.isfinite(outcome.misfit).any():
            self.misfits.append(float(np.nanmean(outcome.misfit)))

    @property
    def shares(self) -> Array:
        return np.asarray(self.rays / self.rays.sum())

    def give_warnings(self) -> None:
        shares = self.shares
        if self._truncated:
            warn(
                "the object is wider than the field of view: it reaches the detector's edge. "
                "The images are truncated, with a bright rim and biased values"
            )
        if max(self.misfits, default=0) > WORST_FIT:
            warn(
                f"the model does not fit the counts: chi squared is {max(self.misfits):.3g} times "
                "what noise explains, so CT numbers may be biased. Check the spectrum, thresholds, "
                "air scan, basis, order of the bins, and whether the counts are cumulative"
            )
        if shares[Status.STARVED] > 0.01:
            warn(
                f"{shares[Status.STARVED]:.1%} of the rays are starved (no counts in some bin): "
                "expect streaks and bias"
            )
        if shares[Status.NOT_CONVERGED] > 0.001:
            warn(
                f"{shares[Status.NOT_CONVERGED]:.1%} of the rays did not converge and were "
                "interpolated: the counts may be too few for this many materials"
            )
        if shares[Status.OUT_OF_RANGE] > 0.1 or self._beyond > 0.01:
            warn(
                f"{max(shares[Status.OUT_OF_RANGE], self._beyond):.0%} of the rays lie outside the "
                "range of the calibration, where it is extrapolated"
            )
        if self.dead.any():
            columns = listing(self._scan.stored_columns(self.dead))
            warn(f"dead columns were filled from their neighbours: {columns}")
        if self._invalid:
            warn(f"{self._invalid} rays are not finite, and were filled from their neighbours")
