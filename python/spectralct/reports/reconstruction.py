"""The HTML report of a reconstruction."""

import platform
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from spectralct._checks import Array
from spectralct._runtime import info
from spectralct.descriptions.scan import Scan
from spectralct.formats.text import read_text
from spectralct.pipeline.slices import Job, Outcome
from spectralct.pipeline.summary import Summary
from spectralct.reports.page import Page, panels, show_image
from spectralct.spectral.decomposition import Status
from spectralct.spectral.maps import Map
from spectralct.tomography.coverage import coverage

_COLOURS = ["#e8e8e8", "#7fb2dd", "#e69f00", "#d55e00", "#000000", "#cc79a7"]
_SOFT_TISSUE = (-150.0, 150.0)


def windows(definition: Map, image: Array) -> list[tuple[float, float]]:
    """Display ranges, the most useful first."""
    low, high = np.percentile(image, [0.5, 99.9]).tolist()
    whole = (low, max(high, low + 1e-6))
    if definition.unit == "HU" and not definition.is_noise:
        return [_SOFT_TISSUE, (-1000.0, max(round(high, -2), 500))]
    return {"zeff": [(5.0, max(high, 10))]}.get(definition.kind, [whole])


def _label(status: Status) -> str:
    return status.name.lower().replace("_", " ")


def _add_images(page: Page, job: Job, shown: Outcome, caption: str) -> None:
    views = [(x, window) for x in job.maps for window in windows(x, shown.images[x.name])]
    columns = min(len(views), 2 if len(views) <= 4 else 3)
    rows = -(-len(views) // columns)
    side = 5.2 if columns < 3 else 3.6
    figure, axes = panels(rows, columns, side * columns, (side + 0.6) * rows)
    for panel in axes:
        panel.set_axis_off()
    for panel, (definition, window) in zip(axes, views, strict=False):
        title = f"{definition.name} ({definition.unit})" if definition.unit else definition.name
        show_image(panel, shown.images[definition.name], job.grid, window, title)
    page.figure(figure, caption)

    def note(definition: Map) -> str:
        if definition.kind != "shu" or definition.is_noise:
            return ""
        if definition.energy is None:
            return "no single energy is equivalent"
        return f"equivalent to a monoenergetic image at {definition.energy:.1f} keV"

    rows_of_maps = [(x.name, x.title, x.unit, note(x)) for x in job.maps]
    page.table(["Map", "Meaning", "Unit", "Note"], rows_of_maps, numeric=False)


def _add_rays(page: Page, summary: Summary, shown: Outcome) -> None:
    page.table(
        ["Ray status", "Rays", "Share"],
        [(_label(x), summary.rays[x], f"{summary.shares[x]:.2%}") for x in Status],
    )
    fitted = shown.misfit is not None and bool(np.isfinite(shown.misfit).any())
    figure, axes = panels(1, 1 + fitted, 5.2 * (1 + fitted), 4)
    colours = ListedColormap(_COLOURS)
    axes[0].imshow(
        shown.status, colours, vmin=-0.5, vmax=5.5, aspect="auto", interpolation="nearest"
    )
    axes[0].set(xlabel="column", ylabel="view", title="Status of each ray")
    present = [
        Patch(color=_COLOURS[x], label=_label(x)) for x in Status if (shown.status == x).any()
    ]
    axes[0].legend(handles=present, loc="upper center", fontsize=8)
    if fitted:
        axes[1].plot(shown.misfit, linewidth=0.7)
        axes[1].axhline(1, color="black", linewidth=0.7)
        axes[1].set(xlabel="column", title="χ² for each degree of freedom", ylim=(0, None))
    page.figure(
        figure, "The rays of the slice shown above. Rays through air lie on the constraint."
    )
    if summary.misfits:
        page.text(
            f"Goodness of fit: χ² for each degree of freedom is {np.mean(summary.misfits):.3g} on "
            f"average and {max(summary.misfits):.3g} in the worst slice. A model that explains all "
            "but the noise gives about 1."
        )


def _scan_facts(scan: Scan, job: Job) -> dict[str, object]:
    geometry, views = job.geometry, coverage(job.geometry.angles)
    repeats = geometry.views - len(np.unique(views.positions))
    estimated = " (estimated)" * (scan.description.geometry.offset == "auto")
    return {
        "slices, views, columns, bins": ", ".join(
            map(str, (scan.readings.slices, geometry.views, geometry.columns, scan.readings.bins))
        ),
        "arc": f"{np.degrees(views.arc):.1f}°" + ", with Parker's weights" * views.short,
        **({"repeated views": f"{repeats}, averaged with their twins"} if repeats else {}),
        "offset": f"{geometry.offset:g} columns{estimated}",
        "field of view": f"{geometry.field_of_view:.1f} mm",
        "slice spacing": f"{scan.slice_spacing:.4g} mm",
    }


def write_report(
    path: Path,
    scan: Scan,
    job: Job,
    summary: Summary,
    settings: Mapping[str, object],
    warnings: list[str],
) -> None:
    page = Page(f"Reconstruction of {scan.title}")
    page.warnings(warnings)
    page.heading("Images")
    width = job.grid.size * job.grid.pixel
    caption = (
        f"Slice {scan.middle + 1} of {scan.readings.slices}, {width:.4g} mm wide, with each window."
    )
    _add_images(page, job, summary.shown, caption)
    page.heading("Rays")
    _add_rays(page, summary, summary.shown)
    page.heading("Scan")
    page.table(["Property", "Value"], _scan_facts(scan, job).items(), numeric=False)
    page.heading("To repeat this run")
    software = {**info(), "python": platform.python_version(), "numpy": np.__version__}
    page.table(["Setting", "Value"], [*settings.items(), *software.items()], numeric=False)
    page.code(read_text(scan.path))
    page.write(path)
