"""The flags of `spectralct thresholds`."""

from typing import Annotated

import typer
from typer import Option

import spectralct as sct
from spectralct.cli.lists import layers, parsed


def thresholds(
    bins: Annotated[int, Option(metavar="N", help="How many thresholds.")],
    body: Annotated[str, Option("--object", metavar="LIST", help="mm along a ray.")] = "water=200",
    tube: Annotated[
        str, Option(metavar="SPECTRUM", help="A file, or a tube.")
    ] = "120 kVp, 7 deg, 3 mm Al, 0.5 mm Cu",
    sensor: Annotated[str, Option(metavar="NAME", help="CdTe, CZT, silicon or ideal.")] = "CdTe",
    lowest: Annotated[float, Option(metavar="KEV", help="The first, which stays.")] = 20.0,
    map: Annotated[str, Option(metavar="NAME", help="Such as shu, vmi:50 or iodine.")] = "shu",
    basis: Annotated[str, Option(metavar="LIST", help="2 to 4 materials.")] = "water,cortical_bone",
) -> None:
    """Find the thresholds that give a map the least noise."""
    from spectralct.physics.spectrum_files import resolve_reference

    spectrum = resolve_reference(tube, "tube")
    response = sct.sensor_response(sensor, spectrum.energies)
    path = parsed("object", body, "water=200,bone=10", layers)
    best = sct.optimal_thresholds(
        spectrum, response, path, bins=bins, lowest=lowest, map=map, basis=basis
    )
    typer.echo(f"thresholds = [{', '.join(f'{x:g}' for x in best.thresholds)}]")
    share = best.noise / best.equal_count_noise
    typer.echo(f"# The noise of {map} is {share:.2f} of that with equal counts in each bin.")
