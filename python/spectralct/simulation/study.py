"""From a study file to a scan folder that `reconstruct` reads."""

import os
import shutil
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, unknown
from spectralct._progress import progress_bar
from spectralct.descriptions import schema
from spectralct.descriptions.arrays import LARGEST_SLICE, NamedArray
from spectralct.descriptions.documents import VERSION, read_document
from spectralct.descriptions.geometry import fan_beam, read_angles
from spectralct.descriptions.materials import Materials
from spectralct.descriptions.model import Beam, BeamReader
from spectralct.formats.atomic import staged
from spectralct.formats.npy import NpyWriter
from spectralct.formats.tables import csv_text
from spectralct.formats.toml import toml_text
from spectralct.physics.dose import absorbed_fraction, dose_per_view
from spectralct.simulation.detector import Detector
from spectralct.simulation.phantoms import Ellipse, Phantom, PixelPhantom, ShapePhantom
from spectralct.simulation.presets import PRESETS
from spectralct.tomography.geometry import FanBeam, axis_pitch, ray_distances

EXAMPLES = Path(__file__).parent / "examples"


def _geometry(section: schema.StudyGeometry, folder: Path) -> FanBeam:
    if section.flip_columns or section.offset == "auto":
        raise InputError('a study\'s geometry takes neither flip_columns nor offset = "auto"')
    if section.angles_deg is None:
        if section.views is None:
            raise InputError("geometry needs views, or angles_deg")
        if section.angle_step_deg is None:
            section = section.model_copy(update={"angle_step_deg": 360 / section.views})
    return fan_beam(section, section.columns, read_angles(section, folder, section.views))


def _phantom(section: schema.Phantom, folder: Path, known: Materials) -> Phantom:
    if section.labels is not None:
        if section.pixel is None or section.given("preset", "shapes"):
            raise InputError("a phantom of labels needs pixel, and takes no preset or shapes")
        if not all(label.isdecimal() for label in section.materials):
            raise InputError('phantom.materials must map labels to materials, as in 1 = "water"')
        image = NamedArray(section.labels, folder, "labels", ["row column"]).read()
        materials = {int(label): known[name] for label, name in section.materials.items()}
        return PixelPhantom(image, section.pixel, materials)
    shapes: list[Ellipse] = []
    if section.preset is not None:
        if section.preset not in PRESETS:
            raise unknown("preset", section.preset, PRESETS)
        shapes += PRESETS[section.preset]().shapes
    for shape in section.shapes:
        radius = (
            shape.radius if isinstance(shape.radius, float) else (shape.radius[0], shape.radius[1])
        )
        center = (shape.center[0], shape.center[1])
        shapes.append(Ellipse(known[shape.material], radius, center, np.radians(shape.angle_deg)))
    if not shapes:
        raise InputError("the phantom needs a preset, shapes or labels")
    return ShapePhantom(shapes)


def _dose_scale(study: schema.StudyFile, beam: Beam, geometry: FanBeam) -> float:
    """The factor on the model's photons."""
    if (study.dose is None) != beam.has_scale:
        raise InputError("give either [dose] or the model's photons")
    if study.dose is None:
        return 1.0
    if beam.photons is None:
        raise InputError("[dose] needs a model with one tube or spectrum")
    photons = np.broadcast_to(beam.photons, (geometry.columns, len(beam.energies)))
    cylinder = (beam.energies, photons, ray_distances(geometry), study.dose.water_diameter)
    thickness = study.geometry.slice_spacing or axis_pitch(geometry)
    each = dose_per_view(*cylinder, thickness, absorbed_fraction(*cylinder))
    return study.dose.mgy / (geometry.views * each)


def _description(study: schema.StudyFile, geometry: FanBeam, **sections: Any) -> str:
    stated = study.geometry.model_dump(include=set(schema.Geometry.model_fields), exclude_none=True)
    del stated["flip_columns"]
    if "angles_deg" in stated:
        del stated["first_angle_deg"]
        stated["angles_deg"] = np.degrees(geometry.angles).tolist()
    else:
        stated.setdefault("angle_step_deg", 360 / geometry.views)
    content = {"version": VERSION, "title": study.title, "geometry": stated, **sections}
    if study.materials:
        content["materials"] = {
            k: v.model_dump(exclude_unset=True) for k, v in study.materials.items()
        }
    return toml_text({key: value for key, value in content.items() if value is not None})


