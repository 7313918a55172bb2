"""The options of a reconstruction, and the job that they make for a scan."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spectralct._errors import InputError, warn
from spectralct.calibration.cupping import CuppingCalibration
from spectralct.calibration.files import Calibration, load_calibration
from spectralct.calibration.slabs import SlabCalibration
from spectralct.descriptions.scan import Scan
from spectralct.physics.materials import MaterialLike
from spectralct.physics.spectra import Spectrum
from spectralct.physics.spectrum_files import read_spectrum, resolve_reference
from spectralct.pipeline.loading import Loader
from spectralct.pipeline.slices import Job
from spectralct.spectral.maps import Map, MapMaker
from spectralct.tomography.coverage import checked_coverage
from spectralct.tomography.fbp import filter_name
from spectralct.tomography.geometry import FanBeam, Grid, native

PathLike = str | os.PathLike[str]


def items(values: Sequence[MaterialLike] | str | None) -> list[MaterialLike]:
    """From a list, or from text with commas."""
    listed = values.split(",") if isinstance(values, str) else values or []
    return [x.strip() if isinstance(x, str) else x for x in listed if str(x).strip()]


def field_grid(geometry: FanBeam, size: int) -> Grid:
    """Spans the field of view, as far as the source leaves room for its corners."""
    width = min(geometry.field_of_view, 1.4 * geometry.source_to_isocenter)
    return Grid(size, width / Grid(size, 1).size)


def _spectral_maps(maker: MapMaker, names: list[str]) -> list[Map]:
    maps: list[Map] = []
    for name in names or ["shu"]:
        kind, _, argument = name.partition(":")
        if name.lower() == "basis":
            maps += map(maker.define, maker.material_names())
        elif kind.lower() == "shu" and (
            os.path.isfile(argument) or Path(argument).suffix[1:].isalpha()
        ):
            path = Path(argument)
            maps.append(maker.for_reference(read_spectrum(path), path.stem, path.name))
        else:
            maps.append(maker.define(name))
    by_name: dict[str, Map] = {}
    for definition in maps:
        if not np.array_equal(
            by_name.setdefault(definition.name, definition).weights, definition.weights
        ):
            raise InputError(f"two different maps would both be written as {definition.name}")
    return list(by_name.values())


@dataclass(frozen=True)
class Options:
    size: int
    pixel: float | None
    filter: str
    basis: list[MaterialLike]
    reference: Spectrum | PathLike | None
    calibration: Calibration | PathLike | None
    maps: list[str]
    low_noise: bool
    noise_maps: bool
    constrained: bool
    suppress_rings: bool
    threads: int | None

    def plan(self, scan: Scan) -> tuple[Loader, Job]:
        """Everything that can be refused is refused here, before any slice is worked on."""
        known = self.calibration
        if isinstance(known, str | os.PathLike):
            known = load_calibration(known)
        cupping = known if isinstance(known, CuppingCalibration) else None
        if cupping and scan.readings.bins > 1:
            raise InputError("a cupping calibration is for one channel, but this scan has several")
        loader = Loader(scan, self.basis, known if isinstance(known, SlabCalibration) else None)
        geometry = loader.geometry
        checked_coverage(geometry)
        grid = (
            field_grid(geometry, self.size) if self.pixel is None else Grid(self.size, self.pixel)
        )
        native(geometry, grid)
        return loader, Job(
            geometry=geometry,
            grid=grid,
            filter=filter_name(self.filter),
            maps=tuple(self._define_maps(loader, cupping is not None)),
            cupping=cupping,
            constrained=self.constrained,
            low_noise=self.low_noise,
            suppress_rings=self.suppress_rings,
            threads=self.threads,
        )

    def _define_maps(self, loader: Loader, corrected: bool) -> list[Map]:
        if loader.model is None:
            return [self._single_channel_map(corrected)]
        reference = None if self.reference is None else resolve_reference(self.reference)
        shown = loader.basis if loader.slabs and self.basis else None
        maps = _spectral_maps(MapMaker(loader.model._basis, reference, shown), self.maps)
        if self.noise_maps:
            maps += [x.noise() for x in maps if x.electrons is None]
            if self.low_noise:
                warn("the noise maps are those of the images before low-noise filtering")
        return maps

    def _single_channel_map(self, corrected: bool) -> Map:
        only = Map("mu", "mu", "Linear attenuation", "1/mm", np.ones(1))
        if corrected:
            only = Map("hu", "hu", "Cupping-corrected CT number", "HU", np.array([1000.0]), -1000)
        asked = [f"the map {x!r}" for x in self.maps if x.lower() != only.name]
        asked += [x for x in ("basis", "reference", "low_noise", "noise_maps") if getattr(self, x)]
        if asked:
            raise InputError(
                f"{asked[0]} needs spectral data, but this scan has one channel, "
                f"and gives only {only.name}"
            )
        return only

    def describe(self, loader: Loader, job: Job) -> dict[str, object]:
        """For the report, with the defaults filled in."""
        settings = vars(self) | {
            "pixel": job.grid.pixel,
            "maps": ",".join(self.maps) or job.maps[0].name,
            "basis": None,
            "threads": None,
        }
        if loader.model is not None:
            own = ",".join(x.name for x in loader.basis)
            settings["basis"] = own if self.basis or not loader.slabs else "the slab materials"
            settings["reference"] = self.reference or "120 kVp, 7 deg, 3 mm Al, 0.5 mm Cu"
        return {
            name.replace("_", " "): f"a {type(value).__name__} object"
            if isinstance(value, Spectrum | Calibration)
            else value
            for name, value in settings.items()
            if value is not None
        }
