"""Reading a TOML document against its schema, and writing one."""

import json
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from spectralct._errors import InputError, unknown
from spectralct.io import schema
from spectralct.io.text import read_text
from spectralct.physics.materials import Material, material, mixture, solution

VERSION = 1
D = TypeVar("D", bound=schema.Document)


def read_document(path: Path, kind: type[D]) -> D:
    try:
        content = tomllib.loads(read_text(path, fallback="utf-8"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "; write paths with / or in single quotes" * (
            "\\" in str(error) or "hex" in str(error)
        )
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from error
    if "\ufffd" in str(content):
        raise InputError(f"{path} has text in an unknown code page: save it as UTF-8")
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


class Materials:
    """A document's own materials by name, and then the package's."""

    def __init__(self, document: schema.Document) -> None:
        self._own: dict[str, Material] = {}
        for name, entry in document.materials.items():
            try:
                self._own[name.lower()] = replace(self._define(entry), name=name)
            except InputError as error:
                raise InputError(f"materials.{name}: {error}") from None

    def _define(self, entry: schema.CustomMaterial) -> Material:
        entry.one_of("formula", "mass_fractions", "solutes")
        if entry.formula is not None:
            return material(entry.formula, entry.density)
        if entry.mass_fractions is not None:
            return mixture(self.amounts(entry.mass_fractions), density=entry.density)
        dissolved = solution(self.amounts(entry.solutes or {}), solvent=self[entry.solvent])
        return material(dissolved, entry.density)

    def __getitem__(self, name: str) -> Material:
        try:
            return self._own.get(name.lower()) or material(name)
        except InputError:
            if "did you mean" in str(error := unknown("material", name, self._own)):
                raise error from None
            raise

    def amounts(self, by_name: Mapping[str, float]) -> dict[Material, float]:
        amounts: dict[Material, float] = {}
        for name, amount in by_name.items():
            amounts[self[name]] = amounts.get(self[name], 0) + amount
        return amounts


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else _value(name)


def toml_text(content: Mapping[str, Any]) -> str:
    """Plain values first, then a section for each table."""
    tables = {name: value for name, value in content.items() if isinstance(value, Mapping)}
    lines = [f"{_key(k)} = {_value(v)}" for k, v in content.items() if k not in tables]
    for name, table in tables.items():
        lines += ["", f"[{name}]", *(f"{_key(k)} = {_value(v)}" for k, v in table.items())]
    return "\n".join(lines) + "\n"
