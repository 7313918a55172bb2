"""The files that a pattern names."""

import glob
import re
from pathlib import Path
from typing import Any

from spectralct._errors import InputError


def in_numeric_order(pattern: Path) -> list[Path]:
    names = glob.glob(str(Path(glob.escape(str(pattern.parent))) / pattern.name))
    if not names:
        raise InputError("no file matches it")

    def key(name: str) -> list[Any]:
        return [int(x) if i % 2 else x for i, x in enumerate(re.split(r"(\d+)", name))]

    return [Path(name) for name in sorted(names, key=key)]
