"""How far a typical error of a data-sheet model would move a reconstruction's CT numbers.

A coarse copy of one slice is projected in a parallel beam. The expected signals of those rays are
decomposed with the mistaken model, and the change in their paths is backprojected. This method is
our own.
"""

from collections.abc import Sequence

import numpy as np

from spectralct._checks import Array
from spectralct.corrections.scan import CorrectedScan
from spectralct.diagnostics.uncalibrated import (
    CALIBRATION_COMMAND,
    DensestSlice,
    Sensitivity,
    mistaken_weights,
    sensitivity,
    uncalibrated_note,
)
from spectralct.reconstruction.job import Job
from spectralct.scans.models import SpectrumModels
from spectralct.tomography.fbp import fbp
from spectralct.tomography.geometry import ParallelBeam, ray_distances
from spectralct.tomography.grid import Grid
from spectralct.tomography.projection import project

# The coarse scan resolves an insert of a twentieth of the field of view, and takes milliseconds.
COLUMNS = 128
VIEWS = 64
MAX_LINE_INTEGRAL = 60  # keeps the transmission within the range of float32
MIN_SIGNAL = 1e-30  # avoids the logarithm of zero
RIDGE = 1e-12  # of the Fisher matrix's diagonal; keeps a ray that only one bin sees solvable


def _path_errors(paths: Array, attenuation: Array, stated: Array, mistaken: Array) -> Array:
    """Return how each mistaken model changes the paths, `[error, material, view, column]`.

    `paths` is `[material, view, column]`, `stated` holds the signals `[column, bin, energy]` in
    air, and `mistaken` has a further first axis. The change is one Fisher scoring step on the log
    signals, which are nearly linear in the paths.
    """
    integrals = paths.T.astype(np.float32) @ attenuation.astype(np.float32)
    transmitted = np.exp(-np.clip(integrals, -1, MAX_LINE_INTEGRAL))  # [column, view, energy]

    def detected(weights: Array) -> Array:
        return (transmitted @ weights.swapaxes(1, 2).astype(np.float32)).astype(float)

    signals = np.maximum(detected(stated), MIN_SIGNAL)
    changes = []
    for weights in mistaken:
        expected = np.maximum(detected(weights), MIN_SIGNAL)
        slopes = np.stack([detected(weights * x) / expected for x in attenuation], axis=-1)
        weighted = (slopes * expected[..., None]).swapaxes(-1, -2)
        fisher = weighted @ slopes
        diagonal = np.einsum("...ii->...i", fisher)
        diagonal += RIDGE * diagonal + MIN_SIGNAL
        steps = np.linalg.solve(fisher, weighted @ np.log(expected / signals)[..., None])
        changes.append(steps[..., 0].T)
    return np.array(changes)


