"""The iterative method on anatomy: its errors beside FBP's, and its time beside svmbir's.

The objects are the two CT slices that come with pydicom. They are projected at twice the resolution
at which they are reconstructed.
"""

import functools
import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom.data import get_testdata_file
from scipy import ndimage

import spectralct as sct
from spectralct._checks import Array
from spectralct.pipeline.opening import OpenScan
from timing import print_heading, print_row

DOSES = (3e4, 3e5, 3e6)  # photons in a ray, before the object
THRESHOLDS = [20, 50, 65, 80]
ENERGY = 70.0  # keV, of the scans with one channel
SOURCE_DISTANCE = 500.0


@dataclass(frozen=True, eq=False)
class Anatomy:
    phantom: sct.ImagePhantom
    grid: sct.Grid
    soft_range: tuple[float, float]  # in HU

    def truth(self, bins: int) -> Array:
        reference = sct.Spectrum([ENERGY], [1.0]) if bins == 1 else None
        fine = self.phantom.ideal_image(self.phantom.grid, reference)
        return fine.reshape(self.grid.size, 2, -1, 2).mean(axis=(1, 3))

    def score(self, image: Array, bins: int) -> tuple[float, float, float]:
        """The RMSE in the largest region of soft tissue and in the whole body, and the flat share.

        That is the share of neighbouring soft pixels that differ by less than a tenth of the true
        image's median difference.
        """
        truth, (low, high) = self.truth(bins), self.soft_range
        labels, _ = ndimage.label(ndimage.binary_erosion((truth > low) & (truth < high), None, 3))
        soft = labels == np.bincount(labels[labels > 0]).argmax()
        body = ndimage.binary_fill_holes(truth > -500)

        def steps(values: Array) -> Array:
            masked = np.where(soft, values, np.nan)
            found = np.r_[np.diff(masked, axis=0).ravel(), np.diff(masked, axis=1).ravel()]
            return np.abs(found[np.isfinite(found)])

        soft_error, body_error = (np.sqrt(np.mean((image - truth)[x] ** 2)) for x in (soft, body))
        return soft_error, body_error, np.mean(steps(image) < np.median(steps(truth)) / 10)


def _sample(name: str) -> sct.ImagePhantom:
    return sct.ImagePhantom.from_file(get_testdata_file(name, download=False))


@functools.cache
def head() -> Anatomy:
    phantom = _sample("J2K_pixelrep_mismatch.dcm")
    return Anatomy(phantom, sct.Grid(256, 2 * phantom.grid.pixel), (0, 70))


@functools.cache
def spine() -> Anatomy:
    """A disc around a vertebra, enlarged twofold. Its texture is mostly its own scanner's noise."""
    sample = _sample("CT_small.dcm")
    fine = sct.Grid(256, sample.grid.pixel)
    inside = np.hypot(*fine.coordinates()) < 120 * fine.pixel
    hu = np.where(inside, ndimage.zoom(sample.hu, 2, order=1), -1000)
    return Anatomy(sct.ImagePhantom(hu, fine.pixel), sct.Grid(128, 2 * fine.pixel), (-150, 150))


@functools.cache
def fan(anatomy: Anatomy) -> sct.FanBeam:
    """The rays lie a little closer than the pixels."""
    views = 15 * anatomy.grid.size // 8
    return sct.FanBeam(
        source_to_isocenter=SOURCE_DISTANCE,
        source_to_detector=2 * SOURCE_DISTANCE,
        columns=5 * anatomy.grid.size // 4,
        pitch=1.8 * anatomy.grid.pixel,
        angles=np.arange(views) * 2 * np.pi / views,
    )


def spectrum(bins: int) -> tuple[Array, Array]:
    """The energies, and each bin's weights for one photon."""
    if bins == 1:
        return np.array([ENERGY]), np.ones((1, 1))
    tube = sct.tube_spectrum(120, filters={"Al": 3.0, "Cu": 0.5})
    response = sct.sensor_response("cdte", tube.energies).bins(THRESHOLDS, tube.energies)
    return tube.energies, tube.photons * response


@functools.cache
def _means(anatomy: Anatomy, geometry: sct.FanBeam | sct.ParallelBeam, bins: int) -> Array:
    return anatomy.phantom.signals(geometry, *spectrum(bins), subrays=2)


def _hu(attenuation: Array) -> Array:
    return 1000 * (attenuation / sct.material("water").mu(ENERGY) - 1)


