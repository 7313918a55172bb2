"""Simulation of the scan that a study file describes, into a folder that `reconstruct` reads."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from spectralct import _core
from spectralct._checks import Array
from spectralct._errors import InputError, collecting_warnings, warn
from spectralct._notes import collecting_notes, note
from spectralct._progress import progress_bar
from spectralct.descriptions import schema
from spectralct.descriptions.arrays import MAX_SLICE_VALUES
from spectralct.descriptions.documents import TRUTH_FOLDER, VERSION, read_document
from spectralct.descriptions.geometry import OFFSET_KEYS, read_geometry, row_spacing
from spectralct.descriptions.materials import Materials
from spectralct.descriptions.model import Beam, BeamReader
from spectralct.formats.atomic import staged
from spectralct.formats.npy import NpyWriter
from spectralct.formats.tables import csv_text
from spectralct.formats.toml import toml_text
from spectralct.physics.dose import absorbed_fraction, dose_per_view
from spectralct.reports.manifest import has_manifest
from spectralct.scans.channel_angles import stated_offsets, turned
from spectralct.simulation.detector import Detector
from spectralct.simulation.frames import FrameWriter
from spectralct.simulation.image_phantom import ImagePhantom
from spectralct.simulation.phantom_section import note_surprises, read_phantom
from spectralct.simulation.phantoms import Phantom
from spectralct.simulation.scatter import SimulatedScatter
from spectralct.simulation.truth import Truth
from spectralct.spectral.grouping import MAX_CHANNELS
from spectralct.tomography.geometry import Geometry, ray_distances
from spectralct.tomography.layout import layout_of
from spectralct.tomography.native import poses_of

EXAMPLES = Path(__file__).parent / "examples"
OFFSET_DECIMALS = 12  # removes the rounding error of converting pixels to mm and back
STEPS = 20  # of the progress bar
_MAX_SLAB_COMBINATIONS = 10_000  # far more than a calibration needs; all are held in memory
# float32 holds integers exactly up to 2^24 (1.7e7). This limit leaves a margin for noise.
_MAX_FLOAT32_COUNTS = 1e7


def _geometry(section: schema.StudyGeometry, folder: Path) -> Geometry:
    if section.flipped or "auto" in (section.offset, section.roll_deg):
        raise InputError('a study\'s geometry takes neither flip_columns, flip_rows nor "auto"')
    if section.is_volume and (section.rows is None or section.slices > 1):
        raise InputError(f'a study with beam = "{section.beam}" takes rows, and not slices')
    if section.rows and (section.beam == "fan" or section.slices > 1):
        raise InputError('rows takes the place of slices, with beam = "cone" or "parallel"')
    if section.angles_deg is None and section.vectors is None:
        if section.views is None:
            raise InputError("geometry needs views, or angles_deg")
        if section.angle_step_deg is None:
            section = section.model_copy(update={"angle_step_deg": 360 / section.views})
    return read_geometry(section, folder, section.views, section.rows or 1, section.columns)


def _dose_scale(study: schema.StudyFile, beam: Beam, geometry: Geometry) -> float:
    """Return the factor that scales the model's photons to the study's dose."""
    if (study.dose is None) != beam.has_scale:
        raise InputError("give either [dose] or the model's photons")
    if study.dose is None:
        return 1.0
    if beam.photons is None:
        raise InputError("[dose] needs a model with one tube or spectrum")
    photons = np.broadcast_to(beam.photons, (geometry.columns, len(beam.energies)))
    cylinder = (beam.energies, photons, ray_distances(geometry), study.dose.water_diameter)
    thickness = row_spacing(study.geometry, geometry)
    views = float(geometry.views)
    layout = layout_of(geometry)
    # On a helix, only some of the views irradiate a given slice.
    views /= max(np.ptp(layout.heights) / (layout.rows * thickness), 1)
    view_dose = dose_per_view(*cylinder, thickness, absorbed_fraction(*cylinder))
    return study.dose.mgy / (views * view_dose)


def _description(
    study: schema.StudyFile, geometry: Geometry, flipped: bool = False, **sections: Any
) -> str:
    section, layout = study.geometry, layout_of(geometry)
    given = section.model_fields_set
    if section.vectors is None:
        given = given | {"detector", "offset", "first_angle_deg"}
    stated = section.model_dump(include=given & set(schema.Geometry.model_fields))
    for key, values in zip(OFFSET_KEYS, layout.view_offsets(), strict=True):
        if isinstance(getattr(section, key), schema.ArraySpec):
            stated[key] = values.round(OFFSET_DECIMALS).tolist()
    stated.pop("flip_columns", None)
    if flipped:
        stated["flip_rows"] = True
    if "vectors" in stated:
        stated["vectors"] = poses_of(geometry).vectors.reshape(-1, 12).tolist()
    elif "angles_deg" in stated:
        del stated["first_angle_deg"]
        stated["angles_deg"] = np.degrees(geometry.angles).tolist()
    else:
        stated.setdefault("angle_step_deg", 360 / geometry.views)
    if "heights" in stated:
        stated["heights"] = layout.heights.tolist()
    if study.geometry.slices > 1:
        # Without this key, the slices would be read as the rows of a cone beam.
        stated["beam"] = study.geometry.beam
    content = {"version": VERSION, "title": study.title, "geometry": stated, **sections}
    if study.materials:
        content["materials"] = {
            k: v.model_dump(exclude_unset=True) for k, v in study.materials.items()
        }
    return toml_text({key: value for key, value in content.items() if value is not None})


class _Simulation:
    def __init__(self, path: Path) -> None:
        study = self.study = read_document(path, schema.StudyFile)
        stack = study.geometry.rows if study.geometry.beam == "parallel" else None
        self.slices = stack or study.geometry.slices
        self.named_materials = Materials(study)
        geometry = self.geometry = _geometry(study.geometry, path.parent)
        self.layout = layout_of(geometry)
        self.axes = "row column bin" if self.layout.is_volume else "column bin"  # of a reading
        self.phantom = read_phantom(study.phantom, path.parent, self.named_materials, geometry)
        spacing = row_spacing(study.geometry, geometry)
        self.heights = (np.arange(self.slices) - (self.slices - 1) / 2) * spacing
        if isinstance(self.phantom, ImagePhantom):
            note_surprises(self.phantom, geometry, self.heights, bool(study.phantom.tissues))
        rows = self.layout.rows
        self.beam = BeamReader(path.parent, geometry, [], rows, self.named_materials).read(
            study.model, None
        )
        # Separate streams, so that the flaws and the scan stay the same when slabs are added.
        flaws, scan, slabs, scatter = np.random.default_rng(study.seed).spawn(4)
        self.scan_noise = scan if study.noise else None
        self.slab_noise = slabs if study.noise else None
        scale = self.scale = _dose_scale(study, self.beam, geometry)
        self.detector = Detector(self.beam, scale, geometry.shape[1:], study.flaws, flaws)
        if self.detector.bins > MAX_CHANNELS:
            raise InputError(f"a detector may have at most {MAX_CHANNELS} channels")
        if (
            math.prod(geometry.shape[-2:]) * min(self.detector.bins, _core.MAX_BINS)
            > MAX_SLICE_VALUES
        ):
            raise InputError(
                f"a slice would be past the limit of {MAX_SLICE_VALUES} values: "
                "use a smaller geometry or fewer bins"
            )
        if len(study.model.channels) not in (0, self.detector.bins):
            raise InputError(
                f"the model lists {len(study.model.channels)} channels, but its weights have "
                f"{self.detector.bins}"
            )
        if study.slabs and self.beam.integrating:
            raise InputError("slab scans are for photon-counting models: remove [slabs]")
        self.scatter = study.scatter and SimulatedScatter(study, self.beam, self.detector, scatter)
        self.truth = self._planned_truth(path) if study.truth.write else None

    def _planned_truth(self, path: Path) -> Truth | None:
        """Plan the true maps. Unless they were asked for, a scan is simulated even without them."""
        try:
            return Truth(self.study, path, self.geometry, self.phantom, self.heights)
        except InputError as error:
            if self.study.given("truth"):
                raise InputError(f"truth: {error}") from None
            note(f"the true maps are left out, because {error}")
            return None

    def responses(self, phantom: Phantom, threads: int | None) -> Iterator[Array]:
        """Yield the detector's noise-free response to the phantom, a few views at a time."""
        weights = self.detector.weights
        if weights.ndim == 4:
            weights = np.broadcast_to(weights, (*self.geometry.shape[1:], *weights.shape[2:]))
        weights = weights[0] if len(weights) == 1 and weights.ndim == 3 else weights

        def signals(geometry: Geometry) -> Iterator[Array]:
            subrays = self.study.phantom.subrays
            parts = phantom.signals_in_blocks(
                geometry, self.beam.energies, weights, subrays, threads
            )
            return (
                self.scatter.added_to(parts, phantom, geometry, threads) if self.scatter else parts
            )

        offsets = stated_offsets(self.study.model, self.geometry)
        if not offsets.any():
            return map(self.detector.respond, signals(self.geometry))
        # The phantom is traced at each offset. The sums hold the means, and then the variances.
        distinct, which = np.unique(np.tile(offsets, 2), return_inverse=True)
        traced = zip(*(signals(turned(self.geometry, x)) for x in distinct), strict=True)
        parts = (np.stack([x[i][..., k] for k, i in enumerate(which)], axis=-1) for x in traced)
        return map(self.detector.respond, parts)

    def scan(self, threads: int | None) -> Iterator[tuple[float, Array]]:
        """Yield the fraction of the scan done and the next response, in the order of storage."""
        if self.layout.is_volume:
            views = 0
            for part in self.responses(self.phantom, threads):
                views += len(part)
                yield views / self.geometry.views, part
            return
        count = self.slices
        last = None
        for index, height in enumerate(self.heights):
            phantom = self.phantom.at_height(height)
            if self.detector.bins > _core.MAX_BINS:  # such a slice is too large to hold
                yield from ((index / count, x) for x in self.responses(phantom, threads))
                continue
            if phantom is not last:  # a phantom that does not vary along z is traced only once
                last = phantom
                response = np.concatenate(list(self.responses(phantom, threads)))
            yield (index + 1) / count, response

    def slab_response(self, attenuation: Array) -> Array:
        """Return the response `[..., column, channel]` behind a slab.

        The slab is perpendicular to the central ray, and `attenuation` `[energy]` is its line
        integral along that ray.
        """
        transmitted = np.exp(-self.layout.stretches()[..., None] * attenuation)
        return self.detector.respond(
            np.einsum("...ke,...e->...k", self.detector.weights, transmitted)
        )

    def write_model(self, folder: Path, sliced: bool, frames: FrameWriter | None) -> None:
        beam, nominal = self.beam, self.detector.nominal
        air = self.detector.read(self.slab_response(np.zeros(len(beam.energies))), None)
        arrays: dict[str, Any] = {"energies": beam.energies, "weights": nominal}
        model: dict[str, Any] = {
            "energies": {"file": "model.npz", "key": "energies"},
            "weights": {
                "file": "model.npz",
                "key": "weights",
                "axes": "row column bin energy" if nominal.ndim == 4 else "column bin energy",
            },
        }
        if self.scatter:  # the correction needs the spectrum before the detector
            arrays["incident"] = self.scale * beam.required_incident()
            model["incident"] = {
                "file": "model.npz",
                "key": "incident",
                "axes": "column bin energy",
            }
        np.savez(folder / "model.npz", **arrays)
        if beam.integrating:
            model |= {"integrating": True, "electronic_noise": beam.electronic_noise}
        if any(offsets := [x.angle_offset_deg for x in self.study.model.channels]):
            model["channels"] = [{"angle_offset_deg": x} for x in offsets]
        if loss := self.detector.count_loss:
            counter = {"dead_time": loss.dead_time, "paralysable": loss.paralysable}
            if loss.transfer is None:
                model["count_loss"] = counter
            else:  # weights do not give the pulse heights, so the matrix is written too
                model["pileup"] = counter | {"transfer": loss.transfer.tolist()}
        leading_axes = "slice view" if sliced else "view"
        data = {
            "counts": {"file": "counts.npy", "axes": f"{leading_axes} {self.axes}"},
            "air": {"file": "air.npy", "axes": self.axes},
        }
        if frames:
            frames.write_air(air)
            data = frames.section()
        else:
            np.save(folder / "air.npy", air)
        text = _description(self.study, self.geometry, bool(frames), data=data, model=model)
        (folder / "scan.toml").write_text(text, "utf-8")

    def write_slabs(self, folder: Path, slabs: schema.StudySlabs) -> None:
        """Write a slab calibration scan with every combination of the thicknesses."""
        combinations = np.prod([len(x) for x in slabs.thickness.values()], dtype=float)
        if not 0 < combinations <= _MAX_SLAB_COMBINATIONS:
            raise InputError(
                f"slabs.thickness must give from 1 to {_MAX_SLAB_COMBINATIONS} combinations"
            )
        table = list(product(*slabs.thickness.values()))
        mu = np.array(
            [self.named_materials[name].mu(self.beam.energies) for name in slabs.thickness]
        )
        response = np.array([self.slab_response(np.array(row) @ mu) for row in table])
        np.save(folder / "slabs.npy", self.detector.read(response, self.slab_noise, slabs.readings))
        (folder / "slabs.csv").write_text(csv_text(list(slabs.thickness), table), "utf-8")
        text = _description(
            self.study,
            self.geometry,
            data={"counts": {"file": "slabs.npy", "axes": f"slab {self.axes}"}},
            slabs={"thickness": "slabs.csv", "readings": slabs.readings},
        )
        (folder / "slabs.toml").write_text(text, "utf-8")


