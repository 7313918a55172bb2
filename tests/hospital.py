"""DICOM files as hospitals export them, written with pydicom alone."""

import numpy as np
import pydicom
from pydicom import Dataset, uid

import spectralct as sct

MATERIALS = ["water", "adipose", "liver", "inflated_lung", "cortical_bone", "pmma", "ptfe", "pom"]
SHAPE, TILT = (12, 16), np.radians(15)
ORIENTATION = [1, 0, 0, 0, round(np.cos(TILT), 6), round(-np.sin(TILT), 6)]


def hu_at(energy, material):
    """As vendors define it, without air."""
    return 1000 * (sct.material(material).mu(energy) / sct.material("water").mu(energy) - 1)


def slices(values, count=4):
    """A stripe for each material, which move on by one in each slice."""
    line = np.repeat(values, 2)
    return np.array([np.tile(np.roll(line, 2 * i), (SHAPE[0], 1)) for i in range(count)])


IDEAL = slices([sct.ideal_hu(x) for x in MATERIALS])


def item(**attributes):
    dataset = Dataset()
    for name, value in attributes.items():
        if value is not None:
            setattr(dataset, name, value)
    return dataset


def images(energy, number, count=4, **changes):
    """Each slice has a rescale of its own."""
    made = []
    for i, values in enumerate(slices([hu_at(energy, x) for x in MATERIALS], count)):
        slope, intercept = 0.1 * (1 + i % 2), -1024 - 10 * i
        stored = np.rint((values - intercept) / slope).astype("<u2")
        settings = {
            "SpecificCharacterSet": "ISO_IR 100",
            "SOPClassUID": uid.CTImageStorage,
            "SOPInstanceUID": uid.generate_uid(),
            "ImageType": ["DERIVED", "PRIMARY", "AXIAL"],
            "Modality": "CT",
            "PatientName": "Müller^Testperson",
            "PatientID": "ID4711",
            "StudyInstanceUID": "1.2.3",
            "FrameOfReferenceUID": "1.2.4",
            "SeriesInstanceUID": f"1.2.5.{number}",
            "SeriesNumber": number,
            "SeriesDescription": f"Abdomen 2.0 Mono+ {energy} keV",
            "InstanceNumber": count - i,
            "AcquisitionTime": "101500",
            "ConvolutionKernel": "Qr40",
            "ImagePositionPatient": [-100, -80, 2.5 * i - 300],
            "ImageOrientationPatient": ORIENTATION,
            "PixelSpacing": [0.8, 0.5],
            "SliceThickness": 3,
            "RescaleSlope": slope,
            "RescaleIntercept": intercept,
            "Rows": SHAPE[0],
            "Columns": SHAPE[1],
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME2",
            "BitsAllocated": 16,
            "BitsStored": 16,
            "HighBit": 15,
            "PixelRepresentation": 0,
            "PixelData": stored.tobytes(),
        }
        made.append(item(**settings | changes))
    return made


def enhanced(*series_and_energies):
    """One file with all their frames, in reverse."""
    frames = [(x, energy) for series, energy in series_and_energies for x in series][::-1]
    whole, moved = item(), ("ImageP", "ImageO", "PixelSp", "Rescale", "SliceTh", "SeriesDescr")
    whole.update({x.tag: x for x in frames[0][0] if not x.keyword.startswith(moved)})
    whole.SOPClassUID, whole.NumberOfFrames = uid.EnhancedCTImageStorage, len(frames)
    whole.PixelData = b"".join(x.PixelData for x, _ in frames)
    whole.SharedFunctionalGroupsSequence = [
        item(
            PlaneOrientationSequence=[item(ImageOrientationPatient=ORIENTATION)],
            PixelMeasuresSequence=[item(PixelSpacing=[0.8, 0.5], SliceThickness=3)],
        )
    ]
    whole.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=x.ImagePositionPatient)],
            PixelValueTransformationSequence=[
                item(RescaleSlope=x.RescaleSlope, RescaleIntercept=x.RescaleIntercept)
            ],
            MultienergyCTCharacteristicsSequence=[item(MonoenergeticEnergyEquivalent=energy)],
        )
        for x, energy in frames
    ]
    return [whole]


def export(folder, *series, syntax=uid.ExplicitVRLittleEndian):
    """In two subfolders, shuffled and without extensions."""
    datasets = [x for own in series for x in own]
    for i, at in enumerate(np.random.default_rng(0).permutation(len(datasets))):
        (path := folder / f"S{i % 2}" / f"I{i}").parent.mkdir(parents=True, exist_ok=True)
        datasets[at].file_meta = pydicom.FileMetaDataset()
        datasets[at].file_meta.TransferSyntaxUID = syntax
        datasets[at].save_as(path, enforce_file_format=True)
    return folder
