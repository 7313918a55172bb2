"""A map as a NIfTI file."""

import numpy as np

from spectralct.export.volumes import Volume


def write_nifti(volume: Volume) -> None:
    import nibabel

    place, affine = volume.placement, np.eye(4)
    along, down = place.orientation * np.reshape(place.pixel[::-1], (2, 1))
    affine[:3] = np.transpose([along, down, place.step, place.positions[0]])
    affine[:2] *= -1  # NIfTI's axes point right and anterior
    header = nibabel.Nifti1Header(endianness="<")
    header.set_data_dtype("<f4")
    header.set_data_shape((*place.shape[:-3:-1], volume.count))
    is_sheared = place.spacing < 0.9999 * np.linalg.norm(place.step)  # as under a tilted gantry
    header.set_qform(affine, "unknown" if is_sheared else "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    header["descrip"] = f"{volume.map.name} {volume.map.unit}".encode()[:79]
    with volume.path.with_suffix(".nii").open("wb") as file:
        header.write_to(file)
        for image in volume.slices():  # NIfTI's first axis runs fastest, and is the column
            file.write(image.tobytes())
