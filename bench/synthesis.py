"""`synthesize` on two DICOM series, beside pydicom reading them and writing one."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pydicom
from pydicom import uid

import spectralct as sct
from timing import alternate, peak_of_command, print_heading, print_row

SIZE = 512


def write_sources(folder: Path, slices: int) -> None:
    """Our own series of a noisy disc, so that their headers are as long as a scanner's."""
    disc = np.where(sct.Grid(SIZE, 1).radii() < 200, 0, -1000)
    noise = np.random.default_rng(0).standard_normal((slices, SIZE, SIZE), np.float32)
    np.save(array := folder / "hu.npy", (disc + 20 * noise).astype(np.float32))
    sources = [(array, 50), (array, 100)]
    sct.synthesize(sources, folder / "in", maps="vmi:50,vmi:100", format="dicom", pixel=1)


def plain_pydicom(folder: Path) -> None:
    (out := folder / "peer").mkdir()
    for low, high in zip(
        *(sorted((folder / f"in/dicom/vmi-{x}").iterdir()) for x in (50, 100)), strict=True
    ):
        image, other = pydicom.dcmread(low), pydicom.dcmread(high)
        image.PixelData = (image.pixel_array // 2 + other.pixel_array // 2).tobytes()
        image.SOPInstanceUID = uid.generate_uid()
        image.save_as(out / low.name)
    shutil.rmtree(out)


def ours(folder: Path) -> None:
    sct.synthesize(folder / "in", folder / "out", format="dicom")
    shutil.rmtree(folder / "out")


def run(rounds: int) -> None:
    print_heading("Slices of 512²", "Ours (s)", "pydicom (s)", "Ratio", "Peak memory (MB)")
    for slices in (100, 500):
        with tempfile.TemporaryDirectory() as name:
            write_sources(folder := Path(name), slices)
            (own, peer), _ = alternate(
                [lambda f=folder, x=x: x(f) for x in (ours, plain_pydicom)], rounds
            )
            command = ["synthesize", f"{name}/in", "--out", f"{name}/out", "--format", "dicom"]
            peak = peak_of_command([sys.executable, "-m", "spectralct", *command])
            print_row(slices, f"{own:.1f}", f"{peer:.1f}", f"{own / peer:.1f}×", f"{peak:.0f}")
