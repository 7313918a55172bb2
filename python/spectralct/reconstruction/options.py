"""The options of a reconstruction, which define both its Python arguments and its flags."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import Field, dataclass, field, fields
from typing import TYPE_CHECKING, Any, TypeVar

from spectralct.physics.materials import MaterialLike
from spectralct.physics.spectra import Spectrum

if TYPE_CHECKING:
    from spectralct.calibration.files import Calibration

PathLike = str | os.PathLike[str]
T = TypeVar("T")

THREADS_HELP = (
    "The number of threads. The default is OMP_NUM_THREADS if that variable is set, and otherwise "
    "the number of available cores."
)


@dataclass(frozen=True)
class Flag:
    """The command-line form of an option. Giving a switch inverts the option's default."""

    help: str
    metavar: str | None = None
    kind: type = str
    name: str | None = None  # the flag's name, if it differs from the option's name


def option(default: T, *flag: Any, **details: Any) -> T:
    """Declare a dataclass field that is also a flag. The other arguments are those of `Flag`."""
    return field(default=default, metadata={"flag": Flag(*flag, **details)})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of a reconstruction. The docstring of `reconstruct` explains each option."""

    size: int = option(
        512,
        "The number of pixels along each side of the square image. The default is 512.",
        "N",
        int,
    )
    pixel: float | None = option(
        None,
        "The image's pixel size, in mm. By default the image spans the field of view.",
        "MM",
        float,
    )
    slices: int | None = option(
        None,
        "The number of slices to reconstruct from a cone-beam scan. By default the slices fill "
        "the range of z that the scan covers.",
        "N",
        int,
    )
    slice_spacing: float | None = option(
        None,
        "The distance between the slices of a cone-beam reconstruction, in mm. The default is "
        "slice_spacing in the scan description, or else the pixel size.",
        "MM",
        float,
    )
    center: Sequence[float] | str | None = option(
        None,
        "The position of the image's centre, in mm. Only a cone-beam scan takes Z. By default the "
        "image is centred on the axis of rotation.",
        "X,Y[,Z]",
    )
    filter: str = option(
        "cosine",
        "The filter of the filtered backprojection. From sharpest to smoothest, the filters are "
        "ramp, shepp-logan, cosine and hann. The default is cosine.",
        "NAME",
    )
    basis: Sequence[MaterialLike] | str | None = option(
        None,
        "The two to four basis materials of the material decomposition, separated by commas. The "
        "default is water,cortical_bone, or the slab materials of a slab calibration.",
        "LIST",
    )
    reference: Spectrum | PathLike | None = option(
        None,
        "The spectrum of the conventional scanner whose CT numbers the maps shu and vnc mimic. "
        "Give a spectrum file, or a tube's voltage, anode angle and filters. The default is '120 "
        "kVp, 7 deg, 3 mm Al, 0.5 mm Cu'.",
        "SPECTRUM",
    )
    calibration: Calibration | PathLike | None = option(
        None,
        "A calibration file from `spectralct calibrate`. It replaces the scan's forward model, "
        "or turns a single-channel scan into HU. By default no calibration is used.",
        "FILE",
    )
    maps: Sequence[str] | str | None = option(
        None,
        "The maps to write, separated by commas: shu (synthetic HU), shu:KVP or shu:FILE "
        "(synthetic HU for another tube voltage in kV, or for a spectrum file), vmi:KEV (virtual "
        "monoenergetic image), vnc (virtual non-contrast), electron_density (relative to water), "
        "zeff (effective atomic number), a basis material such as iodine (in mg/mL), basis (all "
        "basis materials) and bins (an attenuation image for each energy bin). The default is "
        "shu. Without a forward model the default is bins, or for a single channel the "
        "attenuation image.",
        "LIST",
    )
    estimator: str = option(
        "pooled",
        "The estimator of the material decomposition. The pooled estimator uses neighbouring rays "
        "to stay nearly unbiased at low counts, and ml is the maximum-likelihood estimate of each "
        "ray alone. The default is pooled.",
        "NAME",
    )
    method: str = option(
        "fbp",
        "The reconstruction method: fbp (material decomposition, then filtered backprojection) or "
        "iterative (regularised reconstruction of the basis images, "
        "which is much slower). The default is fbp.",
        "NAME",
    )
    prior: str = option(
        "huber",
        "The regularisation of --method iterative: huber keeps the texture of "
        "anatomy, and tv suits objects that consist of uniform parts. The default is huber.",
        "NAME",
    )
    strength: float = option(
        1.0,
        "A factor on the regularisation of --method iterative. Larger values give less noise and "
        "less detail. The default is 1.",
        "X",
        float,
    )
    low_noise: bool = option(
        False,
        "Reduce the anti-correlated noise of the basis images with an edge-preserving filter. "
        "This flag needs --method fbp.",
    )
    noise_maps: bool = option(
        False,
        "Also write each pixel's predicted standard deviation, as MAP-noise, for every map except "
        "zeff and bins. This flag needs --method fbp.",
    )
    constrained: bool = option(
        True,
        "Let --estimator ml give a ray a negative line integral of attenuation. By default ml "
        "keeps the line integral non-negative at every energy.",
        name="unconstrained",
    )
    suppress_rings: bool = option(
        False,
        "Suppress ring artefacts by removing stripes from the sinograms.",
    )
    scatter: bool = option(
        False,
        "Estimate the scatter from a coarse first image, and correct for it. The correction needs "
        "the tube's spectrum. A [scatter] section in the scan description also turns it on.",
    )
    extrapolate: bool = option(
        True,
        "Do not extrapolate truncated projections. By default the projections of an object that "
        "is wider than the field of view are continued beyond the detector's edge.",
        name="no_extrapolation",
    )
    crop: str | None = option(
        None,
        "The part of the scan to use, as Python ranges of the stored indices, for example "
        "rows=10:50,columns=4:-4,views=::2. Only views may have a step. By default the whole scan "
        "is used.",
        "RANGES",
    )
    binning: Sequence[int] | int | str = option(
        1,
        "Sum groups of N by N detector pixels, or of ROWS by COLUMNS, before the reconstruction. "
        "The default is 1, which means no binning.",
        "N|ROWS,COLUMNS",
    )
    preview: bool = option(
        False,
        "Make a coarse image in seconds, from binned detector pixels and fewer views, with at "
        "most 128 pixels along a side.",
    )
    scheduler: str | None = option(
        None,
        "The address of a Dask scheduler, such as tcp://HOST:8786, whose cluster does the work. "
        "By default the work is done on this machine.",
        "ADDRESS",
    )
    threads: int | None = option(None, THREADS_HELP, "N", int)
    progress: bool = False


# These options change how a scan is read, so changing any of them means opening the scan again.
OPENING_OPTIONS = ("basis", "calibration", "crop", "binning", "preview", "scatter")
FIELDS = {x.name: x for x in fields(Options)}


def is_set(options: Options, name: str) -> bool:
    """Say whether a switch, name or number differs from its default."""
    return bool(getattr(options, name) != FIELDS[name].default)


def flag_name(declared: Field[Any]) -> str:
    """Give an option's flag as it is typed, such as `--low-noise`."""
    return "--" + (declared.metadata["flag"].name or declared.name).replace("_", "-")


def items(values: Sequence[MaterialLike] | str | None) -> list[MaterialLike]:
    """List the entries of a sequence or of comma-separated text, without the empty entries."""
    listed = values.split(",") if isinstance(values, str) else values or []
    return [x.strip() if isinstance(x, str) else x for x in listed if str(x).strip()]


def names(values: Sequence[str] | Sequence[int] | str | None) -> list[str]:
    """List the entries as `items` does, each converted to a string."""
    return [str(x) for x in items(values if isinstance(values, str) else [*map(str, values or ())])]
