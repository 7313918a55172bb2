"""The findings of all blocks of a scan, summed for its warnings and its report."""

import numpy as np

from spectralct._checks import Array
from spectralct.corrections.scan import CorrectedScan
from spectralct.diagnostics.bad_rays import BadRays
from spectralct.diagnostics.findings import Findings, shown_views
from spectralct.spectral.decomposition import Status


class Summary:
    def __init__(self, scan: CorrectedScan, treatment: str) -> None:
        views, columns = scan.geometry.views, scan.geometry.columns
        self.bad_rays = BadRays(scan, treatment)
        self.rays = np.zeros(len(Status), int)
        self.shown_status = np.zeros((views, columns), np.uint8)
        self._shown_views = shown_views(views, slice(0, views))
        self.sinogram = np.full((len(self._shown_views), columns, scan.bins), np.nan, "f4")
        self.frame = np.full((scan.rows, columns, scan.bins), np.nan, "f4")
        self.fit = np.zeros((2, scan.rows, columns), np.float32)
        self.edge_and_peak = np.zeros((2, 1))  # the maximum over all rows
        self.beyond_calibration = 0
        self.shadow: Array | None = None
        self.photons = np.inf
        self.blank: list[float] = []  # for each slice, the fraction of the field that lacks data

    def add(self, found: Findings) -> None:
        views, rows = found.reading.window.views, found.reading.window.rows
        self.bad_rays.add(found.reading)
        self.rays += found.rays
        self.photons = min(self.photons, found.photons)
        self.beyond_calibration += found.beyond_calibration
        if found.shown_status is not None and found.sinogram is not None:
            self.shown_status[views] = found.shown_status
            in_block = (self._shown_views >= views.start) & (self._shown_views < views.stop)
            self.sinogram[in_block] = found.sinogram
        if found.frame is not None:
            self.frame[rows] = found.frame
        if found.shadow is not None:
            self.shadow = found.shadow
        if found.fit is not None:
            self.fit[:, rows] += found.fit

    def add_truncation(self, edge_and_peak: Array | None) -> None:
        """Record the values [turn, 2, row] that `measure_truncation` found in some projections."""
        assert edge_and_peak is not None
        self.edge_and_peak = np.maximum(self.edge_and_peak, edge_and_peak.max(axis=(0, 2))[:, None])

    def share(self, status: Status) -> float:
        return float(self.rays[status] / self.rays.sum())
