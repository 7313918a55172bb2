"""Open a scan from its description or from arrays, and reconstruct it in memory."""

from __future__ import annotations

import inspect
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spectralct._checks import Array
from spectralct._errors import collecting_warnings, warn_of
from spectralct._machine import require_memory
from spectralct._notes import collecting_notes, note
from spectralct._progress import say
from spectralct._runtime import context
from spectralct.alignment.check import Consistency
from spectralct.calibration.files import Calibration, load_calibration
from spectralct.corrections.scan import CorrectedScan
from spectralct.diagnostics.channel_angles import channel_angle_warnings
from spectralct.diagnostics.description import check_description
from spectralct.first_pass.scatter import estimate_scatter
from spectralct.physics.materials import MaterialLike
from spectralct.pipeline.blocks import Block, public_blocks
from spectralct.pipeline.cluster import runner
from spectralct.reconstruction.method import Method
from spectralct.reconstruction.options import OPENING_OPTIONS, Options, PathLike, items
from spectralct.reconstruction.planning import plan
from spectralct.reconstruction.preview import coarse_binning
from spectralct.scans.arrays import ChannelWeights, SpectrumModel, scan_of_arrays
from spectralct.scans.calibrated import calibrated_air
from spectralct.scans.scan import Scan, read_scan
from spectralct.spectral.base_model import for_block
from spectralct.spectral.terms import BlockOrigin
from spectralct.tomography.geometry import Geometry
from spectralct.tomography.grid import Grid


def open_checked(source: Scan, options: Options) -> tuple[CorrectedScan, Consistency | None]:
    """Survey and align a scan, and warn if it contradicts its description."""
    calibration = options.calibration
    if isinstance(calibration, str | os.PathLike):
        calibration = load_calibration(calibration)
    binning = source.binning(options.crop, options.binning, calibrated_air(calibration))
    if options.preview:
        binning = coarse_binning(binning, source.geometry)
    has_scatter = bool(options.scatter or source.scatter)
    scan = CorrectedScan(
        source, items(options.basis), calibration, binning, has_scatter=has_scatter
    )
    if has_scatter:
        say("estimating the scatter", options.progress)
        scan.use_scatter(estimate_scatter(scan, options.threads))
    warn_of(channel_angle_warnings(scan))
    return scan, check_description(scan, options.threads)


def open_corrected(source: Scan, options: Options) -> CorrectedScan:
    return open_checked(source, options)[0]


@dataclass(frozen=True, eq=False)
class ScanImages:
    """The result of `OpenScan.images`: the maps of a scan, in memory.

    Attributes
    ----------
    maps : dict of str to ndarray
        Each map as float32, `[row, column]` or `[slice, row, column]`. The keys are the names of
        the files that `reconstruct` would write, such as `"shu"` or `"vmi-70"`.
    grid : Grid
        The image grid, with its defaults filled in.
    warnings : tuple of str
        The message of each warning from opening and reconstructing the scan.
    notes : tuple of str
        Remarks that are not warnings, for example that the forward model is uncalibrated.
    """

    maps: dict[str, Array]
    grid: Grid
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()


def _collect_maps(methods: list[Method], scheduler: str | None) -> dict[str, Array]:
    """Run the methods, and gather their slabs of slices into one array for each map."""
    scan, grid = methods[0].scan, methods[0].job.grid
    shape = (grid.slices or scan.rows, grid.size, grid.size)
    names = [x.name for method in methods for x in method.job.maps]
    size = np.dtype(np.float32).itemsize * float(len(names) * np.prod(shape))
    advice = "use `reconstruct`, which writes the maps to files"
    require_memory(size, "keeping the maps", lambda _: advice)
    maps = {name: np.empty(shape, np.float32) for name in names}
    with runner(scheduler, scan) as run:
        for method in methods:
            for slab in method.slabs(run):
                for name, values in slab.maps.items():
                    maps[name][slab.first : slab.first + len(values)] = values
    return maps if scan.has_slice_axis else {name: x[0] for name, x in maps.items()}