def _write_scan(
    simulation: _Simulation, folder: Path, frames: bool, threads: int | None, progress: bool
) -> None:
    detector, slices = simulation.detector, simulation.slices
    with progress_bar(STEPS, progress) as begin:
        begin("tracing rays")
        series = FrameWriter(folder, simulation.beam, simulation.geometry) if frames else None
        simulation.write_model(folder, slices > 1, series)
        if simulation.study.slabs:
            simulation.write_slabs(folder, simulation.study.slabs)
        shape = (*simulation.geometry.shape, detector.bins)
        if slices > 1:
            shape = (slices, *shape)
        brightest = simulation.slab_response(np.zeros(len(simulation.beam.energies))).max()
        exact_in_float32 = simulation.beam.integrating or brightest < _MAX_FLOAT32_COUNTS
        dtype = "<f4" if exact_in_float32 else "<f8"
        counts = series or NpyWriter(folder / "counts.npy", shape, dtype)
        steps_begun = 1
        for done, response in simulation.scan(threads):
            counts.append(detector.read(response, simulation.scan_noise))
            while steps_begun < int(done * STEPS):
                begin("tracing rays")
                steps_begun += 1


def simulate(
    study: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    frames: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Path:
    """Simulate the scan that a study file describes.

    A study file is a TOML file that gives the geometry, the tube and detector, the dose and the
    phantom, which may be a CT image. A `[scatter]` table adds scatter to the scan. The command
    `spectralct examples --out studies` writes example studies.

    Parameters
    ----------
    study : str or path-like
        The study file.
    out : str or path-like
        The output folder. It receives the scan description `scan.toml`, the counts `counts.npy`,
        the flat field `air.npy` and the detector model `model.npz`. A study with a `[slabs]` table
        also gives the calibration scan `slabs.toml`, `slabs.npy` and `slabs.csv`. The subfolder
        `truth` receives the phantom's true maps, which `measure` can read.
    frames : bool, default False
        Write the counts and the flat field as a laboratory bench does: a folder for each threshold,
        with one TIFF file of cumulative counts per view. This needs a photon-counting cone beam.
    threads : int, optional
        The number of threads. The default is the number that `info()` reports.
    progress : bool, default False
        Show a progress bar and notes on standard error.

    Returns
    -------
    pathlib.Path
        The path of the new `scan.toml`, which `reconstruct` and `open_scan` accept.

    Raises
    ------
    InputError
        If the study file is invalid, or if the output would replace it.

    Examples
    --------
    This example uses a study from `spectralct examples --out studies`.

    >>> import spectralct as sct
    >>> import numpy as np
    >>> sct.simulate("studies/dual-layer.toml", "scan").as_posix()
    'scan/scan.toml'
    >>> np.load("scan/counts.npy").shape  # views, columns and detector layers
    (1000, 736, 2)
    """
    with collecting_warnings() as warnings, collecting_notes(progress) as notes:
        simulation = _Simulation(Path(study))
        written = (Path(out, x).resolve() for x in ("scan.toml", "slabs.toml"))
        if Path(study).resolve() in written:
            raise InputError(f"the result would replace {study}: choose another folder")
        with staged(out) as staging:
            _write_scan(simulation, staging, frames, threads, progress)
            if simulation.truth:
                simulation.truth.write(staging, Path(out), warnings, notes)
            elif has_manifest(earlier := Path(out, TRUTH_FOLDER)):
                warn(f"{earlier} still holds the true maps of an earlier simulation")
    return Path(out) / "scan.toml"


def copy_examples(out: str | os.PathLike[str]) -> list[Path]:
    """Copy the example study files into a folder. Edited copies are never replaced."""
    examples = sorted(EXAMPLES.glob("*.toml"))
    with staged(out) as staging:
        for example in examples:
            target = Path(out) / example.name
            if target.is_file() and target.read_bytes() != example.read_bytes():
                raise InputError(
                    f"{target} exists and differs from the example: choose another folder"
                )
            shutil.copyfile(example, staging / example.name)
    return [Path(out) / example.name for example in examples]