@contextmanager
def _one_channel(counts: Array, air: float, keys: str) -> Iterator[OpenScan]:
    """Open a scan of counts `[view, column, 1]`. `keys` are those of the geometry."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savez(folder / "scan.npz", counts=counts, air=np.full(counts.shape[1:], air))
        (folder / "scan.toml").write_text(
            f"version = 1\n[geometry]\n{keys}\n[data]\n"
            'counts = { file = "scan.npz", key = "counts", axes = "view column bin" }\n'
            'air = { file = "scan.npz", key = "air", axes = "column bin" }\n'
        )
        yield sct.open_scan(folder / "scan.toml")


def _image(scan: OpenScan, grid: sct.Grid, **options: object) -> Array:
    return _hu(scan.images(size=grid.size, pixel=grid.pixel, **options).maps["mu"].squeeze())


def images(anatomy: Anatomy, bins: int, photons: float) -> tuple[Array, Array]:
    """FBP and the iterative image of one noisy fan-beam scan, in HU."""
    geometry, grid = fan(anatomy), anatomy.grid
    counts = np.random.default_rng(0).poisson(photons * _means(anatomy, geometry, bins))
    if bins == 1:
        keys = (
            f"source_to_isocenter = {SOURCE_DISTANCE}\nsource_to_detector = {2 * SOURCE_DISTANCE}\n"
            f"pitch = {geometry.pitch}\nangle_step_deg = {360 / geometry.views}"
        )
        with _one_channel(counts, photons, keys) as scan:
            return _image(scan, grid), _image(scan, grid, method="iterative")
    energies, weights = spectrum(bins)
    model = sct.CountingModel(energies, photons * weights)
    fbp = sct.SpectralImages(sct.estimate(counts, model, geometry), geometry, grid)
    return fbp.map("shu"), sct.IterativeImages(counts, model, geometry, grid).map("shu")


def errors() -> None:
    print_heading("Object", "Bins", "Photons", "Soft tissue", "FBP", "Whole body", "FBP", "Flat")
    for anatomy, bins, photons in itertools.product((head, spine), (1, 4), DOSES):
        fbp, ours = (anatomy().score(x, bins) for x in images(anatomy(), bins, photons))
        cells = (f"{x:.1f}" for x in (ours[0], fbp[0], ours[1], fbp[1]))
        print_row(anatomy.__name__, bins, f"{photons:.0e}", *cells, f"{ours[2]:.0%}")


def beside_svmbir(threads: int) -> None:
    """Parallel beams through the head. svmbir gets the best of its settings, and a warm cache."""
    import svmbir

    anatomy, views = head(), 360
    grid, angles = anatomy.grid, np.arange(views) * np.pi / views
    geometry = sct.ParallelBeam(columns=288, pitch=0.9 * grid.pixel, angles=angles)
    keys = f'beam = "parallel"\npitch = {geometry.pitch}\nangle_step_deg = {180 / views}'

    def theirs(counts: Array, photons: float, cache: str, **settings: float) -> tuple[float, float]:
        integrals = -np.log(np.maximum(counts, 0.5) / photons).swapaxes(1, 2)
        start = time.process_time()
        image = svmbir.recon(
            integrals,
            1.5 * np.pi - angles,  # its convention
            weight_type="transmission",
            num_rows=grid.size,
            num_cols=grid.size,
            delta_channel=geometry.pitch,
            delta_pixel=grid.pixel,
            num_threads=threads,
            svmbir_lib_path=cache,
            verbose=0,
            **settings,
        )[0]
        seconds = time.process_time() - start
        return anatomy.score(_hu(image), 1)[0], seconds

    print_heading("Photons", "Our RMSE", "CPU (s)", "svmbir's RMSE", "CPU (s)", "Ratio", "Settings")
    with tempfile.TemporaryDirectory() as cache:
        for photons in DOSES:
            counts = np.random.default_rng(0).poisson(photons * _means(anatomy, geometry, 1))
            trial = functools.partial(theirs, counts, photons, cache)
            best = _searched(lambda x, trial=trial: trial(**x)[0])
            error, seconds = trial(**best)
            with _one_channel(counts, photons, keys) as scan:
                start = time.process_time()
                image = _image(scan, grid, method="iterative", threads=threads)
                own_seconds = time.process_time() - start
            own = anatomy.score(image, 1)[0], own_seconds
            cells = (f"{x:.2f}" for x in (*own, error, seconds, seconds / own[1]))
            print_row(f"{photons:.0e}", *cells, best)


def _searched(error_of: Callable[[dict[str, float]], float]) -> dict[str, float]:
    """Lower the error by changing one of svmbir's settings at a time, until no step helps."""
    error = functools.cache(
        lambda x: error_of({"snr_db": x[0], "sharpness": x[1], "T": 10 ** x[2]})
    )
    steps = [tuple(x) for x in np.r_[np.diag([3, 1, 1]), np.diag([-3, -1, -1])].tolist()]
    best = (33, -1, 0)
    while True:
        for step in steps:
            trial = tuple(a + b for a, b in zip(best, step, strict=True))
            if error(trial) < 0.99 * error(best):
                best = trial
                steps.insert(0, steps.pop(steps.index(step)))
                break
        else:
            return {"snr_db": best[0], "sharpness": best[1], "T": 10 ** best[2]}
