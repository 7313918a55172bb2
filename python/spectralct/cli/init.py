"""The flags of `spectralct init`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from typer import Argument, Option

from spectralct._checks import positive
from spectralct.cli.lists import layers, parsed

Length = Annotated[float | None, Option(metavar="MM")]


def _shape(parts: list[str]) -> list[int]:
    rows, columns = (int(positive(int(x), "a size")) for x in "x".join(parts).split("x"))
    return [rows, columns]


def init(
    source: Annotated[Path, Argument(metavar="FOLDER_OR_FILE", help="Frames, HDF5 or settings.")],
    out: Annotated[Path, Option(metavar="SCAN.toml", help="The description to write.")],
    pitch: Length = None,
    source_to_isocenter: Length = None,
    source_to_detector: Length = None,
    beam: Annotated[str | None, Option(metavar="NAME", help="fan, cone or parallel.")] = None,
    angle_step: Annotated[float | None, Option(metavar="DEG", help="Between views.")] = None,
    shape: Annotated[str | None, Option(metavar="ROWS,COLUMNS", help="Of a raw frame.")] = None,
    dtype: Annotated[str | None, Option(metavar="TYPE", help="Of it, such as '<u2'.")] = None,
    kvp: Annotated[float | None, Option(metavar="KV", help="The tube's voltage.")] = None,
    filters: Annotated[str | None, Option(metavar="LIST", help="In mm: Al=2,Cu=0.1.")] = None,
    sensor: Annotated[str | None, Option(metavar="NAME", help="CdTe, CZT or silicon.")] = None,
    thresholds: Annotated[str | None, Option(metavar="LIST", help="In keV.")] = None,
) -> None:
    """Look at a scanner's files, and write a description with its guesses and gaps marked."""
    from spectralct.drafting.folders import Layout
    from spectralct.drafting.init import init as write_draft

    numbers = {
        "geometry.pitch": pitch,
        "geometry.source_to_isocenter": source_to_isocenter,
        "geometry.source_to_detector": source_to_detector,
    }
    stated = {key: None if x is None else positive(x, key) for key, x in numbers.items()} | {
        "geometry.beam": beam,
        "geometry.angle_step_deg": angle_step,
        "model.tube": None if kvp is None else {"kvp": positive(kvp, "kvp")},
        "model.filters": parsed("filters", filters, "Al=2,Cu=0.1", layers),
        "model.sensor": sensor,
        "model.thresholds": parsed("thresholds", thresholds, "20,50", lambda x: [*map(float, x)]),
    }
    layout = Layout(
        parsed("shape", shape, "64,160", _shape),
        parsed("dtype", dtype, "'<u2'", lambda x: np.dtype(x[0]).str),
    )
    given = {key: value for key, value in stated.items() if value is not None}
    for note in write_draft(source, out, given, layout):
        typer.echo(note)
    typer.echo(f"wrote {out}")
