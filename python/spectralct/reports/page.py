"""Self-contained HTML pages. All text is escaped, and figures are embedded."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from spectralct._checks import Array
from spectralct._version import __version__
from spectralct.tomography.geometry import Grid

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68em; margin: 2em auto; padding: 0 1em;
       color: #1c1c1c; background: #fff }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums;
        display: block; overflow-x: auto }
th, td { padding: .15em .7em; border-bottom: 1px solid #e2e2e2; text-align: right }
th:first-child, td:first-child, .text td, .text th { text-align: left }
figure { margin: 1.5em 0 } img { max-width: 100% } figcaption, footer { color: #555 }
pre { background: #f4f4f4; padding: .8em; white-space: pre-wrap; overflow-wrap: anywhere }
.warning { background: #fff3d6; border-left: 4px solid #d98e00; padding: .5em .8em }
footer { margin-top: 3em }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._title = title
        self._parts = [f"<h1>{escape(title)}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warnings(self, messages: Iterable[str]) -> None:
        self._parts += [f'<p class="warning">Warning: {escape(x)}</p>' for x in messages]

    def code(self, text: str) -> None:
        self._parts.append(f"<pre>{escape(text)}</pre>")

    def table(
        self, headings: Sequence[str], rows: Iterable[Sequence[object]], numeric: bool = True
    ) -> None:
        def line(cells: Sequence[object], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(str(x))}</{tag}>" for x in cells) + "</tr>"

        lines = [line(headings, "th"), *(line(row, "td") for row in rows)]
        opening = "<table>" if numeric else '<table class="text">'
        self._parts.append(opening + "\n".join(lines) + "</table>")

    def figure(self, figure: Figure, caption: str) -> None:
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=100, pil_kwargs={"compress_level": 3})
        self._parts.append(
            f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,'
            f'{base64.b64encode(png.getvalue()).decode()}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def write(self, path: Path) -> None:
        footer = (
            f"<footer>spectralct {__version__}: research software, not a medical device.</footer>"
        )
        path.write_text(
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{escape(self._title)}</title><style>{_STYLE}</style></head>\n<body>\n"
            + "\n".join([*self._parts, footer])
            + "\n</body></html>\n",
            encoding="utf-8",
            errors="replace",
        )


def panels(rows: int, columns: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    """A figure of that size in inches, and its axes row by row."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def plain(text: str) -> str:
    """For a label: matplotlib would set what stands between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def show_image(
    axes: Any, image: Array, grid: Grid, window: tuple[float, float], title: str
) -> None:
    half = grid.size * grid.pixel / 2
    axes.imshow(image, "gray", vmin=window[0], vmax=window[1], extent=(-half, half, -half, half))
    axes.set_title(plain(f"{title}\n[{window[0]:.4g}, {window[1]:.4g}]"), fontsize=10)
    axes.set_axis_off()
