"""Planning of the jobs that the options ask for. Invalid options are refused here."""

from dataclasses import replace

import numpy as np

from spectralct._errors import InputError, unknown, warn
from spectralct._notes import note
from spectralct.corrections.scan import CorrectedScan
from spectralct.diagnostics.uncalibrated import ModelOrigin, origin_of_section
from spectralct.iterative.prior import Regularisation
from spectralct.physics.spectrum_files import resolve_reference
from spectralct.reconstruction.fbp import FilteredBackprojection
from spectralct.reconstruction.grids import plan_grid
from spectralct.reconstruction.iterative import IterativeMethod
from spectralct.reconstruction.job import Job
from spectralct.reconstruction.maps import bin_maps, single_channel_map, spectral_maps
from spectralct.reconstruction.method import Method
from spectralct.reconstruction.options import FIELDS, Options, flag_name, is_set, items, names
from spectralct.scans.scan import DescribedScan
from spectralct.spectral.base_model import Model
from spectralct.spectral.maps import MapMaker
from spectralct.tomography.filters import filter_name

METHODS: dict[str, type[Method]] = {x.name: x for x in (FilteredBackprojection, IterativeMethod)}
ESTIMATORS = ("pooled", "ml")
SPECTRAL_OPTIONS = ("basis", "reference", "low_noise", "noise_maps")
# Scripts may pass these options with any method, so an unused one gives a warning, not an error.
TOLERATED_OPTIONS = ("filter", "extrapolate", "constrained")


def _warn_if_set(options: Options, name: str, reason: str) -> None:
    if is_set(options, name):
        warn(f"{flag_name(FIELDS[name])} has no effect, because {reason}")


def _checked(options: Options) -> Options:
    """Return the options with their names normalised, after checking them against the method."""
    estimator, method = (str(x).lower() for x in (options.estimator, options.method))
    if estimator not in ESTIMATORS:
        raise unknown("estimator", options.estimator, ESTIMATORS)
    if method not in METHODS:
        raise unknown("method", options.method, METHODS)
    Regularisation.of(options.prior, options.strength)
    options = replace(
        options, filter=filter_name(options.filter), estimator=estimator, method=method
    )
    chosen = METHODS[method]
    for other in METHODS.values():
        for name in (x for x in other.options if x not in chosen.options):
            if name in TOLERATED_OPTIONS:
                _warn_if_set(options, name, f"it is for {other.title}, and not for {chosen.title}")
            elif is_set(options, name):
                raise InputError(
                    f"{name} is for {other.title}, and not for {chosen.title}: leave it out, or "
                    f"add --method {other.name}"
                )
    return options


def _spectral_job(job: Job, scan: CorrectedScan, model: Model, asked: list[str]) -> Job:
    """Complete a job for maps that need a material decomposition."""
    options = job.options
    reference = None if options.reference is None else resolve_reference(options.reference)
    maker = MapMaker(
        model.basis, reference, scan.basis if scan.slabs and items(options.basis) else None
    )
    maps = spectral_maps(maker, asked)
    if not any(x.name in ("shu", "vnc") for x in maps):
        _warn_if_set(options, "reference", "it applies only to the maps shu and vnc")
    if options.noise_maps:
        linear = [x for x in maps if x.electrons is None]
        if not linear:
            _warn_if_set(
                options, "noise_maps", "the noise of zeff, a non-linear map, cannot be predicted"
            )
        elif options.low_noise:
            warn(
                "the noise maps describe the images before low-noise filtering, so they "
                "overestimate the noise of the filtered maps"
            )
        if linear and scan.resampling and scan.resampling.interpolates:
            warn(
                "the noise maps leave out that channels were interpolated between views, so away "
                "from the axis they overestimate the noise by up to a quarter"
            )
        maps += [x.noise() for x in linear]
    return replace(job, maps=tuple(maps), scale=model.scale, maker=maker, basis=model.basis)


def _refuse_spectral(scan: CorrectedScan, options: Options, maps: list[str], given: str) -> None:
    """Refuse or warn of spectral options in a run that can make only the map `given`."""
    asked = [f"the map {x!r}" for x in maps] + [x for x in SPECTRAL_OPTIONS if getattr(options, x)]
    if asked and scan.bins == 1:
        raise InputError(
            f"{asked[0]} needs spectral data, but this scan has one channel, so the only "
            f"available map is {given!r}"
        )
    if asked and scan.model is None:
        raise InputError(
            f"{asked[0]} needs a material decomposition. The scan has {scan.bins} bins, but no "
            "forward model: add a [model] section, or give a calibration"
        )
    for name in (*SPECTRAL_OPTIONS, "estimator", "constrained"):
        _warn_if_set(options, name, f"the map {given!r} needs no material decomposition")


def model_origin(scan: CorrectedScan, options: Options) -> ModelOrigin:
    """Say where the forward model of a scan that has one came from."""
    if options.calibration is not None:
        return "calibration"
    if isinstance(scan.source, DescribedScan) and scan.source.description.model:
        return origin_of_section(scan.source.description.model)
    return "table"


def _jobs(job: Job, scan: CorrectedScan, origin: ModelOrigin) -> list[Job]:
    """Return one job for each pass over the scan.

    The bins' attenuation images have a separate pass, so that they do not affect the other maps.
    """
    listed = names(job.options.maps)
    asked = [x for x in listed if x.lower() != "bins"]
    wants_bins = len(asked) < len(listed) or (scan.model is None and scan.bins > 1)
    wants_others = bool(asked) or not wants_bins
    jobs = []
    if wants_others and scan.model:
        jobs.append(_spectral_job(replace(job, model_origin=origin), scan, scan.model, asked))
    elif wants_others and scan.bins == 1:
        only = single_channel_map(scan.cupping is not None)
        _refuse_spectral(scan, job.options, [x for x in asked if x.lower() != only.name], only.name)
        jobs.append(replace(job, maps=(only,), cupping=scan.cupping))
    else:
        _refuse_spectral(scan, job.options, asked, "bins")
        if scan.cupping or (scan.slabs and scan.source.raw.air):
            warn("the calibration has no effect on the bins' attenuation images")
    if wants_bins and not listed:
        note(
            "the scan has no forward model, so the result is an attenuation image for each "
            "bin. CT numbers and material maps need a [model] section or a calibration"
        )
    if wants_bins:
        scale = np.full(scan.bins, 1 / scan.bins)
        jobs.append(replace(job, maps=tuple(bin_maps(scan.grouping.numbers)), scale=scale))
    return jobs


def _with_shown_rays(job: Job, middle_row: int) -> Job:
    """Choose the report's detector row and view from among those that the slices need."""
    windows = [piece.window for slab in job.slabs() for piece in slab]
    first, end = min(x.rows.start for x in windows), max(x.rows.stop for x in windows)
    view = windows[len(windows) // 2].views.start
    return replace(job, report_row=min(max(middle_row, first), end - 1), report_view=view)


def plan(scan: CorrectedScan, options: Options) -> list[Method]:
    """Return a method that is ready to run for each pass over the scan."""
    method = METHODS.get(str(options.method).lower(), FilteredBackprojection)
    backprojector = method.backprojector(scan.geometry)
    grid = plan_grid(scan, backprojector, options)
    origin = model_origin(scan, options)
    options = replace(_checked(options), calibration=None)
    template = Job(options, scan.geometry, backprojector, grid, scan.rows, (), np.ones(1))
    jobs = _jobs(template, scan, origin)
    return [method(scan, _with_shown_rays(job, scan.middle.start)) for job in jobs]
