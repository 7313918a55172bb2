"""The plain record that a reconstruction's report is made from."""

import platform
from dataclasses import fields

import numpy as np

from spectralct._checks import Array
from spectralct._errors import listing
from spectralct._runtime import info
from spectralct.calibration.files import Calibration
from spectralct.export.volumes import Volume
from spectralct.formats.text import read_text
from spectralct.physics.spectra import Spectrum
from spectralct.pipeline.findings import Summary
from spectralct.pipeline.job import Job
from spectralct.pipeline.opening import OpenScan
from spectralct.pipeline.options import Options, items, names
from spectralct.reports.reconstruction import ReconstructionRecord, ShownMap
from spectralct.spectral.decomposition import Status
from spectralct.spectral.maps import Map
from spectralct.tomography.geometry import ConeBeam
from spectralct.tomography.grid import Grid


def _note(definition: Map) -> str:
    if definition.kind != "shu" or definition.is_noise:
        return ""
    if definition.energy is None:
        return "no single energy is equivalent"
    return f"equivalent to a monoenergetic image at {definition.energy:.1f} keV"


def _shown(volume: Volume) -> ShownMap:
    x = volume.map
    return ShownMap(x.name, x.title, x.unit, _note(x), volume.middle(), volume.windows())


def _runs(chosen: Array, grid: Grid) -> str:
    edges, z = (
        np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2),
        grid.heights,
    )
    runs = [f"{a + 1} to {b} (z = {z[a]:.4g} to {z[b - 1]:.4g} mm)" for a, b in edges]
    return listing(runs, 6) or "none"


def _scan_facts(scan: OpenScan, job: Job, blank: Array) -> dict[str, object]:
    geometry, stated, data = job.geometry, scan.source.description.geometry, scan.source.data
    facts: dict[str, object] = {
        "beam": stated.beam,
        "views, rows, columns, bins": f"{data.views}, {data.rows}, {data.columns}, {data.bins}",
        **job.method.facts() | ({"method": "iterative"} if job.iterates else {}),
        "offset": f"{scan.offset:g} columns" + " (estimated)" * (stated.offset == "auto"),
        "field of view": f"{2 * job.method.radius:.1f} mm",
    }
    if (used := (geometry.views, scan.rows, geometry.columns)) != data.sizes:
        facts["after cropping and binning"] = ", ".join(map(str, used))
    if corrected := scan.source.description.data.given("dark", "mask", "saturation", "flux"):
        facts["corrected for"] = ", ".join(corrected)
    if not isinstance(geometry, ConeBeam):
        return facts | {"slice spacing": f"{scan.slice_spacing:.4g} mm"}
    return facts | {
        "roll": f"{np.degrees(geometry.roll):.3g}°" + " (estimated)" * (stated.roll_deg == "auto"),
        "slices with enough data in the whole field": _runs(blank == 0, job.grid),
        "slices that are blank in its outer part": _runs((blank > 0) & (blank < 1), job.grid),
        "slices that are all blank": _runs(blank == 1, job.grid),
    }


def _settings(scan: OpenScan, options: Options, job: Job) -> dict[str, object]:
    """With the defaults filled in."""
    settings = {x.name: getattr(options, x.name) for x in fields(options) if x.metadata} | {
        "pixel": job.grid.pixel,
        "slices": job.grid.slices,
        "slice_spacing": job.grid.slice_spacing,
        "center": ",".join(f"{x:g}" for x in job.grid.center),
        "maps": ",".join(names(options.maps)) or job.maps[0].name,
        "format": ",".join(names(options.format)),
        "basis": None,
        "estimator": scan.model and job.options.estimator,
        "scheduler": None,
        "threads": None,
    }
    if scan.model is not None:
        own, slabs = ",".join(x.name for x in scan.models.basis), scan.models.slabs
        settings["basis"] = own if items(options.basis) or not slabs else "the slab materials"
        settings["reference"] = options.reference or "120 kVp, 7 deg, 3 mm Al, 0.5 mm Cu"
    stated = {
        name.replace("_", " "): f"a {type(value).__name__} object"
        if isinstance(value, Spectrum | Calibration)
        else value
        for name, value in settings.items()
        if value is not None
    }
    software = {**info(), "python": platform.python_version(), "numpy": np.__version__}
    return {"scan": scan.source.path, **stated, **software}


def reconstruction_record(
    scan: OpenScan,
    options: Options,
    job: Job,
    summary: Summary,
    volumes: list[Volume],
    warnings: list[str],
) -> ReconstructionRecord:
    count, width = volumes[0].count, job.grid.size * job.grid.pixel
    return ReconstructionRecord(
        title=scan.source.title + " (preview)" * options.preview,
        warnings=warnings,
        caption=f"Slice {count // 2 + 1} of {count}, {width:.4g} mm wide, with each window.",
        maps=[_shown(x) for x in volumes],
        rays={x.name.lower().replace("_", " "): int(summary.rays[x]) for x in Status},
        status=summary.shown_status,
        misfit=summary.misfit[job.shown_row],
        misfits=summary.misfits,
        runs=summary.runs,
        facts=_scan_facts(scan, job, np.array(summary.blank)),
        settings=_settings(scan, options, job),
        description=read_text(scan.source.path),
    )
