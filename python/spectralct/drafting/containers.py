"""Synchrotrons' HDF5 files: Data Exchange, and NeXus with an image key."""

from pathlib import Path
from typing import Any

import numpy as np

from spectralct._errors import InputError
from spectralct.drafting.draft import Draft
from spectralct.formats.failures import reading
from spectralct.formats.hdf5 import open_file

SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs")
_MILLIMETRES = {
    "mm": 1,
    "m": 1e3,
    "cm": 10,
    "um": 1e-3,
    "µm": 1e-3,
    "micron": 1e-3,
    "microns": 1e-3,
}
FEWEST_COLUMNS = 48
PROJECTION, FLAT, DARK = 0, 1, 2  # NXtomo's image keys


def _unit(dataset: Any) -> str:
    unit = np.ravel(dataset.attrs.get("units", ""))[0]
    return (unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)).lower()


def _datasets(file: Any) -> dict[str, Any]:
    """By path, with those behind links that lead somewhere."""
    import h5py

    found, waiting = {}, [("", file)]
    for prefix, group in waiting:
        for name in group:
            if isinstance(item := group.get(name), h5py.Dataset):
                found[prefix + name] = item
            elif item is not None and prefix.count("/") < 5:
                waiting.append((f"{prefix}{name}/", item))
    return found


def _runs(mask: Any) -> list[list[int]]:
    return np.flatnonzero(np.diff(np.r_[0, mask, 0])).reshape(-1, 2).tolist()


def _add_angles(draft: Draft, spec: dict[str, Any], angles: Any) -> None:
    values = angles[slice(*spec.get("frames", [None]))]
    if _unit(angles).startswith("rad"):
        draft.state("geometry.angles_deg", np.degrees(values).tolist(), "from radians")
    elif not _unit(angles) and np.ptp(values) < 7:
        draft.guess("geometry.angles_deg", np.degrees(values).tolist(), "they were radians")
    else:
        draft.state("geometry.angles_deg", spec)


def _nexus(draft: Draft, name: str, datasets: dict[str, Any]) -> tuple[str, dict[str, Any]] | None:
    """The key of its frames, and which of them are projections."""
    for key, kinds in datasets.items():
        frames = key.removesuffix("image_key") + "data"
        if not key.endswith("image_key") or np.shape(datasets.get(frames, 0))[:-2] != kinds.shape:
            continue
        spec = {"file": name, "key": frames, "axes": "view row column"}
        for role, kind in (("air", FLAT), ("dark", DARK)):
            if runs := _runs(kinds[()] == kind):
                draft.state(f"data.{role}", [spec | {"frames": x} for x in runs], "by image_key")
        if len(runs := _runs(kinds[()] == PROJECTION)) != 1:
            raise InputError(f"its projections lie in {len(runs)} runs of frames, not in one")
        return frames, {"frames": runs[0]}
    return None


def add_container(draft: Draft, path: Path) -> None:
    name = draft.path(path)
    with reading(path), open_file(path) as file:
        datasets = _datasets(file)
        spec = {"file": name, "axes": "view row column"}
        if "exchange/data" in datasets:
            key, run = "exchange/data", dict[str, Any]()
            for role, own in (("air", "exchange/data_white"), ("dark", "exchange/data_dark")):
                if own in datasets:
                    draft.state(f"data.{role}", spec | {"key": own})
        elif found := _nexus(draft, name, datasets):
            key, run = found
        else:
            large = [f"{k} {list(x.shape)}" for k, x in datasets.items() if x.ndim > 1]
            raise InputError(
                "it is neither Data Exchange nor NeXus with an image_key, so describe it by hand. "
                f"Its arrays are: {', '.join(large[:10]) or 'none'}"
            )
        draft.state("data.counts", spec | {"key": key} | run)
        draft.views, draft.rows = datasets[key].shape[:2]
        if datasets[key].shape[-1] < FEWEST_COLUMNS:
            draft.guess("geometry.offset", 0.0, "the frames are too narrow to find the axis")
        named = [
            own
            for word in ("rotation_angle", "theta")
            for own, x in datasets.items()
            if word in own and x.shape == (draft.views,) and np.ptp(x[()]) > 0
        ]
        if named:
            _add_angles(draft, {"file": name, "key": named[0]} | run, datasets[named[0]])
        else:
            draft.require("geometry.angle_step_deg", "degrees between views")
        for own, x in datasets.items():
            if own.endswith(("x_pixel_size", "pixel_size_x")) and _unit(x) in _MILLIMETRES:
                pitch = float(np.ravel(x[()])[0] * _MILLIMETRES[_unit(x)])
                draft.guess("geometry.pitch", pitch, f"{own} includes any optics")
    draft.guess("geometry.beam", "parallel", "this layout is a synchrotron's")