class ModelError:
    """Watches a job's basis images, and then composes the note on its uncalibrated model."""

    def __init__(self, scan: CorrectedScan, job: Job) -> None:
        self._scan, self._job = scan, job
        pitch = 2 * job.backprojector.radius / COLUMNS
        self._grid = Grid(COLUMNS, pitch)
        self._rays = ParallelBeam(
            columns=COLUMNS, pitch=pitch, angles=np.arange(VIEWS) * np.pi / VIEWS
        )
        self._factor = int(np.clip(round(pitch / job.grid.pixel), 1, job.grid.size))
        self._slice = DensestSlice(job.grid.slices or job.rows, self._factor, job.scale)
        self.slices = self._slice.sampled  # those whose images `add` needs

    def add(self, images: Sequence[Array | None], blank: Array) -> None:
        """Take the next slices, each `[material, row, column]`."""
        for image, fraction in zip(images, blank, strict=True):
            self._slice.add(image, float(fraction))

    def _fbp(self, rays: Array) -> Array:
        return fbp(rays, self._rays, self._grid, threads=self._job.options.threads)

    def _surroundings(self, shadow: Array) -> Array:
        """Return the object averaged over all rotations, from the mean paths of each column."""
        measured, wanted = np.abs(ray_distances(self._job.geometry)), ray_distances(self._rays)
        order = np.argsort(measured)
        # Neighbours in this order lie on opposite sides of the axis, and differ in a short scan.
        radii, paths = ((x[order][1:] + x[order][:-1]) / 2 for x in (measured, shadow))
        profiles = np.array([np.interp(np.abs(wanted), radii, x) for x in np.nan_to_num(paths).T])
        return self._fbp(np.repeat(profiles[:, None], VIEWS, axis=1))

    def _object(self, shadow: Array | None) -> tuple[Array, Array]:
        """Return the basis images of the whole field of view, and the mask of the job's grid.

        A zoomed image lacks some of the matter that its rays cross, which `shadow` then supplies.
        """
        grid, images = self._job.grid, self._slice.images
        x, y = self._grid.coordinates()
        x, y = x + self._job.backprojector.centre[0], y + self._job.backprojector.centre[1]
        rows, columns = (
            np.floor(distance.ravel() / (grid.pixel * self._factor) + grid.size / self._factor / 2)
            for distance in (grid.center[1] - y, x - grid.center[0])
        )
        last = images.shape[-1] - 1
        inside = np.outer((rows >= 0) & (rows <= last), (columns >= 0) & (columns <= last))
        images = images[:, rows.clip(0, last).astype(int)][..., columns.clip(0, last).astype(int)]
        outside = 0 if shadow is None or len(shadow) < 2 else self._surroundings(shadow)
        field = self._grid.radii() <= self._job.backprojector.radius
        return np.where(inside, images, outside) * field, inside & field

    def _signals_in_air(self) -> tuple[Array, Array]:
        """Return the stated and the mistaken model of the coarse columns, for `_path_errors`."""
        scan = self._scan
        models, raw = scan.reader.detector.models, scan.source.raw
        assert isinstance(models, SpectrumModels)
        assert scan.model is not None
        beam, binned = models.beam, scan.binning.columns
        measured, wanted = ray_distances(scan.geometry), ray_distances(self._rays)[:, None]
        # A half-fan sees the rays beyond its short side from the opposite direction.
        is_seen = (wanted >= measured.min()) & (wanted <= measured.max())
        nearest = np.abs(np.where(is_seen, wanted, -wanted) - measured).argmin(axis=1)
        nearest = binned.entries(nearest, binned.step // 2)
        stated = models.bin_weights(slice(0, 1))[0]
        stated = stated[nearest - binned.source().start] if len(stated) > 1 else stated
        mistaken = mistaken_weights(beam, stated, nearest)
        if beam.integrating:
            stated, mistaken = stated * beam.energies, mistaken * beam.energies

        def rescaled(weights: Array, air: Array, axes: tuple[int, ...]) -> Array:
            return weights * air / np.maximum(weights.sum(axis=axes, keepdims=True), MIN_SIGNAL)

        if raw.air or raw.kind != "counts" or beam.integrating:  # as the model is, bin by bin
            air = scan.model.air.reshape(-1, scan.model.bins).mean(axis=0)[:, None]
            return rescaled(stated, air, (-1,)), rescaled(mistaken, air, (-1,))
        if raw.finds_flux:
            mistaken = rescaled(mistaken, stated.sum(axis=(1, 2), keepdims=True), (-2, -1))
        return stated, mistaken

    def sensitivity(self, shadow: Array | None) -> Sensitivity:
        """`shadow` `[column, material]` holds one row's paths, averaged over the views."""
        job, beam = self._job, self._scan.beam
        assert job.maker is not None
        assert job.basis is not None
        assert beam is not None
        images, inside = self._object(shadow)
        paths = project(images, self._rays, self._grid, threads=job.options.threads)
        attenuation = np.array([x.mu(beam.energies) for x in job.basis.named("a tube's model")])
        errors = _path_errors(paths, attenuation, *self._signals_in_air())
        shu = next((x for x in job.maps if x.name == "shu"), None) or job.maker.define("shu")
        # The CT numbers pass through the same coarse scan, so that they are blurred alike.
        hu, *shifts = self._fbp(np.einsum("m,emvc->evc", shu.weights, [paths, *errors]))
        return sensitivity(np.where(inside, hu + shu.offset, np.nan), np.array(shifts))

    def note(self, shadow: Array | None) -> str:
        beam = self._scan.beam
        assert beam is not None
        slabs = "" if beam.integrating else ", or scan slabs and run `spectralct calibrate slabs`"
        remedy = (
            f"To calibrate, scan a phantom of known materials and run {CALIBRATION_COMMAND}"
            f"{slabs}. Then reconstruct with --calibration FILE.h5"
        )
        return uncalibrated_note(self.sensitivity(shadow), beam.bin_edges is not None, remedy)
