"""spectralct against itself: threads, size, memory and harder cases. Memory needs Linux."""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import spectralct as sct
import workloads
from spectralct._checks import Array
from spectralct.calibration.slab_fit import fit_slabs
from spectralct.evaluation.study import GEOMETRY, GRID
from spectralct.simulation.study import EXAMPLES
from timing import alternate, print_heading, print_row

KERNELS = ("Decomposition", "FBP", "Projection", "Adjoint")


def _call(kernel: str, scale: float, **geometry: Any) -> Callable[..., Any]:
    """A kernel on `scale` times the usual number of rays."""
    if kernel == "Decomposition":
        work = workloads.random_rays(int(scale * workloads.RAYS))
        return lambda threads: sct.decompose(work.counts, work.model(), threads=threads)
    views = int(scale * GEOMETRY.views)
    beam = replace(GEOMETRY, angles=np.arange(views) * 2 * np.pi / views, **geometry)
    if kernel == "Projection":
        return partial(sct.project, workloads.disc_image(), beam, GRID)
    function = sct.fbp if kernel == "FBP" else sct.backproject
    return partial(function, np.ones((views, beam.columns), np.float32), beam, GRID)


def _megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e6


def _in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _working_memory(kernel: str, scale: float, threads: int) -> float:
    """The peak beyond the input and the output, in MB."""
    import ctypes

    call = _call(kernel, scale)
    ctypes.CDLL(None).malloc_trim(0)  # or the call could use freed memory unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _megabytes("VmRSS")
    result = call(threads=threads)
    arrays = [result.paths, result.status] if kernel == "Decomposition" else [result]
    return max(_megabytes("VmHWM") - before - sum(x.nbytes for x in arrays) / 1e6, 0)


def _slab_model(work: workloads.Counts) -> Any:
    materials = (sct.material("pmma"), sct.material("aluminium"))
    slabs = np.array(
        list(product([0, 10, 25, 50, 100, 150, 200, 260, 320], [0, 5, 15, 30, 50])), float
    )
    paths = slabs[:, None] / np.cos(GEOMETRY.fan_angles)[:, None]
    counts: Array = sct.CountingModel(work.energies, work.weights, materials).expected(paths)
    return fit_slabs(lambda _: counts, 1, 0, materials, slabs, GEOMETRY, 2e4)[0].model()


def kernels(threads: int, rounds: int) -> None:
    print_heading(
        "Kernel",
        f"{threads} threads against 1",
        "Time at 10× the rays",
        "Working memory (MB), 1× and 10×",
    )
    for kernel in KERNELS:
        call, large = _call(kernel, 1), _call(kernel, 10)
        calls = [
            partial(call, threads=1),
            partial(call, threads=threads),
            partial(large, threads=threads),
        ]
        (one, many, tenfold), _ = alternate(calls, rounds)
        memory = [f"{_in_new_process(_working_memory, kernel, x, threads):.0f}" for x in (1, 10)]
        print_row(kernel, f"{one / many:.2f}×", f"{tenfold / many:.1f}×", " and ".join(memory))

    def ratio(case: str, *calls: Callable[[], Any]) -> None:
        (first, second), _ = alternate(calls, rounds)
        print_row(case, f"{1000 * first:.0f}", f"{1000 * second:.0f}", f"{first / second:.2f}×")

    print_heading("Case, against the usual one", "Case (ms)", "Usual (ms)", "Time")
    imports = ([sys.executable, "-c", f"import {name}"] for name in ("spectralct", "numpy"))
    ratio(
        "`import spectralct`, against `import numpy`",
        *(partial(subprocess.run, x, check=True) for x in imports),
    )
    solve, scan = partial(sct.decompose, threads=threads), workloads.silicon_scan()
    models = (_slab_model(scan), scan.model())
    ratio(
        "A slab calibration, against the analytic model",
        *(partial(solve, scan.counts, x) for x in models),
    )
    for case, call in {
        "FBP with a curved detector": _call("FBP", 1, detector="curved"),
        "FBP with an offset detector": _call("FBP", 1, offset=0.25),
        "FBP with an offset and 999 views (no symmetry)": _call("FBP", 0.9995, offset=0.25),
    }.items():
        ratio(case, partial(call, threads=threads), partial(_call("FBP", 1), threads=threads))


def _reconstruct(scan: Path, out: Path, threads: int) -> tuple[float, float]:
    start = time.perf_counter()
    sct.reconstruct(scan, out, maps="shu,vmi:70", format="npy,dicom,nifti,tiff", threads=threads)
    return time.perf_counter() - start, _megabytes("VmHWM")


def volumes(threads: int) -> None:
    """Needs 4 GB of temporary disk space."""
    print_heading("Slices of 1000 × 736 × 5 counts", "`reconstruct` (s)", "Peak memory (MB)")
    text = re.sub(
        r"(?s)\[flaws\].*?\n\n|\[slabs\].*", "", (EXAMPLES / "real-detector.toml").read_text()
    )
    for slices in (20, 200):
        with tempfile.TemporaryDirectory() as name:
            study = Path(name, "study.toml")
            size = f"columns = 736\nviews = 1000\nslices = {slices}"
            study.write_text(re.sub(r"columns = \d+\nviews = \d+", size, text))
            scan = sct.simulate(study, Path(name, "scan"))
            seconds, peak = _in_new_process(_reconstruct, scan, Path(name, "images"), threads)
        print_row(slices, f"{seconds:.1f}", f"{peak:.0f}")
