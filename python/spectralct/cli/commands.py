"""The commands and their flags."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import spectralct as sct
from spectralct.cli.flags import flag, with_flags
from spectralct.cli.init import init
from spectralct.cli.tables import alignment_table, bias_table, roi_table
from spectralct.cli.thresholds import thresholds
from spectralct.pipeline.options import FileOptions, SynthesisOptions
from spectralct.reconstruction.options import THREADS_HELP


def _example(*commands: str) -> str:
    """Format example commands for a help page. The leading \\b stops Click from wrapping them."""
    return "\b\nExample:\n" + "\n".join(f"  spectralct {x}" for x in commands)


app = typer.Typer(
    help="Compute synthetic Hounsfield units and spectral maps from photon-counting CT.",
    epilog=_example("reproduce --out results"),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_PHANTOM_EXAMPLE = "calibrate phantom phantom.toml --regions rods.csv --out detector.h5"
calibrate = typer.Typer(
    epilog=_example(_PHANTOM_EXAMPLE),
    no_args_is_help=True,
    rich_markup_mode=None,
)
app.add_typer(calibrate, name="calibrate", help="Make a calibration file for `reconstruct`.")
app.command(epilog=_example("init frames --out scan.toml --pitch 0.1 --kvp 90"))(init)

Folder = Annotated[Path, flag("DIR", "The folder to write to. A missing folder is created.")]
File = Annotated[Path, flag("FILE", "The calibration file to write, in HDF5 format.")]
Threads = Annotated[int | None, flag("N", THREADS_HELP)]


def _wrote(*paths: Path) -> None:
    for path in paths:
        typer.echo(f"wrote {path}")


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"spectralct {sct.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        Option(
            "--version", callback=_show_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    pass


@app.command(epilog=_example("reproduce --out results"))
def reproduce(
    out: Folder,
    noise_free: Annotated[
        bool,
        flag(
            None,
            "Simulate the scans without noise, so that only systematic errors remain.",
            "--noise-free",
        ),
    ] = False,
    seed: Annotated[
        int,
        flag(
            "N",
            "The seed of the random numbers that simulate the noise. The default is 0.",
        ),
    ] = 0,
    iterative: Annotated[
        bool,
        flag(
            None,
            "Also reconstruct the photon-counting scans iteratively, which takes much longer.",
            "--iterative",
        ),
    ] = False,
    threads: Threads = None,
) -> None:
    """Reproduce the simulation study of the synthetic HU paper.

    The study (Grönberg and Bornefalk, arXiv:2208.04773, 2022) scans a tissue phantom on a
    conventional scanner and on two photon-counting scanners. The command prints the bias of each
    material, and writes results.csv and report.html.
    """
    scores = sct.reproduce(
        out, noise_free=noise_free, seed=seed, iterative=iterative, threads=threads, progress=True
    )
    typer.echo(bias_table(scores))
    _wrote(out / "results.csv", out / "report.html")


@app.command(epilog=_example("examples --out studies"))
def examples(out: Folder) -> None:
    """Copy the example study files for `simulate` into a folder."""
    from spectralct.simulation.study import copy_examples

    _wrote(*copy_examples(out))


@app.command(epilog=_example("simulate studies/contrast.toml --out scan"))
def simulate(
    study: Annotated[
        Path,
        Argument(
            metavar="STUDY.toml",
            help="The study file, which describes the scanner and the phantom. The command "
            "`spectralct examples` provides some.",
        ),
    ],
    out: Folder,
    frames: Annotated[
        bool,
        flag(
            None,
            "Write a cone-beam scan as TIFF frames, one for each view, as a bench-top scanner "
            "does. By default the counts are written as one .npy array.",
            "--frames",
        ),
    ] = False,
    threads: Threads = None,
) -> None:
    """Simulate a scan of a phantom.

    The command writes the counts, the flat field (air scan) and the description scan.toml, which
    `reconstruct` reads. The subfolder truth receives the phantom's true maps.
    """
    _wrote(sct.simulate(study, out, frames=frames, threads=threads, progress=True))


@app.command(epilog=_example("align scan.toml --out aligned.toml"))
def align(
    scan: Annotated[
        Path,
        Argument(metavar="SCAN.toml", help="The scan description whose geometry is to be fitted."),
    ],
    out: Annotated[Path, flag("FILE", "The corrected description to write, in any folder.")],
    per_view: Annotated[
        bool,
        flag(
            None,
            "Also fit a shift to each view, as for a wobbling stage or a sagging gantry.",
            "--per-view",
        ),
    ] = False,
    threads: Threads = None,
) -> None:
    """Fit a scan's geometry to its data.

    The command fits the centre of rotation, the detector's roll and yaw, the angle step, the
    direction of rotation, and a helix's feed and order of rows. It prints each value with its
    uncertainty, and writes a corrected description for `reconstruct`.
    """
    result = sct.align(scan, out, per_view, threads=threads, progress=True)
    typer.echo(alignment_table(result))
    _wrote(*result.files)


@calibrate.command(epilog=_example(_PHANTOM_EXAMPLE))
def phantom(
    scans: Annotated[
        list[Path],
        Argument(
            metavar="SCAN.toml",
            help="The description of a scan of a phantom with inserts of known materials, or of "
            "several such scans. Its [model] needs at least the tube voltage and the thresholds.",
        ),
    ],
    regions: Annotated[
        list[Path],
        flag(
            "FILE",
            "A table with a rough ROI inside the phantom's body and inside each insert. Its "
            "columns are material, x_mm, y_mm, radius_mm and optionally z_mm. Repeat this option "
            "to give each scan its own table.",
        ),
    ],
    out: File,
    scatter: Annotated[
        bool,
        flag(
            None,
            "Compute the phantom's own scatter, and include it in the fit. A [scatter] "
            "section in the description also turns this on.",
            "--scatter",
        ),
    ] = False,
) -> None:
    """Fit a detector's forward model to a scan of a phantom with known materials.

    The command prints the error of each material when it is left out of the fit, and writes a
    report beside the calibration file.
    """
    from spectralct.pipeline.calibrate import report_path
    from spectralct.reports.phantom import phantom_summary

    calibration = sct.calibrate_phantom(scans, regions, out, scatter=scatter, progress=True)
    typer.echo(phantom_summary(calibration))
    _wrote(out, report_path(out))


@calibrate.command(epilog=_example("calibrate cupping phantom.toml --out cupping.h5"))
def cupping(
    scan: Annotated[
        Path,
        Argument(
            metavar="SCAN.toml",
            help="The description of a single-channel scan of a solid phantom. The phantom must "
            "be of one material, and must lie inside the field of view.",
        ),
    ],
    out: File,
    threads: Threads = None,
) -> None:
    """Fit a cupping correction to a scan of a uniform phantom.

    With this calibration, `reconstruct` writes the map hu, in which the phantom's material is 0
    and air is -1000.
    """
    sct.calibrate_cupping(scan, out, threads=threads)
    _wrote(out)


@calibrate.command(epilog=_example("calibrate slabs slabs.toml --out slabs.h5"))
def slabs(
    slabs: Annotated[
        Path,
        Argument(
            metavar="SLABS.toml",
            help="The slab description, which gives the counts behind each stack of slabs and the "
            "slabs' thicknesses.",
        ),
    ],
    out: File,
) -> None:
    """Measure a detector's forward model from scans of slabs.

    The command prints the calibration's error, and writes a report beside the calibration file.
    """
    from spectralct.pipeline.calibrate import report_path
    from spectralct.reports.slabs import error_summary

    typer.echo(error_summary(sct.calibrate_slabs(slabs, out, progress=True)))
    _wrote(out, report_path(out))


@app.command(
    epilog=_example("reconstruct scan.toml --out images --maps shu,vmi:70 --format npy,dicom")
)
@with_flags(FileOptions)
def reconstruct(
    scan: Annotated[
        Path,
        Argument(
            metavar="SCAN.toml",
            help="The scan description, which gives the geometry, the data files and the forward "
            "model. The command `spectralct init` drafts a description.",
        ),
    ],
    out: Folder,
    **options: Any,
) -> None:
    """Reconstruct synthetic HU and other maps from a scan.

    The command writes a file for each map, and report.html with a viewer and any warnings.
    """
    _wrote(*sct.reconstruct(scan, out, progress=True, **options).files)


@app.command(
    epilog=_example(
        "synthesize export --out images --format dicom",
        "synthesize low.nii:50 high.nii:100 --out images",
    )
)
@with_flags(SynthesisOptions)
def synthesize(
    sources: Annotated[
        list[str],
        Argument(
            metavar="SOURCE",
            help="The input images. Each source is a folder of monoenergetic DICOM series, "
            "PATH:KEV (images in HU and their energy in keV), IMAGES.toml (a description of "
            "an image for each energy bin), or a folder written by `reconstruct --maps "
            "bins`.",
        ),
    ],
    out: Folder,
    **options: Any,
) -> None:
    """Compute synthetic HU and other maps from images.

    The input is two or more virtual monoenergetic images, or an attenuation image for each energy
    bin. The command writes a file for each map, and report.html.
    """
    _wrote(*sct.synthesize(sources, out, progress=True, **options).files)


@app.command(epilog=_example("measure images --regions regions.csv --out figures"))
def measure(
    folder: Annotated[
        Path,
        Argument(
            metavar="DIR",
            help="A folder of maps that `reconstruct` or `synthesize` wrote.",
        ),
    ],
    regions: Annotated[
        Path,
        flag(
            "FILE.csv",
            "The table of ROIs, with the columns material, x_mm, y_mm and radius_mm. The optional "
            "column z_mm makes an ROI a sphere, and length_mm makes it a cylinder. True values go "
            "in the column ideal_hu, or in a column named after a map.",
        ),
    ],
    out: Folder,
) -> None:
    """Measure bias, noise and resolution in regions of interest.

    The command prints the mean, standard deviation and bias of each map in each region of interest
    (ROI). The files that it writes also hold the contrast-to-noise ratio, the noise power
    spectrum, the task transfer function and the linearity.
    """
    typer.echo(roi_table(sct.measure(folder, regions, out)))
    _wrote(out / "regions.csv", out / "report.html")


app.command(epilog=_example("thresholds --bins 4 --basis water,iodine --map iodine"))(thresholds)


@app.command(epilog=_example("info"))
def info() -> None:
    """Show the version, instruction set and threads in use."""
    for name, value in sct.info().items():
        typer.echo(f"{name}: {value}")
