"""Tables of numbers as people and spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.formats.failures import reading
from spectralct.formats.text import LARGEST_TEXT, file_size, read_text

MOST_LINES = 1 << 21

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Not a spreadsheet's error value, such as #N/A or #DIV/0!.
COMMENT = re.compile(r"\s*(%|//|#(?!(N/?[AVDB]|[^\s,;]+[!?]|#+)[\s,;|]+[\d.+-]))")
_INDEX = re.compile(
    r"(?i)(view|slab|stack|frame|projection|image|index|idx|id|no|nr|number|#)"
    r"([ _](no|nr|number|index|#))?\.?"
)


@dataclass(frozen=True, eq=False)
class Table:
    values: Array  # [row, column]
    headings: list[str]  # one a column, with any row of units; empty if the file has none
    preamble: str  # all text above the numbers


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    @property
    def numbers(self) -> int:
        return sum(_NUMBER.fullmatch(cell) is not None for cell in self.cells)

    @property
    def numeric(self) -> bool:
        return self.numbers == len(self.cells)


def split_lines(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    for number, line in lines:
        text = " ".join(line.split()) if delimiter == " " else line
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [text]
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
    return rows


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    return _without_notes(split_lines(lines, delimiter), delimiter)


def _without_notes(rows: list[Row], delimiter: str) -> list[Row]:
    """Drop the columns that hold only words or nothing beside the numbers."""
    data = [row.cells for row in rows if row.numbers > 1]
    if not data and delimiter != " ":
        lone = [row.cells for row in rows if _NUMBER.fullmatch(row.cells[0])]
        # The same word in every row is a unit or a fault, and no note.
        data = lone if len({tuple(cells[1:]) for cells in lone}) > 1 else []
    idle = {i for cells in data for i in range(len(cells))}
    idle -= {i for cells in data for i, cell in enumerate(cells) if re.match(r"[+-]?[.,]?\d", cell)}
    if not idle:
        return rows
    kept = [Row(x.line, [cell for i, cell in enumerate(x.cells) if i not in idle]) for x in rows]
    return [row for row in kept if row.cells]


def numbers_in(rows: list[Row], path: Path) -> Array:
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas = [entry for entry in cells if "," in entry[1]]
    grouped_points = any("." in cell and _GROUPED.fullmatch(cell) for _, cell in cells)
    if commas and (grouped_points or all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        raise InputError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} may be a decimal mark or "
            "a thousands separator; save the numbers with one decimal mark and no separators"
        )
    values = np.array(
        [float(cell.lower().replace(",", ".").replace("d", "e")) for _, cell in cells]
    )
    if not np.isfinite(values).all():
        line, cell = cells[np.isfinite(values).argmin()]
        raise InputError(f"{path}, line {line}: {cell} is too large")
    return values.reshape(len(rows), -1)


def refusal(row: Row, width: int, path: Path) -> InputError:
    text = next((cell for cell in row.cells if not _NUMBER.fullmatch(cell)), None)
    if text is None:
        problem = f"has {len(row.cells)} values where other rows have {width}"
    else:
        problem = f"has {text[:40]!r} where a number should be" if text else "has an empty cell"
    return InputError(f"{path}, line {row.line} {problem}")


def headings_of(above: list[Row], width: int) -> list[str]:
    """The last row of the table's width, joined to the one before it if it holds only units."""
    rows = [row.cells for row in above if len(row.cells) == width]
    units = re.compile(r"[(\[].*[)\]]|[mcuµ]?m|[km]?ev|-?", re.IGNORECASE)
    if len(rows) > 1 and all(units.fullmatch(cell) for cell in rows[-1]):
        return [f"{name} {unit}".strip(" -") for name, unit in zip(*rows[-2:], strict=True)]
    return rows[-1] if rows else []


def _workbook_text(path: Path) -> str:
    """Its one sheet with numbers, as lines of tab-separated cells."""
    from python_calamine import CalamineWorkbook

    if file_size(path) > LARGEST_TEXT:
        raise InputError(f"{path} is past the limit of {LARGEST_TEXT >> 20} MiB for a table")
    with reading(path), path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
        sheets = {x: book.get_sheet_by_name(x).to_python() for x in book.sheet_names}
    used = [
        x for x, rows in sheets.items() if any(type(c) in (int, float) for r in rows for c in r)
    ]
    if len(used) > 1:
        raise InputError(f"{path} has numbers on several sheets ({', '.join(used)}): keep one")
    rows = sheets[used[0]] if used else [row for rows in sheets.values() for row in rows]
    return "\n".join("\t".join(" ".join(str(cell).split()) for cell in row) for row in rows)