class OpenScan:
    """A scan that is ready to reconstruct, as `open_scan` and `open_arrays` return it.

    The method `images` reconstructs the maps in memory. The method `blocks` yields the corrected
    counts, for use with `estimate`, `decompose` or your own algorithm.

    Attributes
    ----------
    geometry : FanBeam, ConeBeam, ParallelBeam or VectorBeam
        The geometry after cropping and binning, with any estimated offset and roll.
    model : forward model or None
        The forward model of the middle detector row, or None if the scan has no model.
    rows : int
        The number of detector rows after cropping and binning.
    slice_spacing : float
        The distance between the slices of a fan or parallel beam, in mm.
    offset : float
        The detector offset in stored columns, which locates the centre of rotation. The value is
        the described offset, or the estimate if the description says `"auto"`.
    roll_deg : float
        The detector's rotation in its own plane, in degrees, as described or as estimated.
    notes : tuple of str
        Remarks from opening the scan that are not warnings. The result of `images` repeats them.
    """

    def __init__(
        self,
        source: Scan,
        options: Options,
        warnings: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> None:
        with collecting_warnings() as new_warnings, collecting_notes(False) as new_notes:
            scan = open_corrected(source, options)
        self._scan = scan
        self._options = options
        self._warnings = (*warnings, *new_warnings)
        self._source_notes = tuple(notes)
        self.notes = tuple(dict.fromkeys([*notes, *new_notes]))
        self.geometry = scan.geometry
        self.rows = scan.rows
        self.slice_spacing = scan.slice_spacing
        self.offset = scan.offset
        self.roll_deg = scan.roll_deg
        self.model = scan.model and for_block(scan.model, BlockOrigin(0, None))

    def blocks(self) -> Iterator[Block]:
        """Read and correct the scan one block at a time.

        Each block is read only when the loop reaches it, so the scan need not fit in memory.

        Yields
        ------
        Block
            A part of the scan, with its `counts`, `model` and `geometry`. In a fan or parallel beam
            a block is one whole slice. A cone-beam scan is a single block if it fits in memory.

        Warns
        -----
        ScanWarning
            If a block has dead detector pixels or other unusable readings.

        Examples
        --------
        The example needs the folder that `spectralct examples --out studies` writes.

        >>> import spectralct as sct
        >>> scan = sct.open_scan(sct.simulate("studies/dual-layer.toml", "scan"))
        >>> for block in scan.blocks():
        ...     result = sct.estimate(block.counts, block.model, block.geometry)
        ...     hu = sct.SpectralImages(result, block.geometry, sct.Grid(256, 1.0)).map("shu")
        >>> block.counts.shape, hu.shape
        ((1000, 736, 2), (256, 256))
        """
        return public_blocks(self._scan)

    def images(self, **options: Any) -> ScanImages:
        """Reconstruct the scan's maps in memory.

        Parameters
        ----------
        **options
            Any keyword argument of `reconstruct` except `format`, such as `size`, `pixel`, `maps`
            or `method`. The options given when the scan was opened stay in force unless they are
            given again here. Giving `basis`, `calibration`, `crop`, `binning`, `preview` or
            `scatter` opens the scan again for this call.

        Returns
        -------
        ScanImages
            An object with the attributes `maps`, `grid`, `warnings` and `notes`. The maps equal the
            files that `reconstruct` writes with the same options.

        Raises
        ------
        InputError
            If an option is invalid, or if the maps do not fit in memory.
        """
        settings = replace(self._options, **options)
        context(settings.threads)
        with collecting_warnings() as warnings, collecting_notes(settings.progress) as notes:
            scan, earlier = self._scan, self._warnings
            reopens = any(name in options for name in OPENING_OPTIONS)
            for message in self._source_notes if reopens else self.notes:
                note(message)
            if reopens:
                scan, earlier = open_corrected(scan.source, settings), ()
            methods = plan(scan, settings)
            maps = _collect_maps(methods, settings.scheduler)
        all_warnings = tuple(dict.fromkeys([*earlier, *warnings]))
        return ScanImages(maps, methods[0].job.grid, all_warnings, tuple(notes))

    images.__dict__["__signature__"] = inspect.Signature(
        [
            inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD),
            *inspect.signature(Options).parameters.values(),
        ]
    )


