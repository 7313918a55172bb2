"""DICOM CT series, with the multi-energy attributes for spectral maps."""

import datetime
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom import DataElement, Dataset, FileMetaDataset
from pydicom.config import IGNORE
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_data_element, write_file_meta_info
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid

from spectralct._version import __version__
from spectralct.export.attributes import code, decimal, item, text
from spectralct.export.volumes import Volume
from spectralct.physics.materials import Material
from spectralct.spectral.maps import Map

_MAY_BE_EMPTY = """PatientName PatientID PatientBirthDate PatientSex PatientPosition StudyDate
StudyTime StudyID AccessionNumber ReferringPhysicianName PositionReferenceIndicator
AcquisitionNumber KVP""".split()  # noqa: SIM905
_HOUNSFIELD = ("[hnsf'U]", "UCUM", "Hounsfield unit")
_NO_UNITS = ("1", "UCUM", "no units")
# The fourth value of ImageType, RescaleType, and the unit's code.
_KINDS = {
    "shu": ("SYNTHETIC_HU", "HU", _HOUNSFIELD),
    "vmi": ("VMI", "HU", _HOUNSFIELD),
    "vnc": ("MAT_REMOVED", "HU", _HOUNSFIELD),
    "material": ("MAT_SPECIFIC", "MGML", ("mg/ml", "UCUM", "mg/ml")),
    "electron_density": ("ELECTRON_DENSITY", "EDW", _NO_UNITS),
    "zeff": ("EFF_ATOMIC_NUM", "Z_EFF", ("129320", "DCM", "Effective Atomic Number")),
    "hu": ("", "HU", _HOUNSFIELD),
    "mu": ("", "US", ("/mm", "UCUM", "per millimeter")),
}


@dataclass(frozen=True)
class Origin:
    """What the series of one run share."""

    shared: Dataset  # the patient, study and frame of reference, and how the scan was taken
    method: str  # of the decomposition
    materials: tuple[Material, ...] = ()
    first_number: int = 1
    sources: Callable[[int], list[tuple[str, str, int | None]]] | None = None
    """For a slice, the class, instance and frame of each image that it is derived from."""


def _add_multienergy(image: Dataset, definition: Map, origin: Origin) -> None:
    basis = text(f"Basis: {', '.join(x.name for x in origin.materials)}", 256)
    if "MultienergyCTAcquisitionSequence" in image:
        image.MultienergyCTAcquisition = "YES"
    image.MultienergyCTProcessingSequence = [
        item(DecompositionMethod=origin.method, DecompositionDescription=basis)
    ]
    if definition.kind == "vmi" and not definition.is_noise:
        energy = item(MonoenergeticEnergyEquivalent=definition.energy)
        image.MultienergyCTCharacteristicsSequence = [energy]


def _slope(volume: Volume) -> float:
    """The power of ten that makes best use of 16 bits; a tenth is fine enough for HU."""
    slope = 10.0 ** math.ceil(math.log10(max(volume.largest, 1e-6) / 32767))
    return max(slope, 0.1) if volume.map.unit == "HU" and not volume.map.is_noise else slope


