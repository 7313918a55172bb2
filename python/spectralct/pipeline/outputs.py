"""Collect the maps of a run, and write them in the requested formats."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from spectralct._checks import Array
from spectralct._errors import InputError, listing, unknown, warn
from spectralct.export.nifti import write_nifti
from spectralct.export.tiff import write_tiff
from spectralct.export.volumes import Volume
from spectralct.formats.placement import Placement
from spectralct.reports.images import Images
from spectralct.reports.manifest import BinRecord, Manifest, read_manifest
from spectralct.reports.thinning import Thinned
from spectralct.reports.viewer import channel_names
from spectralct.spectral.maps import Map, MapMaker
from spectralct.tomography.axis import Axis

if TYPE_CHECKING:
    from spectralct.export.dicom import Origin

# The path of a map's file or folder in each format. The most exact format comes first.
FORMATS = {"npy": "{}.npy", "tiff": "{}.tif", "nifti": "{}.nii", "dicom": "dicom/{}"}
_ALIASES = {"tif": "tiff", "nii": "nifti", "dcm": "dicom"}
# The names by which maps of an earlier run are recognised, besides those in its manifest.
_USUAL_MAP = re.compile(
    r"(shu(-.+)?|vmi-[\d.]+|vnc|zeff|electron_density|mu(-bin-\d+)?|hu)(-noise)?"
)


def checked_formats(names: Sequence[str]) -> set[str]:
    """Give the standard names of the formats, and refuse any unknown format."""
    formats = {_ALIASES.get(name.lower(), name.lower()) for name in names}
    for name in sorted(formats):
        if name not in FORMATS:
            raise unknown("format", name, FORMATS)
    if not formats:
        raise InputError("no format was given")
    return formats


class Results:
    """The maps of a run. They are written in `staging`, and later moved to `out`."""

    def __init__(
        self,
        staging: Path,
        out: Path,
        maps: Sequence[Map],
        placement: Placement,
        axes: Sequence[Axis],
    ) -> None:
        """`axes` are z, y and x, in the coordinates that the viewer and `measure` use."""
        self._staging = staging
        self._out = out
        self._axes = tuple(axes)
        self._volumes = [Volume(staging, x, placement) for x in maps]
        self._channels = channel_names(maps)
        self._thinned = Thinned(axes, len(self._channels))
        self.subsample = self._thinned.subsample

    def append(self, maps: Mapping[str, Array], first: int, shown: Array) -> None:
        """Add some maps' slices from `first` on, and the `subsample` of their basis images."""
        for volume in self._volumes:
            if volume.map.name in maps:
                volume.append(maps[volume.map.name])
        has_basis = any(
            x.map.name in maps and x.map.name not in self._channels for x in self._volumes
        )
        for k, name in enumerate(self._channels):
            if name is not None and name in maps:
                self._thinned.append(k, self.subsample(maps[name], first))
            elif name is None and has_basis:
                self._thinned.append(k, shown[k])

    def _earlier_maps(self, formats: set[str]) -> tuple[str, ...]:
        """Name the maps of an earlier run that this run does not replace, and warn of them."""
        if not (self._out / "report.html").exists():
            return ()
        names = {x.stem for x in self._out.glob("*.*") if _USUAL_MAP.fullmatch(x.stem)}
        with suppress(InputError):
            earlier = read_manifest(self._out)
            names |= {*earlier.maps, *earlier.earlier}
        written = {(x.map.name, kind) for x in self._volumes for kind in formats}
        remaining = {
            pattern.format(name): name
            for name in sorted(names)
            for kind, pattern in FORMATS.items()
            if (name, kind) not in written and (self._out / pattern.format(name)).exists()
        }
        if remaining:
            warn(
                "the output folder still holds files from an earlier run, which this run did not "
                f"replace: {listing([*remaining])}"
            )
        return tuple(dict.fromkeys(remaining.values()))

    def images(
        self, formats: set[str], maker: MapMaker | None, bins: BinRecord | None = None
    ) -> Images:
        """Gather the images and the manifest that the report needs."""
        units = {x.map.name: x.map.unit for x in self._volumes}
        most_exact = next(x for x in FORMATS if x in formats)
        manifest = Manifest(units, self._axes, most_exact, self._earlier_maps(formats), bins)
        return Images(self._volumes, self._thinned, maker, manifest)

    def finish(
        self, formats: set[str], origin: Callable[[], "Origin"] | None = None
    ) -> tuple[Path, ...]:
        """Convert the .npy files to the requested formats, and give every result's final path."""
        if "dicom" in formats:
            from spectralct.export.dicom import write_series

            assert origin is not None
            shared = origin()
            for number, volume in enumerate(self._volumes):
                write_series(volume, shared, number)
        for volume in self._volumes:
            if "tiff" in formats:
                write_tiff(volume)
            if "nifti" in formats:
                write_nifti(volume)
            if "npy" not in formats:
                volume.path.unlink()
        entries = [*self._staging.glob("*.*"), *self._staging.glob("dicom/*")]
        return tuple(self._out / x.relative_to(self._staging) for x in sorted(entries))
