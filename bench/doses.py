"""The estimators' speed across doses, each beside `decompose` at a million photons."""

import os
from functools import partial
from pathlib import Path

import numpy as np

import mory
import spectralct as sct
import workloads
from spectralct.evaluation.study import GEOMETRY
from spectralct.simulation.presets import validation_phantom
from timing import alternate, print_heading, print_row


def run(threads: int, rounds: int) -> None:
    solve, best = partial(sct.decompose, threads=threads), workloads.random_rays(workloads.RAYS)
    usual = partial(solve, best.counts, best.model())
    means = validation_phantom().signals(GEOMETRY, best.energies, best.weights / 1e6, subrays=1)
    print_heading("Photons", "`decompose`", "Unconstrained", "`estimate`", "Reference (ns a ray)")
    for photons in (3e3, 1e4, 1e5, 1e6, 1e8, 1e9):
        work = workloads.random_rays(workloads.RAYS, photons=photons)
        model, scan = work.model(), np.random.default_rng(0).poisson(photons * means).astype("f4")
        calls = [partial(solve, work.counts, model, x) for x in (True, False)]
        calls.append(partial(sct.estimate, scan, model, GEOMETRY, threads=threads))
        (*seconds, reference), _ = alternate([*calls, usual], rounds)
        ratios = (f"{x / reference:.1f}×" for x in seconds)
        print_row(f"{photons:.0e}", *ratios, f"{1e9 * reference / workloads.RAYS:.0f}")
    if data := os.environ.get("SPECTRALCT_TEST_DATA"):
        model = mory.model(Path(data, "mory"), 1)
        counts = mory.counts(model)
        calls = [partial(solve, counts, model, x) for x in (True, False)]
        calls.append(partial(sct.estimate, counts, model, mory.GEOMETRY, threads=threads))
        (bound, free, pooled), _ = alternate(calls, rounds)
        ratios = (f"{x / free:.1f}×" for x in (bound, free, pooled))
        print_row("Mory's, 3 materials", *ratios, f"{1e9 * free / counts[..., 0].size:.0f}")
