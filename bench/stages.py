"""What the pipeline adds to its kernels, on 40 slices of XCIST's scan."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import spectralct as sct
from timing import alternate, print_heading, print_row

SLICES = 40


def _stacked(source: Path, folder: Path) -> Path:
    for name in ("noisy.air", "model.npz"):
        shutil.copyfile(source / name, folder / name)
    (folder / "noisy.scan").write_bytes(SLICES * (source / "noisy.scan").read_bytes())
    text = (source / "scan.toml").read_text()
    text = text.replace("shape = [1000,", f"shape = [{SLICES}, 1000,")
    (folder / "scan.toml").write_text(text.replace('"view column bin"', '"slice view column bin"'))
    return folder / "scan.toml"


def run(threads: int, rounds: int) -> None:
    if not (data := os.environ.get("SPECTRALCT_TEST_DATA")):
        print("\nThe stages are not timed: SPECTRALCT_TEST_DATA is not set.")
        return
    with tempfile.TemporaryDirectory() as folder:
        path = _stacked(Path(data, "xcist"), Path(folder))
        scan = sct.open_scan(path)
        counts = np.ascontiguousarray(next(scan.blocks()).counts)
        grid = sct.reconstruct(path, folder, threads=threads).grid

        def slice_by_slice() -> None:
            for _ in range(SLICES):
                paths = sct.decompose(counts, scan.model, threads=threads).paths
                sct.fbp(np.moveaxis(paths, -1, 0), scan.geometry, grid, threads=threads)

        command = [sys.executable, "-m", "spectralct", "reconstruct", path, "--out", folder]
        calls = {
            "`decompose` and `fbp`, slice by slice in memory": slice_by_slice,
            "`reconstruct`, from file to file": lambda: sct.reconstruct(
                path, folder, threads=threads
            ),
            "The command, with Python's start": lambda: subprocess.run(
                [*command, f"--threads={threads}"], check=True, capture_output=True
            ),
        }
        seconds, _ = alternate(list(calls.values()), min(rounds, 3))
    print_heading(f"{SLICES} slices", "Seconds", "Against the first")
    for name, time in zip(calls, seconds, strict=True):
        print_row(name, f"{time:.1f}", f"{time / seconds[0]:.2f}×")
