"""Writing a map a slice at a time: as .npy, and from that as TIFF and NIfTI."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct.io.formats import open_array
from spectralct.spectral.maps import Map
from spectralct.tomography.geometry import Grid


class NpyWriter:
    """Appends with plain writes: a memory map would crash the process on a full disk."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: str) -> None:
        self.path, self.shape, self._dtype = path, shape, dtype
        with path.open("wb") as file:
            header = {"descr": dtype, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)

    def append(self, values: Array) -> None:
        with self.path.open("ab") as file:
            file.write(np.ascontiguousarray(values, self._dtype).data)


class Volume(NpyWriter):
    """One map's slices. A scan without a slice axis gives a 2-D array."""

    def __init__(
        self, folder: Path, definition: Map, grid: Grid, slices: int | None, spacing: float
    ) -> None:
        shape = (grid.size, grid.size) if slices is None else (slices, grid.size, grid.size)
        super().__init__(folder / f"{definition.name}.npy", shape, "<f4")
        self.map, self.grid, self.count, self.spacing = definition, grid, slices or 1, spacing
        self.largest = 0.0  # in size

    def append(self, values: Array) -> None:
        self.largest = max(self.largest, float(np.abs(values).max()))
        super().append(values)

    def slices(self) -> Iterator[Array]:
        source = open_array(self.path)
        if len(self.shape) == 2:
            yield source.read(0, 0, self.grid.size)
        else:
            yield from (source.read(0, i, i + 1)[0] for i in range(self.count))

    def position(self, index: int) -> tuple[float, float, float]:
        """Of a slice's first pixel, in DICOM's patient axes: left is x, and posterior is -y."""
        x, y = self.grid.coordinates()
        return float(x[0, 0]), -float(y[0, 0]), index * self.spacing


def write_tiff(volume: Volume) -> None:
    import tifffile

    tifffile.imwrite(
        volume.path.with_suffix(".tif"),
        volume.slices(),
        shape=volume.shape,
        dtype="float32",
        imagej=True,
        resolution=(1 / volume.grid.pixel,) * 2,
        metadata={"axes": "ZYX"[-len(volume.shape) :], "unit": "mm", "spacing": volume.spacing},
    )


def write_nifti(volume: Volume) -> None:
    import nibabel

    affine = np.diag([volume.grid.pixel, volume.grid.pixel, volume.spacing, 1])
    affine[:3, 3] = volume.position(0)
    affine[:2] *= -1  # NIfTI's axes point right and anterior
    header = nibabel.Nifti1Header(endianness="<")
    header.set_data_dtype("<f4")
    header.set_data_shape((volume.grid.size, volume.grid.size, volume.count))
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    header["descrip"] = f"{volume.map.name} {volume.map.unit}".encode()[:79]
    with volume.path.with_suffix(".nii").open("wb") as file:
        header.write_to(file)
        for image in volume.slices():  # NIfTI's first axis runs fastest, and is the column
            file.write(image.tobytes())
