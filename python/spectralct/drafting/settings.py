"""The geometry in the settings files of Nikon's and Bruker's scanners, and in RTK's XML."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.drafting.draft import Draft
from spectralct.formats.failures import reading
from spectralct.formats.metaimage import read_header
from spectralct.formats.text import read_text

_MARKS = {".xtekct": "[xtekct]", ".log": "object to source", ".xml": "<rtkthreedcirculargeometry"}


def is_settings(path: Path) -> bool:
    mark = _MARKS.get(path.suffix.lower())
    try:
        return mark is not None and mark in read_text(path).lower()
    except InputError:
        return False


def _numbers(path: Path) -> dict[str, float]:
    """The first number under each key, whose name is in lower case."""
    found: dict[str, float] = {}
    for line in read_text(path).splitlines():
        key, _, value = line.partition("=")
        try:
            number = float(value.replace(",", "."))
        except ValueError:
            continue
        if np.isfinite(number):
            found.setdefault(" ".join(key.lower().split()), number)
    return found


def _take(draft: Draft, path: Path, numbers: dict[str, float], keys: dict[str, str]) -> None:
    draft.state("geometry.beam", "cone", f"from {path.name}")
    for ours, theirs in keys.items():
        if theirs in numbers:
            draft.state(f"geometry.{ours}", numbers[theirs], f"from {path.name}")


def _nikon(draft: Draft, path: Path) -> None:
    numbers = _numbers(path)
    keys = {
        "source_to_isocenter": "srctoobject",
        "source_to_detector": "srctodetector",
        "pitch": "detectorpixelsizex",
        "row_pitch": "detectorpixelsizey",
        "first_angle_deg": "initialangle",
        "angle_step_deg": "angularstep",
    }
    _take(draft, path, numbers, keys)
    if "whitelevel" in numbers and draft.bins == 1:
        draft.guess("data.air", [numbers["whitelevel"]], "the frames are scaled to the white level")


def _bruker(draft: Draft, path: Path) -> None:
    numbers = _numbers(path)
    near, far = "object to source (mm)", "camera to source (mm)"
    if all(numbers.get(x) for x in (near, far, "image pixel size (um)")):
        # The camera's own pixel size leaves out its binning and its optics.
        pitch = numbers["image pixel size (um)"] / 1000 * numbers[far] / numbers[near]
        numbers["pitch"] = float(f"{pitch:.7g}")
    keys = {
        "source_to_isocenter": near,
        "source_to_detector": far,
        "pitch": "pitch",
        "angle_step_deg": "rotation step (deg)",
    }
    _take(draft, path, numbers, keys)
    if {"optical axis (line)", "number of rows"} <= numbers.keys():
        offset = numbers["optical axis (line)"] - (numbers["number of rows"] - 1) / 2
        draft.guess("geometry.row_offset", offset, "the optical axis is counted from the top")


def _rtk(draft: Draft, path: Path, frames: Path | None) -> None:
    with reading(path):
        root = ElementTree.fromstring(read_text(path))
    views = root.findall("Projection")

    def each(name: str) -> Array:
        with reading(path):
            return np.array([float(x.findtext(name) or root.findtext(name) or 0) for x in views])

    def one(name: str, values: Array | None = None) -> float:
        values = each(name) if values is None else values
        if np.ptp(values) > 1e-4:
            raise InputError(f"{path}: {name} varies between views, which is not supported")
        return float(values[0])

    if not views:
        raise InputError(f"{path} lists no projections")
    for name in ("SourceOffsetX", "OutOfPlaneAngle"):
        if abs(one(name)) > 1e-6:
            raise InputError(f"{path}: {name} is not zero, which is not supported")
    heights, distance = each("SourceOffsetY"), one("SourceToDetectorDistance")
    shift = np.array(
        [one("ProjectionOffsetX"), one("ProjectionOffsetY", each("ProjectionOffsetY") - heights)]
    )
    stated: dict[str, object] = {"beam": "cone" if distance else "parallel", "flip_rows": False}
    if distance:
        stated |= {
            "source_to_isocenter": one("SourceToIsocenterDistance"),
            "source_to_detector": distance,
            "roll_deg": (one("InPlaneAngle") + 180) % 360 - 180,
        }
    if radius := one("RadiusCylindricalDetector"):
        if abs(radius - distance) > 1e-3:
            raise InputError(f"{path}: a curved detector must be centred on the source")
        stated["detector"] = "curved"
    pitches = np.full(2, draft["geometry.pitch"]) if "geometry.pitch" in draft else None
    if frames and frames.suffix.lower() in (".mha", ".mhd"):
        header = read_header(frames)[0]
        with reading(frames):
            sizes, pitches, origin = (
                np.array(header.get(key, default).split()[:2], float)
                for key, default in (("dimsize", ""), ("elementspacing", "1 1"), ("offset", "0 0"))
            )
        shift += origin + (sizes - 1) / 2 * pitches
        stated |= {"pitch": float(pitches[0]), "row_pitch": float(pitches[1])}
    if pitches is None and shift.any():
        draft.require("geometry.offset", f"{shift[0]:g} mm, over the pitch")
        draft.require("geometry.row_offset", f"{shift[1]:g} mm, over the row pitch")
    else:
        offsets = np.round(shift / (1 if pitches is None else pitches), 6).tolist()
        stated |= {"offset": offsets[0], "row_offset": offsets[1] * bool(distance)}
    stated["angles_deg"] = each("GantryAngle").tolist()
    if heights.any():
        stated["heights"] = heights.tolist()
    for key, value in stated.items():
        draft.state(f"geometry.{key}", value, f"from {path.name}")


def add_settings(draft: Draft, path: Path, frames: Path | None) -> None:
    """`frames` is a file of projections, if there is one."""
    if path.suffix.lower() == ".xml":
        _rtk(draft, path, frames)
    else:
        (_bruker if path.suffix.lower() == ".log" else _nikon)(draft, path)
