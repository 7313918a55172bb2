"""Checking a TOML file against its schema."""

from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from spectralct._errors import InputError
from spectralct.descriptions import schema
from spectralct.formats.toml import read_toml

VERSION = 1
GAP = "?"  # the placeholder that `spectralct init` writes for a value that it cannot find
TRUTH_FOLDER = "truth"  # the subfolder of a simulated scan that holds its true maps
D = TypeVar("D", bound=schema.Document)


def gaps_in(value: object, prefix: str = "") -> list[str]:
    """Return the dotted keys whose value is still the placeholder `GAP`."""
    if isinstance(value, dict):
        return [x for key, entry in value.items() for x in gaps_in(entry, f"{prefix}.{key}")]
    if isinstance(value, list):
        return list(dict.fromkeys(x for entry in value for x in gaps_in(entry, prefix)))
    return [prefix[1:]] if value == GAP and prefix != ".title" else []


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
            f"{path} has a [geometry] section, so it does not describe images: run `spectralct "
            "reconstruct` on a scan, or `spectralct simulate` on a study"
        )
    if gaps := gaps_in(content):
        raise InputError(
            f'{path} still has gaps, which are marked "{GAP}". Fill in these values: '
            f"{', '.join(gaps)}"
        )
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{path}: {_explain(error)}") from None


def _explain(error: ValidationError) -> str:
    """Describe the first error that Pydantic found, in terms of the file's keys."""
    first = error.errors()[0]
    # Pydantic adds the names of a union's members to the location.
    where = ".".join(
        str(x) for x in first["loc"] if x not in ("float", "int") and "[" not in str(x)
    )
    if first["type"] == "missing":
        if where == "version":
            return "version is missing; start the file with version = 1"
        return f"{where} is missing"
    if first["type"] == "value_error":
        return f"{where or 'at the top level'}: {first['ctx']['error']}"
    wanted = "should be a table" if first["type"] == "model_type" else first["msg"].lower()
    return f"{where} {wanted.removeprefix('input ')}, not {repr(first['input'])[:60]}"
