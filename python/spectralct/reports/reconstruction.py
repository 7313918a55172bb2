"""The HTML report of a reconstruction."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct.reports import pictures
from spectralct.reports.page import write_page

_COLOURS = ["#e8e8e8", "#7fb2dd", "#e69f00", "#d55e00", "#000000", "#cc79a7"]
_PLOT = (360, 280)  # as the template draws its axes


@dataclass(frozen=True, eq=False)
class ShownMap:
    name: str
    title: str
    unit: str
    note: str
    image: Array
    windows: list[tuple[float, float]]


@dataclass(frozen=True, eq=False)
class ReconstructionRecord:
    title: str
    warnings: list[str]
    caption: str  # of the images
    maps: list[ShownMap]
    rays: dict[str, int]  # by the name of each status, in the order of their values
    status: Array  # [view, column], of the middle detector row
    misfit: Array  # [column]: its chi squared for each degree of freedom, or NaN
    misfits: list[float]  # the mean of that in each row
    facts: dict[str, object]
    settings: dict[str, object]
    description: str


def _curve(values: Array) -> dict[str, object] | None:
    columns = np.flatnonzero(np.isfinite(values))
    if not columns.size:
        return None
    top = float(f"{max(1.1 * values[columns].max(), 2):.2g}")
    x, y = _PLOT[0] * (columns + 0.5) / len(values), _PLOT[1] * (1 - values[columns] / top)
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True))
    return {"points": points, "top": f"{top:g}", "one": round(_PLOT[1] * (1 - 1 / top), 1)}


def write_report(path: Path, record: ReconstructionRecord) -> None:
    total = sum(record.rays.values())
    write_page(
        path,
        "reconstruction.html",
        f"Reconstruction of {record.title}",
        record.warnings,
        record=record,
        pictures=[
            (pictures.grey(x.image, (low, high)), f"{x.name}, {low:.4g} to {high:.4g} {x.unit}")
            for x in record.maps
            for low, high in x.windows
        ],
        maps=[(x.name, x.title, x.unit, x.note) for x in record.maps],
        rays=[(name, count, f"{count / total:.2%}") for name, count in record.rays.items()],
        status=pictures.coloured(record.status, _COLOURS),
        key=[(x, _COLOURS[i]) for i, x in enumerate(record.rays) if (record.status == i).any()],
        curve=_curve(record.misfit),
    )
