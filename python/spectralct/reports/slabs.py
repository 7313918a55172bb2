"""The HTML report of a slab calibration."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct.calibration.slab_fit import Diagnostics
from spectralct.calibration.slabs import SlabCalibration
from spectralct.reports.charts import panels, plain
from spectralct.reports.page import Page


@dataclass(frozen=True, eq=False)
class SlabRecord:
    title: str
    warnings: list[str]
    calibration: SlabCalibration
    diagnostics: Diagnostics
    middle: int  # the row of the diagnostics
    bad_elements: str
    description: str


def error_summary(calibration: SlabCalibration) -> str:
    def spread(errors: Array, unit: str) -> str:
        return f"{np.nanmedian(errors):.2g} {unit} (worst {np.nanmax(errors):.2g})"

    paths = zip(calibration.materials, calibration.error_mm.T, strict=True)
    parts = [spread(errors, f"mm of {material.name}") for material, errors in paths]
    parts.append(spread(calibration.error_hu, "HU"))
    return f"Leave-one-slab-out error, median: {', '.join(parts)}."


def _add_plots(
    page: Page, calibration: SlabCalibration, diagnostics: Diagnostics, bad: Array
) -> None:
    names = [plain(x.name) for x in calibration.materials]
    figure, axes = panels(2, 2, 10.4, 7.5)
    depth = calibration.thicknesses @ calibration.scale
    good = np.flatnonzero(~bad)
    column = good[len(good) // 2]
    axes[0].semilogy(depth, np.maximum(diagnostics.counts[:, column], 1e-3), ".")
    axes[0].legend([f"bin {i}" for i in range(diagnostics.counts.shape[2])], fontsize=8, ncols=2)
    axes[0].set(xlabel="typical attenuation of the slab", ylabel="counts", title=f"Column {column}")
    shown = np.isfinite(calibration.error_hu)
    dots = axes[1].scatter(
        *calibration.thicknesses[shown, :2].T,
        c=np.maximum(calibration.error_hu[shown], 1e-3),
        norm="log",
        s=70,
    )
    figure.colorbar(dots, label="HU")
    axes[1].set(
        xlabel=f"{names[0]} (mm)", ylabel=f"{names[1]} (mm)", title="Error with each slab left out"
    )
    errors = np.median(np.abs(diagnostics.error_mm), axis=0)
    axes[2].plot(good, errors[good], linewidth=0.7)
    axes[2].legend(names)
    axes[2].set(
        xlabel="column", ylabel="mm", title="Median error of a left-out slab", ylim=(0, None)
    )
    axes[3].semilogy(np.maximum(diagnostics.misfit, 1e-3), linewidth=0.7)
    for failed in np.flatnonzero(bad):
        axes[3].axvline(failed, color="#d55e00", linewidth=0.7)
    axes[3].set(xlabel="column", title="Residual over noise; bad elements in red")
    page.figure(figure, "The fit. Plots against the column are of the middle detector row.")


def write_slab_report(path: Path, record: SlabRecord) -> None:
    page, calibration = (
        Page(f"Slab calibration of {record.title}", record.warnings),
        record.calibration,
    )
    rows, columns, bins, terms = calibration.coefficients.shape
    page.text(
        f"{rows} × {columns} elements with {bins} bins, each fitted with {terms} terms to "
        f"{len(calibration.thicknesses)} slabs. {error_summary(calibration)} "
        f"Bad elements: {record.bad_elements}."
    )
    _add_plots(page, calibration, record.diagnostics, calibration.bad[record.middle])
    page.heading("Leave-one-slab-out errors")
    page.text(
        "Each slab is decomposed with a fit that has not seen it. Errors are RMS over the good "
        "elements; HU is the error of the CT number averaged through the slab, so thin slabs score "
        "high. Slabs at the corners of the range are extrapolated, and overstate the error."
    )
    names = [x.name for x in calibration.materials]
    page.table(
        [*(f"{x} (mm)" for x in names), *(f"Error, {x} (mm)" for x in names), "Error (HU)"],
        [
            [
                *(f"{x:g}" for x in slab),
                *(f"{x:.3f}" for x in mm),
                f"{hu:.2f}" if np.isfinite(hu) else "–",
            ]
            for slab, mm, hu in zip(
                calibration.thicknesses, calibration.error_mm, calibration.error_hu, strict=True
            )
        ],
    )
    page.heading("Description")
    page.code(record.description)
    page.write(path)
