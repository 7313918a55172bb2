"""What each release made public. Add to these lists; nothing in them may change or go."""

import inspect
import re

import pytest

import spectralct as sct
from support import run

BASIS = "basis=('water', 'cortical_bone')"
CALLS = {
    "CountingModel": f"energies, weights, {BASIS}",
    "Decomposition": "paths, status, model",
    "Ellipse": "material, radius, center=(0.0, 0.0), angle=0.0",
    "FanBeam": "*, source_to_isocenter, source_to_detector, columns, pitch, angles, "
    "detector='flat', offset=0.0",
    "Grid": "size, pixel, center=(0.0, 0.0)",
    "IntegratingModel": f"energies, weights, {BASIS}, *, electronic_noise=0.0",
    "Material": "name, density, mass_fractions",
    "PixelPhantom": "labels, pixel, materials",
    "Response": "incident, recorded, pulses",
    "ShapePhantom": "shapes",
    "SpectralImages": "decomposition, geometry, grid, filter='cosine', *, low_noise=False, "
    "basis=None, threads=None",
    "Spectrum": "energies, photons",
    "backproject": "sinogram, geometry, grid, *, threads=None",
    "calibrate_cupping": "scan, out, *, threads=None",
    "calibrate_slabs": "slabs, out, *, progress=False",
    "decompose": "counts, model, constrained=True, *, solver='fast', threads=None",
    "effective_energy": "material, reference=None",
    "equivalent_energy": f"reference=None, {BASIS}",
    "fbp": "sinogram, geometry, grid, filter='cosine', *, threads=None",
    "ideal_hu": "material, reference=None",
    "info": "",
    "load_calibration": "path",
    "material": "name, density=None",
    "mixture": "parts, *, by='mass', density=None, name='mixture'",
    "optimal_thresholds": "spectrum, response, layers, *, bins, lowest=20.0, map='shu', "
    f"{BASIS}, reference=None, photons=1e6",
    "project": "image, geometry, grid, *, threads=None",
    "read_spectrum": "path",
    "reconstruct": "scan, out, *, size=512, pixel=None, filter='cosine', basis=None, "
    "reference=None, calibration=None, maps=None, low_noise=False, noise_maps=False, "
    "constrained=True, suppress_rings=False, format='npy', scheduler=None, threads=None, "
    "progress=False",
    "reproduce": "out, *, noise_free=False, seed=0, threads=None, progress=False",
    "score_region": "image, region, ideal",
    "sensor_response": "kind, energies, **settings",
    "simulate": "study, out, *, threads=None, progress=False",
    "solution": "solutes, *, solvent='water', name=None",
    "tube_spectrum": "kvp, anode_angle=7.0, filters=None, *, target='W'",
    "CountingModel.expected": "self, paths, *, threads=None",
    "CountingModel.covariance": "self, paths, *, threads=None",
    "IntegratingModel.expected": "self, paths, *, threads=None",
    "IntegratingModel.covariance": "self, paths, *, threads=None",
    "Grid.coordinates": "self",
    "Material.mu": "self, energies",
    "Response.bins": "self, thresholds, energies",
    "Response.equal_count_thresholds": "self, energies, photons, bins, lowest",
    "SpectralImages.map": "self, name, reference=None",
    "SpectralImages.noise": "self, name, reference=None",
    "SpectralImages.synthetic_hu": "self, reference=None, *, water=None, air=None",
    "Spectrum.filtered": "self, filters",
    **{
        f"{phantom}.{method}": arguments
        for phantom in ("ShapePhantom", "PixelPhantom")
        for method, arguments in {
            "signals": "self, geometry, energies, weights, *, subrays=5, threads=None",
            "paths": "self, geometry, subrays=1, threads=None",
            "ideal_image": "self, grid, reference=None",
            "regions": "self, grid, margin=1.5",
        }.items()
    },
}
ATTRIBUTES = {
    "CountingModel": "air",
    "Decomposition": "covariance",
    "FanBeam": "views fan_angles field_of_view",
    "IntegratingModel": "air",
    "Material": "electron_density effective_atomic_number",
    "SpectralImages": "coefficients",
    "Spectrum": "mean_energy",
}
STATUSES = "CONVERGED ON_CONSTRAINT STARVED NOT_CONVERGED INVALID OUT_OF_RANGE"
FLAGS = {
    "": "--version",
    "calibrate cupping": "--out --threads",
    "calibrate slabs": "--out",
    "examples": "--out",
    "info": "",
    "reconstruct": "--out --size --pixel --filter --basis --reference --calibration --maps "
    "--low-noise --noise-maps --unconstrained --suppress-rings --format --scheduler --threads",
    "reproduce": "--out --noise-free --seed --threads",
    "simulate": "--out --threads",
}


@pytest.mark.parametrize("name", CALLS)
def test_released_calls_still_bind(name):
    released = inspect.signature(eval(f"lambda {CALLS[name]}: 0")).parameters
    now = inspect.signature(eval(f"sct.{name}")).parameters
    assert name.split(".")[0] in sct.__all__
    for position, old in enumerate(released.values()):
        new = now[old.name]
        assert old.default in (old.empty, new.default)
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert (new.kind, list(now).index(old.name)) == (old.kind, position)
    assert all(x.default is not x.empty for x in now.values() if x.name not in released)


def test_released_attributes():
    for name, attributes in ATTRIBUTES.items():
        assert set(attributes.split()) <= set(dir(getattr(sct, name)))
    assert [sct.Status(i).name for i in range(6)] == STATUSES.split()
    assert issubclass(sct.InputError, ValueError)
    assert issubclass(sct.ScanWarning, UserWarning)
    assert sct.info().keys() >= {"version", "simd", "threads"}


def test_released_results_and_files(simulate, tmp_path):
    done = sct.reconstruct(simulate(), tmp_path, size=8, format="npy,tiff,nifti,dicom")
    names = {x.relative_to(tmp_path).as_posix() for x in done.files}
    assert names >= {"shu.npy", "shu.tif", "shu.nii", "dicom/shu", "report.html"}
    assert (done.grid.size, done.offset, done.warnings) == (8, 0, ())


@pytest.mark.parametrize("command", FLAGS)
def test_released_flags(command):
    done = run(*command.split(), "--help")
    assert set(re.findall(r"--[a-z-]+", done.stdout)) >= {"--help", *FLAGS[command].split()}
