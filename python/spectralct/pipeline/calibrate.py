"""From a calibration scan's description to a calibration file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spectralct._errors import InputError, collecting_warnings, warn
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
from spectralct.descriptions.scan import open_scan
from spectralct.descriptions.slabs import open_slabs
from spectralct.formats.atomic import staged
from spectralct.pipeline.loading import Loader
from spectralct.pipeline.options import PathLike, field_grid
from spectralct.reports.slabs import bad_elements, write_slab_report


def _file(out: PathLike) -> Path:
    if Path(out).is_dir():
        raise InputError(f"{out} is a folder, but a calibration is written to a file")
    return Path(out)


def report_path(out: PathLike) -> Path:
    return Path(out).with_name(f"{Path(out).stem}-report.html")


def calibrate_cupping(
    scan: PathLike, out: PathLike, *, threads: int | None = None
) -> CuppingCalibration:
    """Fit the cupping correction to the middle slice of a scan of a solid, one-material phantom."""
    target, opened = _file(out), open_scan(scan)
    if opened.readings.bins > 1:
        raise InputError(
            f"a cupping calibration is for one channel, but {scan} has {opened.readings.bins} bins"
        )
    loader = Loader(opened)
    geometry, data = loader.geometry, loader.load(opened.middle)
    sinogram, _ = data.line_integrals(data.dead_columns())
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
        scan, materials, thicknesses, readings = open_slabs(slabs)
        count = scan.readings.slices
        with staged(target.parent) as staging, progress_bar(count, progress) as begin:

            def rows() -> Iterator[int]:
                for row in range(count):
                    begin(f"detector row {row + 1} of {count}")
                    yield row

            calibration, diagnostics = fit_slabs(
                lambda row: np.where(
                    scan.readings.dead[:, None], np.nan, scan.readings.read(row).astype(float)
                ),
                rows(),
                scan.middle,
                materials,
                thicknesses,
                scan.geometry.fan_angles,
                readings,
            )
            if calibration.bad.any():
                warn(
                    "bad elements, which scans will interpolate over: "
                    f"{bad_elements(scan, calibration)}"
                )
            if (typical := np.nanmedian(calibration.error_hu)) > 20:
                warn(
                    f"the fit misses a left-out slab by typically {typical:.0f} HU: check the "
                    "thicknesses and their order, or add slabs or readings"
                )
            (staging / target.name).write_bytes(calibration_bytes(calibration))
            write_slab_report(
                staging / report_path(out).name, scan, calibration, diagnostics, warnings
            )
    return calibration
