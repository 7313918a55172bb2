"""Synthetic Hounsfield units and spectral maps from photon-counting CT.

A photon-counting scanner records counts in several energy bins. This package decomposes the counts
into basis materials, reconstructs the basis images, and combines them into synthetic Hounsfield
units: the CT numbers that a conventional scanner with a chosen tube spectrum would measure without
beam hardening. The same basis images give virtual monoenergetic images and other maps.

Where to start:

- `simulate`, `align`, `reconstruct`, `synthesize` and `measure` run whole jobs from files to files,
  as the commands of the same names do. `calibrate_phantom`, `calibrate_slabs` and
  `calibrate_cupping` make calibrations.
- `open_scan` and `open_arrays` read and correct a scan. `estimate` or `decompose` performs the
  material decomposition with a `CountingModel` or an `IntegratingModel`. `SpectralImages` or
  `IterativeImages` reconstructs the maps.
- `FanBeam`, `ConeBeam`, `ParallelBeam`, `VectorBeam` and `Grid` describe the geometry for
  `project`, `backproject` and `fbp`.
- `material`, `tube_spectrum`, `sensor_response` and `ideal_hu` provide the X-ray physics, and
  `ShapePhantom`, `PixelPhantom` and `ImagePhantom` provide objects to scan. `scatter_signals`
  computes scatter.

Lengths are in mm, attenuation in 1/mm, energies in keV, densities in g/cm³ and concentrations in
mg/mL. Angles are in radians, except for the anode angle. Arrays may have any real dtype and stride.

Input that cannot be used raises `InputError`, and a doubtful scan gives a `ScanWarning`. Functions
that take `threads` release the GIL, stop on Ctrl-C, and may be called from several threads or after
a fork. `info()` reports the instruction set and the number of threads, and `__version__` is the
version.

The names in `__all__` are the public interface. The subpackages are private, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from spectralct._errors import InputError, ScanWarning
from spectralct._runtime import info
from spectralct._version import __version__
from spectralct.physics.count_loss import CountLoss
from spectralct.physics.hounsfield import effective_energy, ideal_hu
from spectralct.physics.materials import Material, material, mixture, solution
from spectralct.physics.response import Response
from spectralct.physics.sensors import sensor_response
from spectralct.physics.spectra import Spectrum
from spectralct.physics.tube import tube_spectrum
from spectralct.reconstruction.estimator import estimate
from spectralct.reconstruction.images import SpectralImages
from spectralct.spectral.decomposition import Decomposition, Status, decompose
from spectralct.spectral.maps import equivalent_energy
from spectralct.spectral.models import CountingModel, IntegratingModel
from spectralct.tomography.fbp import fbp
from spectralct.tomography.geometry import ConeBeam, FanBeam, ParallelBeam
from spectralct.tomography.grid import Grid
from spectralct.tomography.projection import backproject, project
from spectralct.tomography.vectors import VectorBeam

if TYPE_CHECKING:
    from spectralct.calibration.files import load_calibration
    from spectralct.evaluation.measure import measure
    from spectralct.evaluation.regions import concentration_line, contrast_to_noise, score_region
    from spectralct.evaluation.reproduce import reproduce
    from spectralct.evaluation.spectra import noise_power_spectrum, transfer_function
    from spectralct.physics.spectrum_files import read_spectrum
    from spectralct.pipeline.align import align
    from spectralct.pipeline.calibrate import calibrate_cupping, calibrate_slabs
    from spectralct.pipeline.calibrate_phantom import calibrate_phantom
    from spectralct.pipeline.opening import open_arrays, open_scan
    from spectralct.pipeline.reconstruct import reconstruct
    from spectralct.pipeline.synthesize import synthesize
    from spectralct.reconstruction.iterative_images import IterativeImages
    from spectralct.scatter.signals import scatter_signals
    from spectralct.simulation.image_phantom import ImagePhantom
    from spectralct.simulation.phantoms import PixelPhantom, ShapePhantom
    from spectralct.simulation.shapes import Cylinder, Ellipse, Ellipsoid
    from spectralct.simulation.study import simulate
    from spectralct.spectral.thresholds import optimal_thresholds

# The module of each name that is imported on first use, to keep `import spectralct` quick.
_LAZY_IMPORTS = {
    "Cylinder": "simulation.shapes",
    "Ellipse": "simulation.shapes",
    "Ellipsoid": "simulation.shapes",
    "ImagePhantom": "simulation.image_phantom",
    "IterativeImages": "reconstruction.iterative_images",
    "PixelPhantom": "simulation.phantoms",
    "ShapePhantom": "simulation.phantoms",
    "align": "pipeline.align",
    "calibrate_cupping": "pipeline.calibrate",
    "calibrate_phantom": "pipeline.calibrate_phantom",
    "calibrate_slabs": "pipeline.calibrate",
    "concentration_line": "evaluation.regions",
    "contrast_to_noise": "evaluation.regions",
    "load_calibration": "calibration.files",
    "measure": "evaluation.measure",
    "noise_power_spectrum": "evaluation.spectra",
    "open_arrays": "pipeline.opening",
    "open_scan": "pipeline.opening",
    "optimal_thresholds": "spectral.thresholds",
    "read_spectrum": "physics.spectrum_files",
    "reconstruct": "pipeline.reconstruct",
    "reproduce": "evaluation.reproduce",
    "scatter_signals": "scatter.signals",
    "score_region": "evaluation.regions",
    "simulate": "simulation.study",
    "synthesize": "pipeline.synthesize",
    "transfer_function": "evaluation.spectra",
}

__all__ = [
    "ConeBeam",
    "CountLoss",
    "CountingModel",
    "Cylinder",
    "Decomposition",
    "Ellipse",
    "Ellipsoid",
    "FanBeam",
    "Grid",
    "ImagePhantom",
    "InputError",
    "IntegratingModel",
    "IterativeImages",
    "Material",
    "ParallelBeam",
    "PixelPhantom",
    "Response",
    "ScanWarning",
    "ShapePhantom",
    "SpectralImages",
    "Spectrum",
    "Status",
    "VectorBeam",
    "__version__",
    "align",
    "backproject",
    "calibrate_cupping",
    "calibrate_phantom",
    "calibrate_slabs",
    "concentration_line",
    "contrast_to_noise",
    "decompose",
    "effective_energy",
    "equivalent_energy",
    "estimate",
    "fbp",
    "ideal_hu",
    "info",
    "load_calibration",
    "material",
    "measure",
    "mixture",
    "noise_power_spectrum",
    "open_arrays",
    "open_scan",
    "optimal_thresholds",
    "project",
    "read_spectrum",
    "reconstruct",
    "reproduce",
    "scatter_signals",
    "score_region",
    "sensor_response",
    "simulate",
    "solution",
    "synthesize",
    "transfer_function",
    "tube_spectrum",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY_IMPORTS:
        raise AttributeError(f"module 'spectralct' has no attribute {name!r}")
    return getattr(importlib.import_module(f"spectralct.{_LAZY_IMPORTS[name]}"), name)


def __dir__() -> list[str]:
    return __all__