def _series(volume: Volume, origin: Origin, number: int, window: tuple[float, float]) -> Dataset:
    definition, place, slope = volume.map, volume.placement, _slope(volume)
    flavour, rescale_type, unit = _KINDS[definition.kind]
    if definition.is_noise:
        flavour, rescale_type = "NOISE", "US"
    date, time = datetime.datetime.now().strftime("%Y%m%d %H%M%S").split()
    order = "PRIMARY" if origin.method == "PROJECTION_BASED" else "SECONDARY"
    mapping = item(
        RealWorldValueIntercept=0.0,
        RealWorldValueSlope=slope,
        LUTLabel=text(definition.name, 16),
        LUTExplanation=text(definition.title),
        MeasurementUnitsCodeSequence=code(*unit),
    )
    mapping.add_new("RealWorldValueFirstValueMapped", "SS", -32768)
    mapping.add_new("RealWorldValueLastValueMapped", "SS", 32767)
    image = item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=CTImageStorage,
        ImageType=["DERIVED", order, "AXIAL", *([flavour] if flavour else [])],
        Modality="CT",
        SeriesInstanceUID=generate_uid(),
        SeriesNumber=number,
        SeriesDescription=text(definition.title),
        ImageLaterality="U",
        Manufacturer="spectralct",
        SoftwareVersions=__version__,
        ContentDate=date,
        ContentTime=time,
        ImageComments="For research, not for diagnosis",
        ImageOrientationPatient=[decimal(x) for x in place.orientation.ravel()],
        PixelSpacing=[decimal(x) for x in place.pixel],
        SliceThickness=decimal(place.thickness),
        SpacingBetweenSlices=decimal(place.spacing),
        Rows=place.shape[-2],
        Columns=place.shape[-1],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=1,
        RescaleIntercept="0",
        RescaleSlope=decimal(slope),
        RescaleType=rescale_type,
        RealWorldValueMappingSequence=[mapping],
        WindowCenter=decimal(sum(window) / 2),
        WindowWidth=decimal(window[1] - window[0]),
        VOILUTFunction="LINEAR_EXACT" if window[1] - window[0] < 10 else "LINEAR",
    )
    image.update(item(**dict.fromkeys(_MAY_BE_EMPTY)))
    image.update(origin.shared)
    if flavour:
        _add_multienergy(image, definition, origin)
    return image


def _encoded(element: DataElement) -> bytes:
    buffer = DicomBytesIO()
    buffer.is_little_endian, buffer.is_implicit_VR = True, False
    write_data_element(buffer, element, ["UTF8"])
    return bytes(buffer.getvalue())


def _element(keyword: str, kind: str, value: object) -> DataElement:
    return DataElement(keyword, kind, value, validation_mode=IGNORE)


def _reference(kind: str, instance: str, frame: int | None) -> Dataset:
    reference = Dataset()
    reference.add(_element("ReferencedSOPClassUID", "UI", kind))
    reference.add(_element("ReferencedSOPInstanceUID", "UI", instance))
    if frame is not None:
        reference.ReferencedFrameNumber = frame + 1
    return reference


def _save(path: Path, shared: dict[int, bytes], own: list[DataElement]) -> None:
    """`shared` holds the elements that all slices have alike, already encoded, by their tags."""
    meta = FileMetaDataset()
    meta.MediaStorageSOPClassUID, meta.TransferSyntaxUID = CTImageStorage, ExplicitVRLittleEndian
    meta.MediaStorageSOPInstanceUID = instance = generate_uid()
    elements = shared | {
        int(x.tag): _encoded(x) for x in (*own, _element("SOPInstanceUID", "UI", instance))
    }
    write_file_meta_info(head := DicomBytesIO(), meta)
    parts = (elements[tag] for tag in sorted(elements))
    path.write_bytes(b"".join([bytes(128), b"DICM", head.getvalue(), *parts]))


def write_series(volume: Volume, origin: Origin, number: int) -> None:
    """One file a slice, under dicom/<map>/ beside the volume. `number` counts from zero."""
    folder = volume.path.parent / "dicom" / volume.map.name
    folder.mkdir(parents=True)
    image = _series(volume, origin, origin.first_number + number, volume.windows()[0])
    with warnings.catch_warnings(action="ignore"):  # of a source's values that break the rules
        shared = {int(x.tag): _encoded(x) for x in image}
    place, normal, slope = volume.placement, volume.placement.normal, _slope(volume)
    for index, (values, position) in enumerate(zip(volume.slices(), place.positions, strict=True)):
        own = [
            _element("InstanceNumber", "IS", index + 1),
            _element("ImagePositionPatient", "DS", [decimal(x) for x in position]),
            _element("SliceLocation", "DS", decimal(position @ normal)),
            _element("PixelData", "OW", np.rint(values / slope).astype("<i2").tobytes()),
        ]
        if origin.sources and (sources := origin.sources(index)):
            own.append(_element("SourceImageSequence", "SQ", [_reference(*x) for x in sources]))
        _save(folder / f"{index + 1:05}.dcm", shared, own)
