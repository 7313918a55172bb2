"""A map as an ImageJ TIFF file."""

from spectralct.export.volumes import Volume


def write_tiff(volume: Volume) -> None:
    import tifffile

    place = volume.placement
    tifffile.imwrite(
        volume.path.with_suffix(".tif"),
        volume.slices(),
        shape=volume.shape,
        dtype="float32",
        imagej=True,
        resolution=(1 / place.pixel[1], 1 / place.pixel[0]),
        metadata={"axes": "ZYX"[-len(volume.shape) :], "unit": "mm", "spacing": place.spacing},
    )
