"""Flags that hold lists."""

from collections.abc import Callable
from typing import Any

from spectralct._checks import positive
from spectralct._errors import InputError


def parsed(flag: str, text: str | None, example: str, parse: Callable[[list[str]], Any]) -> Any:
    try:
        return None if text is None else parse([x.strip() for x in text.split(",")])
    except (ValueError, TypeError, SyntaxError):
        raise InputError(f"--{flag} must be like {example}, not {text!r}") from None


def layers(parts: list[str]) -> dict[str, float]:
    return {name: positive(float(mm), name) for name, mm in (x.split("=") for x in parts if x)}
