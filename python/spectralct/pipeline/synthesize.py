"""Compute maps and a report from images at several energies."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spectralct._checks import Array, positive
from spectralct._errors import InputError, collecting_warnings
from spectralct._notes import collecting_notes, note
from spectralct._progress import progress_bar, say
from spectralct._version import __version__
from spectralct.descriptions import schema
from spectralct.descriptions.documents import read_document
from spectralct.diagnostics.uncalibrated import ModelOrigin
from spectralct.formats.atomic import staged
from spectralct.formats.placement import Placement
from spectralct.formats.text import read_text
from spectralct.physics.materials import Material, MaterialLike
from spectralct.physics.spectra import Spectrum
from spectralct.physics.spectrum_files import resolve_reference
from spectralct.pipeline.folders import has_bin_images, open_bin_images
from spectralct.pipeline.options import SynthesisOptions, command_line
from spectralct.pipeline.outputs import Results, checked_formats
from spectralct.reconstruction.maps import spectral_maps
from spectralct.reconstruction.options import PathLike, items, names
from spectralct.reports import pictures
from spectralct.reports.images import RunRecord, write_images_report
from spectralct.reports.manifest import read_manifest
from spectralct.spectral.basis import DEFAULT_BASIS, Basis
from spectralct.spectral.maps import MapMaker
from spectralct.spectral.slab_model import ENERGIES
from spectralct.synthesis.bins import FOLDER_DESCRIPTION, BinImages, folder_of
from spectralct.synthesis.choice import Source, choose
from spectralct.synthesis.model_error import ModelError
from spectralct.synthesis.series import DicomSeries
from spectralct.synthesis.unmixing import Unmixing, monoenergetic_unmixing, names_of
from spectralct.tomography.axis import Axis
from spectralct.tomography.fbp import zero_nans

if TYPE_CHECKING:
    from spectralct.export.dicom import Origin

# The report shows source images in HU with the usual soft-tissue window (level 40, width 400).
SOFT_TISSUE_WINDOW = (-160.0, 240.0)
# The window of other source images ends at this percentile, so that outliers do not darken them.
WINDOW_PERCENTILE = 99.5
MIN_WINDOW_WIDTH = 1e-6  # 1/mm; avoids a division by zero for an empty image


@dataclass(frozen=True)
class Synthesis:
    """The result of `synthesize`: the files that were written, and the images that were used.

    Attributes
    ----------
    files : tuple of Path
        The written files. A DICOM series is listed as its folder.
    sources : tuple of str
        A label for each series or energy bin that was used.
    warnings : tuple of str
        The message of each warning that the run gave.
    notes : tuple of str
        Remarks that are not warnings, for example that the forward model is uncalibrated.
    """

    files: tuple[Path, ...]
    sources: tuple[str, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _Inputs:
    """The opened source images, and the means to turn them into basis images."""

    title: str
    labels: list[str]  # one for each source image
    unit: str
    read: Callable[[int], Array]  # reads a slice, as [image, row, column]
    placement: Placement
    materials: tuple[Material, ...]
    unmixing: Unmixing
    caveat: str  # what limits the result's accuracy, for the report
    command_arguments: list[object]  # the sources, as the report's command shows them
    description: str = ""
    series: list[DicomSeries] = field(default_factory=list)
    last_number: int = 0  # the highest DICOM series number in the sources
    passed_over: list[str] = field(default_factory=list)
    axes: Sequence[Axis] | None = None  # z, y and x, if the images have coordinates of their own
    model_origin: ModelOrigin | None = None
    model_error: ModelError | None = None  # for a data-sheet model


def _open_bins(path: Path, options: SynthesisOptions) -> _Inputs:
    if options.series or options.pixel:
        raise InputError(
            "series and pixel apply only to monoenergetic images: leave them out when the source "
            "is a description of bin images"
        )
    description = read_document(path, schema.ImagesDescription)
    folder = folder_of(path, description)
    images = BinImages(path, description, open_bin_images(folder) if folder else None)
    materials, unmixing = images.unmixing(items(options.basis), options.non_negative)
    return _Inputs(
        images.description.title or path.name,
        [f"bin {x}" for x in images.grouping.numbers],
        "1/mm",
        images.read,
        images.placement,
        materials,
        unmixing,
        "Any beam hardening in the bins' images stays in the result.",
        [path],
        read_text(path),
        axes=read_manifest(folder).axes if folder else None,
        model_origin=images.model_origin,
        model_error=images.model_error,
    )


def _open_monoenergetic(sources: Sequence[Source], options: SynthesisOptions) -> _Inputs:
    materials = Basis.of(items(options.basis) or DEFAULT_BASIS, ENERGIES).named("synthesize")
    pixel = None if options.pixel is None else positive(options.pixel, "pixel")
    choice = choose(sources, names(options.series), pixel)
    stacks = choice.stacks
    energies = np.array([x.energy for x in stacks], float)
    series = [x for x in stacks if isinstance(x, DicomSeries)]
    return _Inputs(
        f"{' and '.join(f'{x:g}' for x in energies)} keV",
        [f"{x.label} at {x.energy:g} keV" for x in stacks],
        "HU",
        lambda index: np.array([x.read(index) for x in stacks]),
        (series or stacks)[0].placement,
        materials,
        monoenergetic_unmixing(energies, materials, options.non_negative),
        "The result is only as accurate as the scanner's virtual monoenergetic images.",
        ["SOURCE"] * len(sources),  # a path may hold a patient's name
        series=series,
        last_number=choice.last_number,
        passed_over=choice.passed_over,
    )


def _description_or_source(source: Any) -> Any:
    """Replace a folder of bin images by its description, and leave other sources unchanged."""
    is_folder = not isinstance(source, tuple) and has_bin_images(Path(source))
    return Path(source, FOLDER_DESCRIPTION) if is_folder else source


def _open(sources: Source | Sequence[Source], options: SynthesisOptions) -> _Inputs:
    listed = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    listed = [_description_or_source(x) for x in listed]
    described = [x for x in listed if not isinstance(x, tuple) and str(x).lower().endswith(".toml")]
    if described and len(listed) > 1:
        raise InputError(f"{described[0]} describes all the images, so it takes no other source")
    if described:
        return _open_bins(Path(str(described[0])), options)
    return _open_monoenergetic(listed, options)  # type: ignore[arg-type]


def _origin(inputs: _Inputs) -> Origin:
    from spectralct.export.derived import derived_origin  # pydicom is slow to import

    return derived_origin(
        inputs.series, inputs.materials, inputs.last_number, inputs.title, inputs.read(0)
    )


def _pictures(inputs: _Inputs) -> list[tuple[bytes, str]]:
    """Give a PNG picture and a caption for the middle slice of each source image."""
    images = inputs.read(inputs.placement.count // 2)
    window = SOFT_TISSUE_WINDOW
    if inputs.unit != "HU":
        top = float(np.percentile(np.nan_to_num(images), WINDOW_PERCENTILE))
        window = (0.0, max(top, MIN_WINDOW_WIDTH))
    shown = f"{window[0]:.3g} to {window[1]:.3g} {inputs.unit}"
    return [
        (pictures.grey(x, window), f"{label}, {shown}")
        for x, label in zip(images, inputs.labels, strict=True)
    ]


def _run_record(
    inputs: _Inputs, options: SynthesisOptions, out: Path, warnings: list[str], notes: list[str]
) -> RunRecord:
    placement = inputs.placement
    rows, columns = placement.shape[-2:]
    numbers = [x.number for x in inputs.series]
    chosen = replace(options, series=",".join(numbers)) if numbers and all(numbers) else options
    return RunRecord(
        title=f"Synthesis from {inputs.title}",
        warnings=warnings,
        facts={
            "slices, rows, columns": f"{placement.count}, {rows}, {columns}",
            "pixel size": f"{placement.pixel[0]:.4g} by {placement.pixel[1]:.4g} mm",
            "slice spacing": f"{placement.spacing:.4g} mm",
            "basis materials": names_of(inputs.materials),
        },
        command=command_line(
            [
                "synthesize",
                *inputs.command_arguments,
                "--out",
                out if inputs.description else "DIR",
            ],
            chosen,
        ),
        settings={"non-negative": options.non_negative, "version": __version__},
        description=inputs.description,
        notes=notes,
        model_origin=inputs.model_origin,
    )


def synthesize(
    sources: Source | Sequence[Source],
    out: PathLike,
    *,
    basis: Sequence[MaterialLike] | str | None = None,
    reference: Spectrum | PathLike | None = None,
    maps: Sequence[str] | str | None = None,
    format: Sequence[str] | str = "npy",
    series: Sequence[int] | str | None = None,
    pixel: float | None = None,
    non_negative: bool = False,
    progress: bool = False,
) -> Synthesis:
    """Compute synthetic HU and other maps from images, and write them to files.

    This function is the command `spectralct synthesize`. It performs a material decomposition of
    each voxel, from two or more virtual monoenergetic images or from an attenuation image for each
    energy bin. It writes a file for each map and `report.html`. Any beam hardening in the source
    images stays in the result. An option that takes a sequence also takes comma-separated text.

    Parameters
    ----------
    sources : source, or sequence of sources
        The input images. A source is one of the following:

        - A folder of DICOM files, in which the monoenergetic series and their energies are found.
        - `"PATH:KEV"` or the pair `(path, keV)`: one DICOM series, a NIfTI file, or TIFF or `.npy`
          images in HU, with their energy. Pairs go in a list.
        - A TOML description with an `[images]` section, which gives an image for each energy bin.
        - A folder that `reconstruct` wrote with `maps="bins"`.

        A description or a folder of bin images must be the only source.
    out : str or path-like
        The folder to write to. A missing folder is created.
    basis : sequence of Material or str, or str, optional
        The two to four basis materials, which may not outnumber the energies. The default is water
        and cortical bone, or the materials of the description's matrix or inserts.
    reference : Spectrum, str or path-like, optional
        The spectrum of the conventional scanner whose CT numbers `shu` and `vnc` mimic: a
        `Spectrum`, a spectrum file, or text that describes a tube. The default is
        `"120 kVp, 7 deg, 3 mm Al, 0.5 mm Cu"`.
    maps : sequence of str, or str, optional
        The maps to write, named as in `reconstruct`: `shu`, `shu:KVP`, `shu:FILE`, `vmi:KEV`,
        `vnc`, `electron_density`, `zeff`, `basis`, or a basis material such as `iodine`. The
        default is `shu`.
    format : sequence of str, or str, default "npy"
        The file formats to write, from `"npy"`, `"tiff"`, `"nifti"` and `"dicom"`.
    series : sequence of int, or str, optional
        The series numbers of the DICOM series to use. By default the monoenergetic series are found
        automatically.
    pixel : float, optional
        The pixel size in mm of TIFF or `.npy` images that do not state their own.
    non_negative : bool, default False
        Constrain every basis material to a non-negative concentration. The constraint lowers the
        noise, but biases the mean of an absent material upwards.
    progress : bool, default False
        Show a progress bar and notes on standard error.

    Returns
    -------
    Synthesis
        An object with the attributes `files`, `sources`, `warnings` and `notes`.

    Raises
    ------
    InputError
        If the sources differ in grid, patient or phase, or if their energies are too few or too
        close to separate the basis materials.

    Warns
    -----
    ScanWarning
        If the sources are doubtful, for example if their reconstruction kernels differ or their
        values are clipped.

    Examples
    --------
    Compute synthetic HU from images of a uniform tissue with 70 HU at 50 keV and 50 HU at 100 keV.

    >>> import spectralct as sct
    >>> import numpy as np
    >>> np.save("low.npy", np.full((32, 32), 70.0))
    >>> np.save("high.npy", np.full((32, 32), 50.0))
    >>> result = sct.synthesize([("low.npy", 50), ("high.npy", 100)], "maps", pixel=1.0)
    >>> round(float(np.load("maps/shu.npy").mean()))
    58
    """
    options = SynthesisOptions(
        basis=basis,
        reference=reference,
        maps=maps,
        format=format,
        series=series,
        pixel=pixel,
        non_negative=non_negative,
    )
    formats = checked_formats(names(format))
    with collecting_warnings() as warnings, collecting_notes(progress) as notes:
        spectrum = None if reference is None else resolve_reference(reference)
        inputs = _open(sources, options)
        if not inputs.description:
            for label in inputs.labels:
                say(f"using {label}", progress)
        for skipped in inputs.passed_over:
            say(f"skipped {skipped}", progress)
        maker = MapMaker(Basis.of(inputs.materials, ENERGIES), spectrum)
        placement = inputs.placement
        wanted = spectral_maps(maker, names(maps))
        steps = zip(
            (placement.count, *placement.shape[-2:]),
            (placement.spacing, -placement.pixel[0], placement.pixel[1]),
            strict=True,
        )
        axes = inputs.axes or [Axis.centred(*x) for x in steps]
        with staged(out) as staging, progress_bar(placement.count + 1, progress) as begin:
            results = Results(staging, Path(out), wanted, placement, axes)
            for index in range(placement.count):
                begin(f"slice {index + 1} of {placement.count}")
                read = inputs.read(index)
                if inputs.model_error:
                    inputs.model_error.add(read)
                images = zero_nans(inputs.unmixing(read))
                shown = results.subsample(images[:, None], index)
                results.append({x.name: x.evaluate(images)[None] for x in wanted}, index, shown)
            if inputs.model_error:
                note(inputs.model_error.note(maker))
            begin("writing the report and the files")
            write_images_report(
                staging / "report.html",
                "synthesis.html",
                results.images(formats, maker),
                _run_record(inputs, options, Path(out), warnings, notes),
                sources=_pictures(inputs),
                passed_over=inputs.passed_over,
                caveat=inputs.caveat,
            )
            files = results.finish(formats, lambda: _origin(inputs))
    return Synthesis(files, tuple(inputs.labels), tuple(warnings), tuple(notes))