class _Simulation:
    def __init__(self, path: Path) -> None:
        study = self.study = read_document(path, schema.StudyFile)
        self.known = Materials(study)
        geometry = self.geometry = _geometry(study.geometry, path.parent)
        self.phantom = _phantom(study.phantom, path.parent, self.known)
        self.beam = BeamReader(path.parent, geometry, [], 1, self.known).read(study.model, None)
        # Separate streams, so that the flaws and the scan stay the same when slabs are added.
        flaws, scan, slabs = np.random.default_rng(study.seed).spawn(3)
        self.scan_noise = scan if study.noise else None
        self.slab_noise = slabs if study.noise else None
        scale = _dose_scale(study, self.beam, geometry)
        self.detector = Detector(self.beam, scale, geometry.columns, study.flaws, flaws)
        if geometry.views * geometry.columns * self.detector.bins > LARGEST_SLICE:
            raise InputError(f"a slice would be past the limit of {LARGEST_SLICE} values")
        if study.slabs and self.beam.integrating:
            raise InputError("slab scans are for photon-counting models")

    def expected_scan(self, threads: int | None) -> Array:
        parts = self.phantom.signals_in_blocks(
            self.geometry,
            self.beam.energies,
            self.detector.weights,
            self.study.phantom.subrays,
            threads,
        )
        return np.concatenate([self.detector.respond(part) for part in parts])

    def behind(self, depth: Array) -> Array:
        """The response [column, channel] to attenuation exponents [column, energy]."""
        return self.detector.respond(np.einsum("cke,ce->ck", self.detector.weights, np.exp(-depth)))

    def write_model(self, folder: Path, sliced: bool) -> None:
        beam, nominal = self.beam, self.detector.nominal
        air = self.behind(np.zeros((self.geometry.columns, len(beam.energies))))
        np.save(folder / "air.npy", self.detector.read(air, None))
        np.savez(folder / "model.npz", energies=beam.energies, weights=nominal)
        model: dict[str, Any] = {
            "energies": {"file": "model.npz", "key": "energies"},
            "weights": {"file": "model.npz", "key": "weights", "axes": "column bin energy"},
        }
        if beam.integrating:
            model |= {"integrating": True, "electronic_noise": beam.electronic_noise}
        data = {
            "counts": {"file": "counts.npy", "axes": "slice " * sliced + "view column bin"},
            "air": {"file": "air.npy", "axes": "column bin"},
        }
        text = _description(self.study, self.geometry, data=data, model=model)
        (folder / "scan.toml").write_text(text, "utf-8")

    def write_slabs(self, folder: Path, slabs: schema.StudySlabs) -> None:
        """Every combination of the thicknesses."""
        if not 0 < np.prod([len(x) for x in slabs.thickness.values()], dtype=float) <= 10_000:
            raise InputError("slabs.thickness must give from 1 to 10000 combinations")
        table = list(product(*slabs.thickness.values()))
        mu = np.array([self.known[name].mu(self.beam.energies) for name in slabs.thickness])
        stretch = 1 / np.cos(self.geometry.fan_angles)
        response = np.array([self.behind(np.outer(stretch, np.array(row) @ mu)) for row in table])
        np.save(folder / "slabs.npy", self.detector.read(response, self.slab_noise, slabs.readings))
        (folder / "slabs.csv").write_text(csv_text(list(slabs.thickness), table), "utf-8")
        text = _description(
            self.study,
            self.geometry,
            data={"counts": {"file": "slabs.npy", "axes": "slab column bin"}},
            slabs={"thickness": "slabs.csv", "readings": slabs.readings},
        )
        (folder / "slabs.toml").write_text(text, "utf-8")


def simulate(
    study: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    threads: int | None = None,
    progress: bool = False,
) -> Path:
    """Simulate a study file's scan into the folder `out`, and give the path of its scan.toml."""
    simulation = _Simulation(Path(study))
    if any((Path(out) / x).resolve() == Path(study).resolve() for x in ("scan.toml", "slabs.toml")):
        raise InputError(f"the result would replace {study}: choose another folder")
    settings, detector = simulation.study, simulation.detector
    slices = settings.geometry.slices
    with staged(out) as staging, progress_bar(slices + 1, progress) as begin:
        begin("tracing rays")
        simulation.write_model(staging, slices > 1)
        if settings.slabs:
            simulation.write_slabs(staging, settings.slabs)
        response = simulation.expected_scan(threads)
        shape = (slices,) * (slices > 1) + (*response.shape[:2], detector.bins)
        exact_in_float32 = simulation.beam.integrating or response.max() < 1e7
        counts = NpyWriter(staging / "counts.npy", shape, "<f4" if exact_in_float32 else "<f8")
        for index in range(slices):
            begin(f"slice {index + 1} of {slices}")
            counts.append(detector.read(response, simulation.scan_noise))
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
