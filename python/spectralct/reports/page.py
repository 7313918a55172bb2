"""Self-contained HTML pages, from the files in templates/. All text is escaped."""

import base64
import functools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from spectralct._version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("spectralct.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters["base64"] = lambda data: base64.b64encode(data).decode()
    return templates


def write_page(
    path: Path, template: str, title: str, warnings: Sequence[str], **values: object
) -> None:
    page = _templates().get_template(template)
    html = page.render(title=title, warnings=warnings, version=__version__, **values)
    path.write_text(html, encoding="utf-8", errors="replace")


class Page:
    """A plain run of the parts in parts.html."""

    def __init__(self, title: str, warnings: Sequence[str] = ()) -> None:
        self._title, self._warnings = title, warnings
        self._content: list[tuple[str, tuple[object, ...]]] = []

    def _add(self, kind: str, *values: object) -> None:
        self._content.append((kind, values))

    def heading(self, text: str) -> None:
        self._add("heading", text)

    def text(self, text: str) -> None:
        self._add("text", text)

    def code(self, text: str) -> None:
        self._add("code", text)

    def table(
        self, headings: Sequence[str], rows: Iterable[Sequence[object]], numeric: bool = True
    ) -> None:
        self._add("table", headings, list(rows), numeric)

    def figure(self, figure: "Figure", caption: str) -> None:
        from spectralct.reports.charts import png_of

        self._add("figure", png_of(figure), caption)

    def write(self, path: Path) -> None:
        write_page(path, "page.html", self._title, self._warnings, content=self._content)