def open_scan(
    scan: PathLike,
    *,
    basis: Sequence[MaterialLike] | str | None = None,
    calibration: Calibration | PathLike | None = None,
    crop: str | None = None,
    binning: Sequence[int] | int | str = 1,
    scatter: bool = False,
) -> OpenScan:
    """Open a described scan, to reconstruct it in memory or to read its corrected counts.

    The scan is opened exactly as `reconstruct` opens it. The description is checked against the
    data, and an offset or roll that is described as `"auto"` is estimated.

    Parameters
    ----------
    scan : str or path-like
        The scan description, a TOML file that gives the geometry, the data and the forward model.
    basis : sequence of Material or str, or str, optional
        The two to four basis materials of the material decomposition. The default is water and
        cortical bone, or the slab materials of a slab calibration.
    calibration : calibration, str or path-like, optional
        The result of `calibrate_phantom`, `calibrate_slabs` or `calibrate_cupping`, or its file.
        It replaces the forward model, or turns a single-channel scan into HU.
    crop : str, optional
        The part of the scan to use, as Python ranges of the stored indices, for example
        `"rows=10:50,columns=4:-4,views=::2"`. Only views may have a step. The default is the whole
        scan.
    binning : int, pair of int, or str, default 1
        Sum groups of N by N detector pixels, or of `(rows, columns)` pixels.
    scatter : bool, default False
        Estimate the scatter by Monte Carlo simulation from a coarse first image, and correct for
        it. A `[scatter]` section in the description also turns the correction on.

    Returns
    -------
    OpenScan
        An object with the scan's `geometry` and the forward `model` of its middle detector row.
        Its method `images` reconstructs the maps, and `blocks` yields the corrected counts.

    Raises
    ------
    InputError
        If the description, the data or an option is invalid.

    Warns
    -----
    ScanWarning
        If the data contradict the description, for example about the centre of rotation.

    Examples
    --------
    The example needs the folder that `spectralct examples --out studies` writes. The
    phantom has an insert with 15 mg/mL of iodine at x = 30 mm, y = 52 mm.

    >>> import spectralct as sct
    >>> import numpy as np
    >>> path = sct.simulate("studies/contrast.toml", "scan")
    >>> scan = sct.open_scan(path, basis="water,iodine,gadolinium")
    >>> scan.geometry.views, scan.geometry.columns, scan.model.bins
    (720, 480, 5)
    >>> images = scan.images(size=128, maps="iodine")
    >>> x, y = images.grid.coordinates()
    >>> roi = np.hypot(x - 30, y - 52) < 10
    >>> round(float(images.maps["iodine"][..., roi].mean()))
    15
    """
    options = Options(
        basis=basis, calibration=calibration, crop=crop, binning=binning, scatter=scatter
    )
    with collecting_warnings() as warnings, collecting_notes(False) as notes:
        source = read_scan(scan)
    return OpenScan(source, options, warnings, notes)


