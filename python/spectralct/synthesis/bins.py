"""An image for each bin, as an [images] section describes them."""

import re
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, unknown, warn
from spectralct.descriptions import schema
from spectralct.descriptions.arrays import NamedArray
from spectralct.descriptions.documents import read_document
from spectralct.descriptions.materials import Materials
from spectralct.descriptions.model import BeamReader
from spectralct.formats.placement import Placement
from spectralct.formats.records import read_records
from spectralct.formats.series import located
from spectralct.physics.elements import elements
from spectralct.physics.materials import Material, material
from spectralct.spectral.basis import DEFAULT_BASIS, Basis, separation
from spectralct.spectral.maps import LIGHTEST_AGENT, is_agent, make_up
from spectralct.spectral.slab_model import ENERGIES
from spectralct.synthesis.unmixing import Unmixing, names_of
from spectralct.tomography.geometry import ParallelBeam

_LABEL = re.compile(
    r"(?i)$|(bin|channel|energy|thresh|low|high|from|to|note|comment|remark|index|no\b)|.*kev"
)
PLAUSIBLE_DENSITY = (0.14, 5.0)  # of an object's bulk, in electrons relative to water

Matrix = tuple[tuple[Material, ...], Array]  # a basis, and its attenuation [bin, material] in 1/mm


