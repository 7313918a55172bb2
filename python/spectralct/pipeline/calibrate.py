"""From a calibration scan's description to a calibration file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, collecting_warnings, listing, warn
from spectralct._progress import progress_bar
from spectralct.calibration.cupping import (
    CuppingCalibration,
    find_phantom,
    fit_cupping,
    power_images,
)
from spectralct.calibration.files import calibration_bytes
from spectralct.calibration.slab_fit import fit_slabs
from spectralct.calibration.slabs import SlabCalibration
from spectralct.corrections.truncation import is_truncated
from spectralct.descriptions.scan import Scan, read_scan
from spectralct.descriptions.slabs import read_slabs
from spectralct.formats.atomic import staged
from spectralct.formats.text import read_text
from spectralct.pipeline.opening import OpenScan
from spectralct.pipeline.options import PathLike
from spectralct.reports.slabs import SlabRecord, write_slab_report
from spectralct.tomography.geometry import field_grid


def _file(out: PathLike) -> Path:
    if Path(out).is_dir():
        raise InputError(f"{out} is a folder, but a calibration is written to a file")
    return Path(out)


def report_path(out: PathLike) -> Path:
    return Path(out).with_name(f"{Path(out).stem}-report.html")


def _bad_elements(scan: Scan, calibration: SlabCalibration, most: int = 20) -> str:
    rows = [
        f"row {row}, " * (len(calibration.bad) > 1)
        + f"columns {listing(scan.stored_columns(bad), most)}"
        for row, bad in enumerate(calibration.bad)
        if bad.any()
    ]
    return "; ".join(rows[:most]) + "; and more" * (len(rows) > most) or "none"


def calibrate_cupping(
    scan: PathLike, out: PathLike, *, threads: int | None = None
) -> CuppingCalibration:
    """Fit the cupping correction to the middle slice of a scan of a solid, one-material phantom."""
    target, source = _file(out), read_scan(scan)
    if source.data.bins > 1:
        raise InputError(
            f"a cupping calibration is for one channel, but {scan} has {source.data.bins} bins"
        )
    opened = OpenScan(source, [], None)
    geometry, sinogram = opened.geometry, opened.middle_sinogram()
    if is_truncated(sinogram, geometry):
        raise InputError("the calibration phantom is wider than the field of view")
    grid = field_grid(geometry, min(max(geometry.columns, 128), 512))
    images, largest = power_images(sinogram, geometry, grid, "hann", threads)
    field = np.hypot(*grid.coordinates()) < 0.49 * geometry.field_of_view
    calibration = fit_cupping(images, largest, *find_phantom(images[1], field))
    with staged(target.parent) as staging:
        (staging / target.name).write_bytes(calibration_bytes(calibration))
    return calibration


def calibrate_slabs(slabs: PathLike, out: PathLike, *, progress: bool = False) -> SlabCalibration:
    """Fit each detector element's response to slabs. A report is written beside `out`."""
    target = _file(out)
    with collecting_warnings() as warnings:
        scan, materials, thicknesses, readings = read_slabs(slabs)
        count = scan.data.rows
        with staged(target.parent) as staging, progress_bar(count, progress) as begin:

            def rows() -> Iterator[int]:
                for row in range(count):
                    begin(f"detector row {row + 1} of {count}")
                    yield row

            def read_row(row: int) -> Array:
                counts = scan.data.read(slice(row, row + 1))[:, 0].astype(float)
                return np.where(scan.data.dead[:, None], np.nan, counts)

            calibration, diagnostics = fit_slabs(
                read_row,
                rows(),
                scan.middle.start,
                materials,
                thicknesses,
                scan.geometry.fan_angles,
                readings,
            )
            if calibration.bad.any():
                warn(
                    "bad elements, which scans will interpolate over: "
                    f"{_bad_elements(scan, calibration)}"
                )
            if (typical := np.nanmedian(calibration.error_hu)) > 20:
                warn(
                    f"the fit misses a left-out slab by typically {typical:.0f} HU: check the "
                    "thicknesses and their order, or add slabs or readings"
                )
            (staging / target.name).write_bytes(calibration_bytes(calibration))
            bad, text = _bad_elements(scan, calibration, 1000), read_text(scan.path)
            record = SlabRecord(scan.title, warnings, calibration, diagnostics, bad, text)
            write_slab_report(staging / report_path(out).name, record)
    return calibration
