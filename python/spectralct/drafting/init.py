"""`spectralct init`: looks at a folder or a file, and writes a commented description."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spectralct._errors import InputError
from spectralct.descriptions.documents import GAP, TRUTH_FOLDER
from spectralct.drafting import containers, folders
from spectralct.drafting.draft import Draft
from spectralct.drafting.settings import add_settings, is_settings
from spectralct.formats.atomic import keep_replaced, staged

MAX_FOLDER_DEPTH = 4  # levels of subfolders that are searched
MIN_FRAME_FILES = 3  # fewer image files beside an HDF5 file are not taken as the scan
# The detector's roll is estimated only from a full turn (in degrees, with a little overscan
# allowed), on a detector that is tall enough to show it.
FULL_TURN = (359, 370)
MIN_ROWS_FOR_ROLL = 32


def _files(folder: Path, depth: int = MAX_FOLDER_DEPTH) -> list[Path]:
    entries = sorted(x for x in folder.iterdir() if not x.name.startswith("."))
    if (folder / TRUTH_FOLDER / "report.html").is_file():  # these maps are no projections
        entries = [x for x in entries if x.name != TRUTH_FOLDER]
    below = (x for entry in entries if depth and entry.is_dir() for x in _files(entry, depth - 1))
    return [*filter(Path.is_file, entries), *below]


def _survey(draft: Draft, source: Path, layout: folders.Layout) -> None:
    """Add to the draft what the files in `source` show."""
    if not source.exists():
        raise InputError(f"{source} does not exist")
    root = source if source.is_dir() else source.parent
    files = _files(root) if source.is_dir() or is_settings(source) else [source]
    settings = [x for x in ([source] if source.is_file() else files) if is_settings(x)]
    frames = [x for x in files if x.suffix.lower() in folders.SUFFIXES]
    headed = {x.with_suffix("") for x in frames if x.suffix.lower() == ".mhd"}
    frames = [x for x in frames if x.suffix.lower() == ".mhd" or x.with_suffix("") not in headed]
    hdf5_files = [x for x in files if x.suffix.lower() in containers.SUFFIXES]
    if hdf5_files and not settings and len(frames) < MIN_FRAME_FILES:
        masters = [x for x in hdf5_files if x.suffix.lower() == ".nxs"] or hdf5_files
        if len(masters) > 1:
            raise InputError(f"{source} holds several scans: name one, such as {masters[0]}")
        containers.add_container(draft, masters[0])
        return
    first = folders.add_frames(draft, root, frames, layout)
    if not (first or settings):
        raise InputError(
            f"{source} holds no frames, HDF5 file or scanner settings file in a known format: "
            "check the path, or write the description by hand"
        )
    if len(settings) > 1 and not first:
        raise InputError(f"{source} holds several settings files: name one, such as {settings[0]}")
    if settings:
        add_settings(draft, min(settings, key=lambda x: len(str(x))), first)


def _complete_geometry(draft: Draft) -> None:
    if draft.rows == 1:
        draft.guess("geometry.beam", "fan", "the frames have one detector row")
    elif draft.rows:
        draft.guess("geometry.beam", "cone", f"the frames have {draft.rows} detector rows")
    else:
        draft.guess("geometry.beam", "cone", "the number of detector rows is unknown")
    if draft["geometry.beam"] != "parallel":
        draft.require(
            "geometry.source_to_isocenter",
            "the distance from the source to the rotation axis, in mm",
        )
        draft.require(
            "geometry.source_to_detector", "the distance from the source to the detector, in mm"
        )
    draft.require("geometry.pitch", "the pixel pitch (the spacing of the detector columns), in mm")
    if "geometry.angles_deg" not in draft:
        if draft.views:
            reason = "the views are assumed to cover one full turn in equal steps"
            draft.guess("geometry.angle_step_deg", 360 / draft.views, reason)
        draft.require("geometry.angle_step_deg", "the rotation between views, in degrees")
    draft.guess("geometry.offset", "auto", "the centre of rotation will be estimated from the scan")
    step = "geometry.angle_step_deg" in draft and draft["geometry.angle_step_deg"]
    is_circle = isinstance(step, float) and FULL_TURN[0] < abs(step) * draft.views < FULL_TURN[1]
    if draft["geometry.beam"] == "cone" and is_circle and draft.rows >= MIN_ROWS_FOR_ROLL:
        reason = "the detector's roll will be estimated from the scan"
        draft.guess("geometry.roll_deg", "auto", reason)
    if draft.rows != 1:
        reason = "the first row of each frame is assumed to be the top of the detector"
        draft.guess("geometry.flip_rows", True, reason)


def _complete(draft: Draft) -> None:
    """Guess the values that are still unknown, or add placeholders for them."""
    if "geometry.vectors" in draft:
        draft.drop("geometry.pitch")  # the vectors hold it
    else:
        _complete_geometry(draft)
    if "data.line_integrals" not in draft:
        draft.require("data.counts", "the file or file pattern of the projections")
        draft.require("data.air", "the flat field (air scan), taken with nothing in the beam")
    if draft.bins > 1:
        draft.require("model.tube", "the tube voltage, in kV", {"kvp": GAP})
        draft.require("model.filters", "the thickness of each filter in mm, such as { Al = 2.0 }")
        draft.require("model.sensor", 'the sensor material: "CdTe", "CZT", "silicon" or "ideal"')
        meaning = f"a list of the {draft.bins} energy thresholds, in keV"
        if draft.bins > folders.MAX_BINS:
            meaning += ", or a file that lists them. The channels will be grouped into bins"
        draft.require("model.thresholds", meaning)


def init(source: Path, out: Path, stated: Mapping[str, Any], layout: folders.Layout) -> list[str]:
    """Write a draft description to `out`, and return notes on guessed and missing values.

    `stated` holds the values that the user gave, by their dotted keys.
    """
    if out.is_dir():
        raise InputError(
            f"{out} is a folder: give the name of the file to write, such as scan.toml"
        )
    draft = Draft(out.parent)
    for key, value in stated.items():
        draft.state(key, value)
    _survey(draft, source, layout)
    for key, value in stated.items():  # the user's values override those from the files
        draft.state(key, value)
    if "geometry.angle_step_deg" in stated:
        draft.drop("geometry.angles_deg")
    _complete(draft)
    notes = draft.notes()
    with staged(out.parent) as staging:
        (staging / out.name).write_text(draft.text(), "utf-8")
        if kept := keep_replaced(staging, out):
            notes.append(kept)
    return notes
