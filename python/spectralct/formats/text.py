"""Text files, in the encodings that editors and spreadsheets save."""

import codecs
from pathlib import Path

from spectralct._errors import InputError

LARGEST_TEXT = 32 << 20  # bytes

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def file_size(path: Path) -> int:
    """Of a regular file; anything else, such as a pipe that would never end, is refused."""
    try:
        if path.is_file():
            return path.stat().st_size
        problem = "is not a file" if path.exists() else "does not exist"
    except (OSError, ValueError) as error:
        problem = f"cannot be read: {error}"
    raise InputError(f"{path} {problem}")


def read_text(path: Path, fallback: str = "cp1252") -> str:
    """With all line ends as \\n. `fallback` decodes what is in no Unicode encoding."""
    if file_size(path) > LARGEST_TEXT:
        raise InputError(f"{path} is past the limit of {LARGEST_TEXT >> 20} MiB for a text file")
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{path} is not text, or is cut short") from error
        # Numbers read the same in every code page; only titles and comments can differ.
        text = data.decode(fallback, errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