class BinImages:
    def __init__(self, path: Path) -> None:
        self.description = read_document(path, schema.ImagesDescription)
        self._section, self._folder = self.description.images, path.parent
        self._known, section = Materials(self.description), self._section
        self._array = self._opened(section.attenuation, "attenuation")
        self.bins, pixel = self._array.size("bin"), section.pixel
        shape = tuple(
            self._array.sizes[x] for x in ("slice", "row", "column") if x in self._array.sizes
        )
        self.placement = Placement.centred(shape, (pixel, pixel), section.slice_spacing or pixel)
        stated = {
            "matrix": section.matrix,
            "inserts": section.inserts,
            "[model]": self.description.model,
        }
        if len(ways := [name for name, value in stated.items() if value]) != 1:
            raise InputError(
                "say how the materials attenuate by exactly one of matrix, inserts and [model]"
            )
        self.way = ways[0]

    def _opened(self, spec: schema.ArraySpec, role: str) -> NamedArray:
        layouts = ["row column"] * bool(spec.bins) + ["slice row column"] * bool(spec.bins)
        layouts = layouts or ["bin row column", "bin slice row column"]
        return NamedArray(spec, self._folder, role, layouts, order="bin slice row column")

    def _read(self, array: NamedArray, index: int) -> Array:
        values = array.read(slice=slice(index, index + 1))[:, 0].astype(np.float32)
        return np.where(
            np.isfinite(values), values * self._section.scale + self._section.offset, np.nan
        )

    def read(self, index: int) -> Array:
        """[bin, row, column], in 1/mm."""
        return self._read(self._array, index)

    def _from_table(self, basis: list[Material]) -> Matrix:
        table = read_records(path := located(self._folder, str(self._section.matrix)))
        columns = {}
        for i, heading in enumerate(table.headings):
            if not _LABEL.match(heading):
                try:
                    own = self._known[re.sub(r"\s*([(\[].*|cm\^?2/g)$", "", heading)]
                except InputError as error:
                    raise InputError(f"{path} needs a material as each heading: {error}") from None
                columns[own] = table.numbers(i)
        if len(table.rows) != self.bins:
            raise InputError(f"{path} has {len(table.rows)} rows, but there are {self.bins} bins")
        for own, values in columns.items():
            low, high = 10 * own.mu([400, 6]) / own.density
            if values.min() < 0.7 * low or values.max() > high:
                raise InputError(
                    f"{path} must be in cm²/g, but {own.name} runs from {values.min():g} to "
                    f"{values.max():g}, which it has at no usual energy"
                )
        by_name = {x.name: x for x in columns}
        if absent := [x.name for x in basis if x.name not in by_name]:
            raise unknown(f"column of {path}", absent[0], by_name)
        used = tuple(by_name[x.name] for x in basis) or tuple(columns)
        return used, np.transpose([columns[x] * x.density / 10 for x in used])

    def _from_model(self, model: schema.Model, basis: list[Material]) -> Matrix:
        ray = ParallelBeam(columns=1, pitch=1, angles=np.zeros(1))
        beam = BeamReader(self._folder, ray, [], 1, self._known).read(model, self.bins)
        weights = beam.weights(slice(0, 1))[0, 0] * (beam.energies if beam.integrating else 1)
        if len(weights) != self.bins or not weights.any(axis=1).all():
            raise InputError(f"the model must have {self.bins} bins, each with some photons")
        used, lit = tuple(basis or map(material, DEFAULT_BASIS)), weights.any(axis=0)
        shares = weights[:, lit] / weights.sum(axis=1, keepdims=True)
        return used, shares @ np.transpose([x.mu(beam.energies[lit]) for x in used])

    def _insert_mean(self, array: NamedArray, insert: schema.Insert) -> Array:
        index = array.size("slice") // 2 if insert.slice is None else insert.slice
        rows, columns = np.ogrid[: array.size("row"), : array.size("column")]
        inside = np.hypot(rows - insert.row, columns - insert.column) <= insert.radius
        if 0 <= index < array.size("slice") and inside.any():
            mean = self._read(array, index)[:, inside].mean(axis=1, dtype=float)
            if np.isfinite(mean).all():
                return mean
        raise InputError(
            f"the insert of {insert.material} lies outside the calibration image's values"
        )

    def _from_inserts(self, basis: list[Material]) -> Matrix:
        spec, inserts = self._section.calibration, self._section.inserts
        array = self._opened(spec, "calibration") if spec else self._array
        array.require("calibration", bin=self.bins)
        contents = [self._known[x.material] for x in inserts]
        heavy = dict.fromkeys(
            symbol
            for x in filter(is_agent, contents)
            for symbol in x.mass_fractions
            if elements()[symbol].number >= LIGHTEST_AGENT
        )
        used = tuple(basis or map(material, ["water", *heavy] if heavy else DEFAULT_BASIS))
        parts = make_up(contents, Basis.of(used, ENERGIES)).T
        sizes = np.array([x.mu(60.0) for x in used])
        if len(parts) < len(used) or np.linalg.svd(parts * sizes / sizes.min())[1][-1] < 0.02:
            raise InputError(
                f"the inserts cannot calibrate {names_of(used)}: add one with enough of each"
            )
        means = np.array([self._insert_mean(array, x) for x in inserts])
        matrix = np.linalg.lstsq(parts, means)[0].T
        misses = np.abs(parts @ matrix.T - means).max(axis=1) / np.abs(means).max()
        if misses.max() > 0.08:
            warn(
                f"the inserts do not agree: that of {inserts[misses.argmax()].material} is "
                f"{misses.max():.0%} off the fit. Check their places and contents"
            )
        return used, matrix

    def noise(self) -> Array:
        """[bin]: as stated, or from the differences between neighbours in the middle slice."""
        if (stated := self._section.noise) is not None:
            if len(stated) != self.bins:
                raise InputError(f"noise has {len(stated)} values, but there are {self.bins} bins")
            return np.array(stated) * self._section.scale
        images = self.read(self.placement.count // 2)
        inside = _matter(images.mean(axis=0))
        steps = np.abs(images[:, 2:] - images[:, :-2])[:, inside[2:] & inside[:-2]]
        found = np.median(steps, axis=1) / 0.954 if steps.size else np.zeros(self.bins)
        return found if found.all() else np.ones(self.bins)

    def unmixing(
        self, names: list[Material | str], non_negative: bool
    ) -> tuple[tuple[Material, ...], Unmixing]:
        basis, model = (
            [self._known[x] if isinstance(x, str) else x for x in names],
            self.description.model,
        )
        if model:
            used, matrix = self._from_model(model, basis)
        else:
            used, matrix = (self._from_table if self.way == "matrix" else self._from_inserts)(basis)
        Basis.of(used, ENERGIES)  # which has two to four
        if len(used) > self.bins or separation(matrix) < 1e-4:
            raise InputError(f"the {self.bins} bins cannot separate {names_of(used)}")
        noise = self.noise()
        free = Unmixing(matrix, np.zeros(self.bins), noise, False)
        _check_scale(free(self.read(self.placement.count // 2)), used)
        return used, Unmixing(matrix, np.zeros(self.bins), noise, non_negative)


def _matter(image: Array) -> Array:
    """A mask of what is neither air nor missing."""
    known = np.isfinite(image)
    return known & (np.nan_to_num(image) > 0.2 * np.percentile(np.nan_to_num(image), 97))


def _check_scale(images: Array, materials: tuple[Material, ...]) -> None:
    electrons = np.tensordot([x.electron_density for x in materials], images, 1)
    if (inside := _matter(electrons)).any():
        density = np.median(electrons[inside])
        if not PLAUSIBLE_DENSITY[0] < density < PLAUSIBLE_DENSITY[1]:
            warn(
                f"the object comes out {density:.3g} times as dense as water. Does scale turn the "
                "stored values into 1/mm? For 1/cm it is 0.1"
            )
