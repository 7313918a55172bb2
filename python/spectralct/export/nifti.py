"""A map as a NIfTI file."""

import numpy as np

from spectralct.export.volumes import Volume


def write_nifti(volume: Volume) -> None:
    import nibabel

    affine = np.diag([volume.grid.pixel, volume.grid.pixel, volume.step, 1])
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
