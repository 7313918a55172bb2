"""Checking a TOML file against its schema."""

from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from spectralct._errors import InputError
from spectralct.descriptions import schema
from spectralct.formats.toml import read_toml

VERSION = 1
GAP = "?"
D = TypeVar("D", bound=schema.Document)


def gaps_in(value: object, place: str = "") -> list[str]:
    """The dotted keys whose value is yet to be filled in."""
    if isinstance(value, dict):
        return [x for key, own in value.items() for x in gaps_in(own, f"{place}.{key}")]
    if isinstance(value, list):
        return list(dict.fromkeys(x for own in value for x in gaps_in(own, place)))
    return [place[1:]] if value == GAP and place != ".title" else []


def read_document(path: Path, kind: type[D]) -> D:
    content = read_toml(path)
    if content.get("version", VERSION) != VERSION:
        raise InputError(
            f"{path} has version {content['version']!r}, but this release reads version = {VERSION}"
        )
    if kind is schema.ScanDescription and "phantom" in content:
        raise InputError(f"{path} is a study file: run `spectralct simulate` on it first")
    if kind is schema.StudyFile and "data" in content:
        raise InputError(
            f"{path} describes a scan, not a study: run `spectralct reconstruct` on it"
        )
    if kind is not schema.ImagesDescription and "images" in content:
        raise InputError(f"{path} describes images, not a scan: run `spectralct synthesize` on it")
    if kind is schema.ImagesDescription and "geometry" in content:
        raise InputError(
            f"{path} has a [geometry], so it does not describe images: see `reconstruct`"
        )
    if gaps := gaps_in(content):
        raise InputError(f'{path} has gaps, marked "{GAP}", to fill in: {", ".join(gaps)}')
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{path}: {_explain(error)}") from None


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    # Pydantic adds the names of a union's members to the location.
    where = ".".join(str(x) for x in first["loc"] if x != "float" and "[" not in str(x))
    if first["type"] == "missing":
        return f"{where} is missing" + "; start the file with version = 1" * (where == "version")
    if first["type"] == "value_error":
        return f"{where or 'at the top'}: {first['ctx']['error']}"
    wanted = "should be a table" if first["type"] == "model_type" else first["msg"].lower()
    return f"{where} {wanted.removeprefix('input ')}, not {repr(first['input'])[:60]}"
