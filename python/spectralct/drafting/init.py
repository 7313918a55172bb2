"""`spectralct init`: looks at a folder or a file, and writes a commented description."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spectralct._errors import InputError
from spectralct.descriptions.documents import GAP
from spectralct.drafting import containers, folders
from spectralct.drafting.draft import Draft
from spectralct.drafting.settings import add_settings, is_settings
from spectralct.formats.atomic import staged

DEPTH = 4  # of the folders that are searched


def _files(folder: Path, depth: int = DEPTH) -> list[Path]:
    entries = sorted(x for x in folder.iterdir() if not x.name.startswith("."))
    below = (x for own in entries if depth and own.is_dir() for x in _files(own, depth - 1))
    return [*filter(Path.is_file, entries), *below]


def _survey(draft: Draft, source: Path, layout: folders.Layout) -> None:
    if not source.exists():
        raise InputError(f"{source} does not exist")
    root = source if source.is_dir() else source.parent
    files = _files(root) if source.is_dir() or is_settings(source) else [source]
    settings = [x for x in ([source] if source.is_file() else files) if is_settings(x)]
    frames = [x for x in files if x.suffix.lower() in folders.SUFFIXES]
    headed = {x.with_suffix("") for x in frames if x.suffix.lower() == ".mhd"}
    frames = [x for x in frames if x.suffix.lower() == ".mhd" or x.with_suffix("") not in headed]
    whole = [x for x in files if x.suffix.lower() in containers.SUFFIXES]
    if whole and not settings and len(frames) < 3:
        masters = [x for x in whole if x.suffix.lower() == ".nxs"] or whole
        if len(masters) > 1:
            raise InputError(f"{source} holds several scans: name one, such as {masters[0]}")
        containers.add_container(draft, masters[0])
        return
    first = folders.add_frames(draft, root, frames, layout)
    if not (first or settings):
        raise InputError(f"{source} holds no frames, HDF5 file or settings of a kind that is known")
    if len(settings) > 1 and not first:
        raise InputError(f"{source} holds several settings files: name one, such as {settings[0]}")
    if settings:
        add_settings(draft, min(settings, key=lambda x: len(str(x))), first)


def _complete(draft: Draft) -> None:
    draft.guess("geometry.beam", "fan" if draft.rows == 1 else "cone", "from the frames' rows")
    distances = ("geometry.source_to_isocenter", "geometry.source_to_detector")
    if draft["geometry.beam"] != "parallel":
        for key in distances:
            draft.require(key, "mm")
    draft.require("geometry.pitch", "mm between the detector's columns")
    if "geometry.angles_deg" not in draft:
        if draft.views:
            draft.guess("geometry.angle_step_deg", 360 / draft.views, "the views make one turn")
        draft.require("geometry.angle_step_deg", "degrees between views")
    draft.guess("geometry.offset", "auto", "the axis is found from the scan")
    step = "geometry.angle_step_deg" in draft and draft["geometry.angle_step_deg"]
    is_circle = isinstance(step, float) and 359 < abs(step) * draft.views < 370
    if draft["geometry.beam"] == "cone" and is_circle and draft.rows >= 32:
        draft.guess("geometry.roll_deg", "auto", "the detector's tilt is found from the scan")
    if draft.rows != 1:
        draft.guess("geometry.flip_rows", True, "a frame's first row is its top")
    if "data.line_integrals" not in draft:
        draft.require("data.counts", "the projections")
        draft.require("data.air", "a frame with nothing in the beam")
    if draft.bins > 1:
        draft.require("model.tube", "the tube's voltage", {"kvp": GAP})
        draft.require("model.filters", "mm of each, such as { Al = 2.0 }")
        draft.require("model.sensor", '"CdTe", "CZT", "silicon" or "ideal"')
        draft.require("model.thresholds", f"{draft.bins} energies in keV")


def init(source: Path, out: Path, stated: Mapping[str, Any], layout: folders.Layout) -> list[str]:
    """`stated` holds values by their dotted keys. Gives what was guessed, and what is missing."""
    if out.is_dir():
        raise InputError(f"{out} is a folder, but a description is written to a file")
    draft = Draft(out.parent)
    for key, value in stated.items():
        draft.state(key, value)
    _survey(draft, source, layout)
    for key, value in stated.items():  # flags overrule the files
        draft.state(key, value)
    if "geometry.angle_step_deg" in stated:
        draft.drop("geometry.angles_deg")
    _complete(draft)
    notes = draft.notes()
    with staged(out.parent) as staging:
        (staging / out.name).write_text(draft.text(), "utf-8")
        if out.exists() and out.read_bytes() != (staging / out.name).read_bytes():
            (staging / f"{out.name}.old").write_bytes(out.read_bytes())
            notes.append(f"the earlier {out.name} is kept as {out.name}.old")
    return notes
