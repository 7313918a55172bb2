"""The HTML report of a reconstruction."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct.iterative.solver import Convergence
from spectralct.reports import pictures
from spectralct.reports.page import write_page
from spectralct.reports.plots import plot

_COLOURS = ["#e8e8e8", "#7fb2dd", "#e69f00", "#d55e00", "#000000", "#cc79a7"]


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
    runs: list[Convergence]  # of the iterative method
    facts: dict[str, object]
    settings: dict[str, object]
    description: str


def _outcome(runs: list[Convergence]) -> str:
    counts, short = sorted({len(x.falls) for x in runs}), sum(not x.converged for x in runs)
    if short:
        return f"It fell short of convergence in {short} of {len(runs)} parts."
    return f"It converged in {' to '.join(map(str, counts[:1] + counts[1:][-1:]))} iterations."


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
        fit=plot(
            [(np.arange(len(record.misfit)), record.misfit)],
            ("column", "χ²"),
            "χ² for each degree of freedom, in each column of that row.",
        ),
        convergence=plot(
            [(np.arange(len(x.falls)) + 1, np.array(x.falls)) for x in record.runs],
            ("iteration", "fall of the cost"),
            "The iterations stop once the last two fall by less than the dashed line, on average.",
            logarithmic=True,
        ),
        outcome=_outcome(record.runs),
    )
