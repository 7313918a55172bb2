"""Turning a scan's files into slices, each with the forward model of its detector row."""

from dataclasses import replace

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.calibration.slabs import (
    SlabCalibration,
    require_same_elements,
    require_same_layout,
)
from spectralct.corrections.alignment import estimate_offset
from spectralct.corrections.dead import sampled
from spectralct.descriptions.materials import Materials
from spectralct.descriptions.model import Beam
from spectralct.descriptions.scan import Scan
from spectralct.physics.materials import MaterialLike
from spectralct.pipeline.slices import Slice
from spectralct.spectral.basis import DEFAULT_BASIS
from spectralct.spectral.models import CountingModel, IntegratingModel, Model


class Loader:
    def __init__(
        self,
        scan: Scan,
        basis: list[MaterialLike] | None = None,
        slabs: SlabCalibration | None = None,
    ) -> None:
        self.scan, self.geometry, self.slabs = scan, scan.geometry, slabs
        known = Materials(scan.description)
        self.basis = [known[x] if isinstance(x, str) else x for x in basis or DEFAULT_BASIS]
        self._shared: tuple[Model | None, Array] | None = None
        self.beam = None if slabs else scan.beam(self.geometry)
        self._require_usable()
        if scan.description.geometry.offset == "auto":
            data = self.load(self.scan.middle)
            sinogram, _ = data.line_integrals(data.dead_columns())
            self.geometry = replace(self.geometry, offset=estimate_offset(sinogram, self.geometry))
            self.beam, self._shared = self.beam and scan.beam(self.geometry), None
        self.model = self._model_of(scan.middle)[0]  # stands for all rows

    def _require_usable(self) -> None:
        readings = self.scan.readings
        if self.slabs:
            require_same_layout(self.slabs, self.geometry, readings.slices, readings.bins)
            if readings.kind == "counts":
                means = sampled(readings.read(self.scan.middle)).mean(axis=0, dtype=float)
                require_same_elements(self.slabs, self._row(self.scan.middle), means)
        elif self.beam:
            if not self.beam.has_scale and (self.beam.integrating or not readings.has_air):
                instead = "" if self.beam.integrating else ", or the scan an air scan"
                raise InputError(
                    f"the model needs photons (in one reading of a ray in air){instead}"
                )
        elif readings.bins > 1:
            raise InputError(
                f"the scan has {readings.bins} bins, but no forward model: add a [model] section, "
                "or give a slab calibration"
            )
        elif readings.kind == "counts" and not readings.has_air:
            raise InputError("counts in one channel need an air scan, to give line integrals")

    def _row(self, index: int) -> int:
        return index if self.slabs and len(self.slabs.coefficients) > 1 else 0

    def _model_of(self, index: int) -> tuple[Model | None, Array]:
        readings = self.scan.readings
        varies = readings.air_varies_by_slice or bool(self.beam and self.beam.varies_by_slice)
        if self._shared is None or varies or (self.slabs and len(self.slabs.coefficients) > 1):
            self._shared = self._build(index, readings.air(index))
        return self._shared

    def load(self, index: int) -> Slice:
        readings = self.scan.readings
        (model, dead), air = self._model_of(index), readings.air(index)
        if model is not None and (air is None or not isinstance(model, IntegratingModel)):
            air = model.air
        return Slice(readings.read(index), readings.kind == "counts", air, dead, model)

    def _build(self, index: int, air: Array | None) -> tuple[Model | None, Array]:
        """With the columns that are known to be dead, which get harmless stand-in values."""
        dead = self.scan.readings.dead.copy()
        if air is not None:
            dead |= ~(np.isfinite(air) & (air > 0)).all(axis=1)
            if dead.all():
                raise InputError("the air scan has no column with counts in every bin")
            air = np.where(dead[:, None], air[~dead].mean(axis=0), air)
        if self.slabs:
            row = self._row(index)
            return self.slabs.model(row, air), dead | self.slabs.bad[row]
        if self.beam is None:
            return None, dead
        weights = self._bin_weights(self.beam, index)
        blind: Array = (weights.sum(axis=2) == 0).any(axis=1)
        if blind.any() and not blind.all():
            weights[blind] = weights[~blind].mean(axis=0)
            dead |= blind
        if air is not None and not self.beam.integrating and not blind.all():
            weights = weights * (air / weights.sum(axis=2))[..., None]
        weights = weights[0] if len(weights) == 1 else weights
        if self.beam.integrating:
            noise = self.beam.electronic_noise
            return IntegratingModel(
                self.beam.energies, weights, self.basis, electronic_noise=noise
            ), dead
        return CountingModel(self.beam.energies, weights, self.basis), dead

    def _bin_weights(self, beam: Beam, index: int) -> Array:
        weights, bins = beam.weights(index).astype(float), self.scan.readings.bins
        if weights.shape[1] != bins:
            raise InputError(f"the model has {weights.shape[1]} bins, but the scan has {bins}")
        # Weights that never rise from one bin to the next count above thresholds too.
        if self.scan.description.data.cumulative:
            differences = -np.diff(weights, axis=1, append=0)
            if differences.min() >= -1e-6 * weights.max():
                return np.maximum(differences, 0)
        return weights