def open_arrays(
    geometry: Geometry,
    counts: ArrayLike | None = None,
    *,
    line_integrals: ArrayLike | None = None,
    air: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    flux: ArrayLike | str | None = None,
    saturation: float | None = None,
    cumulative: bool = False,
    bins: int | Sequence[Sequence[int]] | None = None,
    model: SpectrumModel | ChannelWeights | None = None,
    calibration: Calibration | PathLike | None = None,
    incident: ArrayLike | None = None,
    scatter: bool = False,
) -> OpenScan:
    """Open a scan that is held in arrays, as `open_scan` opens a described scan.

    The arrays get the same checks and corrections as a scan on disk, and are not changed. The
    arguments from `counts` to `bins` are the keys of a description's `[data]` section.

    Parameters
    ----------
    geometry : FanBeam, ConeBeam, ParallelBeam or VectorBeam
        The scan's geometry.
    counts : array_like, optional
        The readings, `[view, column, bin]`, or `[view, row, column, bin]` in a cone beam. A single
        channel needs no bin axis. Several slices of a fan or parallel beam go on a first axis, as
        `[slice, view, column, bin]`. Give exactly one of `counts` and `line_integrals`.
    line_integrals : array_like, optional
        The values -ln(signal / air), with the same axes as `counts`.
    air : array_like, optional
        The flat field (air scan), which scales the model for each detector pixel and bin. The
        array has the axes of `counts` without the view axis, or only the last of those axes. An
        array with all the axes of `counts` is averaged over its views. Counts without a model or a
        slab calibration need a flat field.
    dark : array_like, optional
        The dark field (beam off), with axes as for `air`. The dark field is subtracted from
        `counts` and `air`.
    mask : array_like of bool, optional
        True for each bad detector pixel, `[column]` or `[row, column]`.
    flux : array_like or "auto", optional
        The tube's output in each view relative to the flat field, `[view]`. `"auto"` measures the
        flux in the air beside the object. By default the flux is constant.
    saturation : float, optional
        The count at which a reading is saturated. The default is the largest value of the array's
        data type.
    cumulative : bool, default False
        Whether `counts` and `air` hold the counts above each threshold, and not those in each bin.
    bins : int or sequence of pairs, optional
        How the stored channels are summed into bins: the number of bins, or each bin's first and
        last channel, counted from 1. By default, more than 16 channels are grouped automatically.
    model : CountingModel, IntegratingModel or pair of array_like, optional
        The forward model, whose basis materials are used for the material decomposition. Without a
        model or a slab calibration, the scan gives only attenuation images. For a counting detector
        with more than 16 channels or with empty ones, give the pair `(energies, weights)`, and
        give any other basis than water and bone to `images`.
    calibration : calibration, str or path-like, optional
        The result of `calibrate_phantom`, `calibrate_slabs` or `calibrate_cupping`, or its file.
        It replaces the forward model, or turns a single-channel scan into HU.
    incident : array_like, optional
        The photons before the detector at each of the model's energies, `[energy]` or
        `[column, energy]`. Only the scatter correction needs them.
    scatter : bool, default False
        Estimate the scatter by Monte Carlo simulation from a coarse first image, and correct for
        it. The scanner is taken to have no anti-scatter grid.

    Returns
    -------
    OpenScan
        An object whose method `images` reconstructs the maps, and whose method `blocks` yields the
        corrected counts.

    Raises
    ------
    InputError
        If the shapes of the arrays, the geometry and the model do not agree.

    Warns
    -----
    ScanWarning
        If the data contradict the geometry, for example about the centre of rotation.

    Examples
    --------
    Simulate the counts behind a disc of liver, whose ideal CT number is 54 HU, and reconstruct it.

    >>> import spectralct as sct
    >>> import numpy as np
    >>> angles = np.linspace(0, 2 * np.pi, 180, endpoint=False)
    >>> geometry = sct.FanBeam(
    ...     source_to_isocenter=500, source_to_detector=1000, columns=128, pitch=3, angles=angles
    ... )
    >>> tube = sct.tube_spectrum(120, filters={"Al": 3})
    >>> bins = sct.sensor_response("ideal", tube.energies).bins([20, 50, 70], tube.energies)
    >>> weights = 1e6 * tube.photons * bins
    >>> phantom = sct.ShapePhantom([sct.Ellipse("liver", 70)])
    >>> counts = phantom.signals(geometry, tube.energies, weights)
    >>> scan = sct.open_arrays(geometry, counts, model=sct.CountingModel(tube.energies, weights))
    >>> hu = scan.images(size=64).maps["shu"]
    >>> round(float(hu[24:40, 24:40].mean()))
    54
    """
    data = {
        "counts": counts,
        "line_integrals": line_integrals,
        "air": air,
        "dark": dark,
        "mask": mask,
        "flux": flux,
        "saturation": saturation,
        "cumulative": bool(cumulative),
        "bins": bins,
    }
    with collecting_notes(False) as notes:
        source = scan_of_arrays(geometry, data, model, incident)
    return OpenScan(source, Options(calibration=calibration, scatter=scatter), notes=notes)
