"""Reconstruct a described scan into image files and a report."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from spectralct._errors import collecting_warnings
from spectralct._notes import collecting_notes
from spectralct._runtime import context
from spectralct.formats.atomic import staged
from spectralct.pipeline import records
from spectralct.pipeline.bin_images import bin_record, write_template
from spectralct.pipeline.cluster import runner
from spectralct.pipeline.opening import open_checked
from spectralct.pipeline.options import FileOptions, as_keywords
from spectralct.pipeline.outputs import Results, checked_formats
from spectralct.pipeline.placement import voxel_positions
from spectralct.reconstruction.method import Method
from spectralct.reconstruction.options import PathLike, names
from spectralct.reconstruction.planning import model_origin, plan
from spectralct.reports.reconstruction import write_report
from spectralct.scans.scan import DescribedScan, read_scan
from spectralct.tomography.grid import Grid

if TYPE_CHECKING:
    from spectralct.export.dicom import Origin


@dataclass(frozen=True)
class Reconstruction:
    """The result of `reconstruct`: the files that were written, and the geometry that was used.

    Attributes
    ----------
    files : tuple of Path
        The written files. A DICOM series is listed as its folder.
    grid : Grid
        The image grid, with its defaults filled in.
    offset : float
        The detector offset in stored columns, which locates the centre of rotation. The value is
        the described offset, or the estimate if the description says `"auto"`.
    warnings : tuple of str
        The message of each warning that the run gave.
    roll_deg : float
        The detector's rotation in its own plane, in degrees, as described or as estimated.
    notes : tuple of str
        Remarks that are not warnings, for example that the forward model is uncalibrated.
    """

    files: tuple[Path, ...]
    grid: Grid
    offset: float
    warnings: tuple[str, ...]
    roll_deg: float = 0.0
    notes: tuple[str, ...] = ()


def _origin(source: DescribedScan, method: Method) -> Origin:
    from spectralct.pipeline.origins import scan_origin  # pydicom is slow to import

    return scan_origin(source, method)


@as_keywords(FileOptions)
def reconstruct(scan: PathLike, out: PathLike, options: FileOptions) -> Reconstruction:
    """Reconstruct synthetic HU and other maps from a scan, and write them to files.

    This function is the command `spectralct reconstruct`. It corrects the readings, decomposes
    them into basis materials, and writes a file for each map and `report.html`. Nothing in `out`
    changes unless the whole run succeeds. An option that takes a sequence also takes
    comma-separated text, as in `maps="shu,vmi:70"`.

    Parameters
    ----------
    scan : str or path-like
        The scan description, a TOML file that gives the geometry, the data and the forward model.
    out : str or path-like
        The folder to write to. A missing folder is created.
    size : int, default 512
        The number of pixels along each side of the square image.
    pixel : float, optional
        The image's pixel size in mm. By default the image spans the field of view.
    slices : int, optional
        The number of slices to reconstruct from a cone-beam scan. By default the slices fill the
        range of z that the scan covers. In a fan or parallel beam, each detector row is a slice.
    slice_spacing : float, optional
        The distance between the slices of a cone-beam reconstruction, in mm. The default is
        `slice_spacing` in the description, or else the pixel size.
    center : sequence of float, or str, optional
        The position `(x, y)` of the image's centre in mm, or `(x, y, z)` for a cone beam. By
        default the image is centred on the axis of rotation.
    filter : str, default "cosine"
        The filter of the filtered backprojection (FBP). From sharpest to smoothest, the filters
        are `"ramp"`, `"shepp-logan"`, `"cosine"` and `"hann"`.
    basis : sequence of Material or str, or str, optional
        The two to four basis materials of the material decomposition. The default is water and
        cortical bone, or the slab materials of a slab calibration.
    reference : Spectrum, str or path-like, optional
        The spectrum of the conventional scanner whose CT numbers `shu` and `vnc` mimic: a
        `Spectrum`, a spectrum file, or text that describes a tube. The default is
        `"120 kVp, 7 deg, 3 mm Al, 0.5 mm Cu"`.
    calibration : calibration, str or path-like, optional
        The result of `calibrate_phantom`, `calibrate_slabs` or `calibrate_cupping`, or its file.
        It replaces the forward model, or turns a single-channel scan into HU.
    maps : sequence of str, or str, optional
        The maps to write. The default is `shu`. Without a forward model the default is `bins`, and
        a single channel gives `mu` in 1/mm, or `hu` with a cupping calibration.

        - `shu`: synthetic HU. `shu:80` mimics the default tube at 80 kVp, and `shu:FILE` mimics
          the spectrum in a file.
        - `vmi:70`: the virtual monoenergetic image at 70 keV, in HU.
        - `vnc`: the virtual non-contrast image, in HU.
        - `electron_density`: the electron density relative to water.
        - `zeff`: the effective atomic number.
        - A basis material, such as `iodine`: its concentration in mg/mL. `basis` gives them all.
        - `bins`: an attenuation image for each energy bin, in 1/mm.
    estimator : str, default "pooled"
        The estimator of the material decomposition. `"pooled"` uses neighbouring rays to stay
        nearly unbiased at low counts (see `estimate`). `"ml"` is the maximum-likelihood estimate of
        each ray alone (see `decompose`).
    method : str, default "fbp"
        `"fbp"` decomposes the rays and then applies FBP. `"iterative"` fits the basis images to the
        decomposed rays, with regularisation (see `IterativeImages`).
    prior : {"huber", "tv"}, default "huber"
        The regularisation of the iterative method. `"huber"` keeps the texture of anatomy, and
        `"tv"` suits objects that consist of uniform parts.
    strength : float, default 1.0
        A factor on the regularisation of the iterative method. Larger values give less noise and
        less detail.
    low_noise : bool, default False
        Reduce the anti-correlated noise of the basis images with an edge-preserving filter. This
        option needs `method="fbp"`.
    noise_maps : bool, default False
        Also write each pixel's predicted standard deviation, as `shu-noise` and so on, for every
        map except `zeff` and `bins`. This option needs `method="fbp"`.
    constrained : bool, default True
        With `estimator="ml"`, keep each ray's line integral of attenuation non-negative at every
        energy.
    suppress_rings : bool, default False
        Suppress ring artefacts by removing stripes from the sinograms.
    scatter : bool, default False
        Estimate the scatter by Monte Carlo simulation from a coarse first image, and correct for
        it. A `[scatter]` section in the description also turns the correction on.
    extrapolate : bool, default True
        Continue truncated projections beyond the detector's edge before FBP.
    crop : str, optional
        The part of the scan to use, as Python ranges of the stored indices, for example
        `"rows=10:50,columns=4:-4,views=::2"`. Only views may have a step. The default is the whole
        scan.
    binning : int, pair of int, or str, default 1
        Sum groups of N by N detector pixels, or of `(rows, columns)` pixels.
    preview : bool, default False
        Make a coarse image in seconds, from binned detector pixels and fewer views, with at most
        128 pixels along a side.
    scheduler : str, optional
        The address of a Dask scheduler, such as `"tcp://HOST:8786"`, whose cluster does the work.
        Workers that see the scan's files read them directly, and a note says whether they do. This
        option needs the `cluster` extra. By default the work is done in this process.
    threads : int, optional
        The number of threads. The default is `OMP_NUM_THREADS` if that variable is set, and
        otherwise the number of available cores.
    progress : bool, default False
        Show a progress bar and notes on standard error.
    format : sequence of str, or str, default "npy"
        The file formats to write, from `"npy"`, `"tiff"`, `"nifti"` and `"dicom"`.

    Returns
    -------
    Reconstruction
        An object with the attributes `files`, `grid`, `offset`, `roll_deg`, `warnings` and `notes`.
        Each `.npy` file holds float32 values, `[row, column]` or `[slice, row, column]`.

    Raises
    ------
    InputError
        If the description, the data or an option is invalid.

    Warns
    -----
    ScanWarning
        If the scan has a fault that may affect the result, such as dead detector pixels, truncation
        or photon starvation. The report repeats each warning.

    See Also
    --------
    open_scan : Reconstruct in memory, or get the corrected counts.

    Examples
    --------
    The example needs the folder that `spectralct examples --out studies` writes. The
    phantom has an insert with 15 mg/mL of iodine at x = 30 mm, y = 52 mm.

    >>> import spectralct as sct
    >>> import numpy as np
    >>> scan = sct.simulate("studies/contrast.toml", "scan")
    >>> result = sct.reconstruct(
    ...     scan, "images", size=128, basis="water,iodine,gadolinium", maps="shu,iodine"
    ... )
    >>> [file.name for file in result.files]
    ['iodine.npy', 'report.html', 'shu.npy']
    >>> x, y = result.grid.coordinates()
    >>> roi = np.hypot(x - 30, y - 52) < 10
    >>> round(float(np.load("images/iodine.npy")[..., roi].mean()))
    15
    """
    context(options.threads)
    formats = checked_formats(names(options.format))
    with collecting_warnings() as warnings, collecting_notes(options.progress) as notes:
        source = read_scan(scan)
        corrected, consistency = open_checked(source, options)
        methods = plan(corrected, options)
        first = methods[0]
        maps = [x for method in methods for x in method.job.maps]
        with staged(out) as staging:
            placement, axes = voxel_positions(corrected, first.job.grid)
            results = Results(staging, Path(out), maps, placement, axes)
            bins = None
            if maps[-1].is_bin:
                bins = bin_record(corrected, placement, model_origin(corrected, options))
                write_template(staging, Path(out))
            with runner(options.scheduler, corrected, Path(out)) as run:
                for method in methods:
                    for slab in method.slabs(run, results.subsample):
                        results.append(slab.maps, slab.first, slab.shown)
                        del slab  # frees its memory before the next slab is made
            images = results.images(formats, first.job.maker, bins)
            record = records.run_record(source, first, maps, Path(out), options, warnings, notes)
            write_report(
                staging / "report.html", images, record, records.evidence(first, consistency)
            )
            files = results.finish(formats, partial(_origin, source, first))
    grid = first.job.grid
    return Reconstruction(
        files, grid, corrected.offset, tuple(warnings), corrected.roll_deg, tuple(notes)
    )
