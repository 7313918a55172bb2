"""A description in the making, which knows where each value came from."""

import os
from pathlib import Path
from typing import Any

from spectralct.descriptions.documents import GAP, VERSION, gaps_in
from spectralct.formats.toml import toml_text

SECTIONS = ("geometry", "data", "model")


class Draft:
    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()  # that the description will lie in
        self._entries: dict[str, tuple[Any, str]] = {}  # by dotted key, with a comment
        self.views, self.rows, self.bins = 0, 0, 1  # or zero, if not known

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def __getitem__(self, key: str) -> Any:
        return self._entries[key][0]

    def state(self, key: str, value: Any, comment: str = "") -> None:
        self._entries[key] = value, " ".join(comment.split())

    def guess(self, key: str, value: Any, reason: str) -> None:
        """Unless it is known."""
        if key not in self:
            self.state(key, value, f"guessed: {reason}")

    def require(self, key: str, meaning: str, gap: Any = GAP) -> None:
        if key not in self:
            self.state(key, gap, f"fill in: {meaning}")

    def drop(self, *keys: str) -> None:
        for key in keys:
            self._entries.pop(key, None)

    def path(self, file: Path) -> str:
        whole = file.parent.resolve() / file.name
        try:
            return Path(os.path.relpath(whole, self._folder)).as_posix()
        except ValueError:  # on another drive
            return whole.as_posix()

    def notes(self) -> list[str]:
        """What was guessed, and what is left to fill in."""
        return [
            f"{key}: {comment if comment.startswith(('guessed', 'fill')) else 'has gaps'}"
            for key, (value, comment) in self._entries.items()
            if comment.startswith("guessed") or gaps_in(value)
        ]

    def text(self) -> str:
        lines = [
            f'# Check each guess, and fill in each "{GAP}". Lengths are in mm.',
            f"version = {VERSION}",
        ]
        for section in SECTIONS:
            own = {k: v for k, v in self._entries.items() if k.startswith(f"{section}.")}
            lines += ["", f"[{section}]"] * bool(own)
            for key, (value, comment) in own.items():
                line = toml_text({section: {key.partition(".")[2]: value}}).splitlines()[-1]
                printable = "".join(filter(str.isprintable, comment))
                lines.append(line + f" # {printable}" * bool(comment))
        return "\n".join(lines) + "\n"