def without_index(table: Table) -> Table:
    """Without a first column that is headed as a count of the rows, and is one."""
    values, headings = table.values, table.headings
    if len(headings) > 1 and _INDEX.fullmatch(headings[0]) and (np.diff(values[:, 0]) == 1).all():
        return Table(values[:, 1:], headings[1:], table.preamble)
    return table


def _is_lone_column(rows: list[Row]) -> bool:
    """Whether the commas that split these rows are decimal marks, as in 0 / 0,5 / 1 / 1,5."""
    numeric = [row.cells for row in rows if row.numeric]
    words = [row.cells for row in rows if not row.numbers]
    return (
        {len(x) for x in numeric} == {1, 2}
        and all(len(x) == 1 for x in words)
        and all(re.fullmatch(r"[+-]?\d+(,\d+)?", ",".join(x)) for x in numeric)
        and sum(len(x) == 2 for x in numeric[-2:] + numeric[:2]) < 4
        and int(numeric[0][0]) not in (len(numeric) - 1, len(numeric) - 2)  # XCIST's row count
        and sum(len(x) == 1 for x in numeric) > 1
    )


def _fit(rows: list[Row]) -> tuple[int, int]:
    """How well a delimiter parts them: the numbers in whole rows, and then in any."""
    return sum(x.numbers for x in rows if x.numeric), sum(x.numbers for x in rows)


def numbered_lines(path: Path, most: int = MOST_LINES) -> list[tuple[int, str]]:
    """Of a text file, or of a workbook with tabs between its cells."""
    text = _workbook_text(path) if path.suffix.lower() == ".xlsx" else read_text(path)
    if (count := text.count("\n")) > most:
        raise InputError(f"{path} has {count} lines, past the limit of {most} for such a table")
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u200b", "")
    return list(enumerate(text.split("\n"), start=1))


def read_table(path: Path, most_lines: int = MOST_LINES) -> Table:
    everything = numbered_lines(path, most_lines)
    lines = [(i, x) for i, x in everything if x.strip() and not COMMENT.match(x)]
    delimiter = max("\t;,| ", key=lambda d: _fit(_split(lines[-200:], d)))
    rows = _split(lines, delimiter)
    if delimiter == "," and _is_lone_column(rows):
        rows = _split(lines, delimiter := ";")
    widths = Counter(len(row.cells) for row in rows if row.numeric)
    if not widths:
        if partly := [row for row in rows if row.numbers]:
            raise refusal(partly[-1], 0, path)
        raise InputError(f"{path} holds no rows of numbers")
    width = max(widths, key=lambda size: (widths[size], size))
    first = next(i for i, row in enumerate(rows) if row.numeric and len(row.cells) == width)
    above, body = rows[:first], rows[first:]

    if width == 2 and above and len(above[-1].cells) == 1 and above[-1].cells[0].isdecimal():
        # XCIST: the number of rows, the rows, and perhaps the anode angle.
        body = body[:-1] if body[-1].numeric and len(body[-1].cells) == 1 else body
        if (stated := above.pop().cells[0]) != str(len(body)):
            raise InputError(f"{path} announces {stated} rows, but has {len(body)}")
    damaged = [x for x in above[-1:] if x.numeric or (x.numbers and len(x.cells) == width)]
    for row in damaged + body:
        if not row.numeric or len(row.cells) != width:
            raise refusal(row, width, path)

    preamble = everything[: body[0].line - 1]
    # np.savetxt writes the heading as a comment.
    commented = [(i, x.lstrip("#% ")) for i, x in preamble if COMMENT.match(x)]
    headings = headings_of(above, width) or headings_of(_split(commented[-1:], delimiter), width)
    values = numbers_in(body, path)
    if width > 1 and headings[:1] == [""]:  # a column of row numbers
        values, headings = values[:, 1:], headings[1:]
    return Table(values, headings, "\n".join(line for _, line in preamble))


def csv_text(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: object) -> object:
        risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if risky else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in (headings, *rows))
    return text.getvalue()
