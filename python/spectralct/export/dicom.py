"""DICOM CT series, with the multi-energy attributes for spectral maps."""

import datetime
import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid

from spectralct._version import __version__
from spectralct.export.volumes import Volume
from spectralct.physics.materials import Material
from spectralct.spectral.maps import Map
from spectralct.tomography.geometry import ConeBeam, Geometry, ParallelBeam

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
# The multi-energy module demands some values that a scan description does not hold.
_UNKNOWN = 0.0


@dataclass(frozen=True)
class Acquisition:
    """What the series of one reconstruction share."""

    title: str
    geometry: Geometry
    filter: str
    materials: tuple[Material, ...] = ()
    has_contrast: bool = False
    integrating: bool = False
    bins: tuple[tuple[float, float], ...] = ()  # each one's nominal range in keV
    kvp: float | None = None
    study: str = field(default_factory=generate_uid)
    frame: str = field(default_factory=generate_uid)
    time: datetime.datetime = field(default_factory=datetime.datetime.now)


def _text(value: str, length: int = 64) -> str:
    """A backslash would split the value in two, and control characters are not allowed."""
    plain = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", value).replace("\\", "/")
    return plain.encode(errors="replace")[:length].decode(errors="ignore")


def _decimal(value: float) -> str:
    return f"{value:.9g}"


def _item(**attributes: Any) -> Dataset:
    item = Dataset()
    for keyword, value in attributes.items():
        setattr(item, keyword, value)
    return item


def _code(value: str, scheme: str, meaning: str) -> list[Dataset]:
    return [_item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def _multienergy_acquisition(scan: Acquisition, thickness: float) -> Dataset:
    geometry, moment = scan.geometry, scan.time.strftime("%Y%m%d%H%M%S")
    paths = list(range(1, len(scan.bins) + 1))
    to_axis = to_detector = _UNKNOWN
    if not isinstance(geometry, ParallelBeam):
        to_axis, to_detector = geometry.source_to_isocenter, geometry.source_to_detector
    row, rows = thickness, 1
    if isinstance(geometry, ConeBeam):
        row, rows = geometry.row_pitch / geometry.magnification, geometry.rows
    detectors = [
        _item(
            XRayDetectorIndex=index,
            XRayDetectorID=str(index),
            MultienergyDetectorType="INTEGRATING" if scan.integrating else "PHOTON_COUNTING",
            NominalMinEnergy=_decimal(low),
            NominalMaxEnergy=_decimal(high),
        )
        for index, (low, high) in enumerate(scan.bins, start=1)
    ]
    source = _item(
        XRaySourceIndex=1,
        XRaySourceID="1",
        MultienergySourceTechnique="CONSTANT_SOURCE",
        SourceStartDateTime=moment,
        SourceEndDateTime=moment,
    )
    return _item(
        MultienergyCTXRaySourceSequence=[source],
        MultienergyCTXRayDetectorSequence=detectors,
        MultienergyCTPathSequence=[
            _item(
                MultienergyCTPathIndex=i, ReferencedXRaySourceIndex=1, ReferencedXRayDetectorIndex=i
            )
            for i in paths
        ],
        CTAcquisitionDetailsSequence=[
            _item(
                ReferencedPathIndex=paths,
                SingleCollimationWidth=row,
                TotalCollimationWidth=rows * row,
                TableHeight=_UNKNOWN,
                GantryDetectorTilt=0,
                DataCollectionDiameter=_decimal(geometry.field_of_view),
            )
        ],
        CTGeometrySequence=[
            _item(
                ReferencedPathIndex=paths,
                DistanceSourceToDetector=_decimal(to_detector),
                DistanceSourceToDataCollectionCenter=to_axis,
            )
        ],
        CTExposureSequence=[
            _item(
                ReferencedXRaySourceIndex=1,
                ExposureModulationType="NONE",
                ExposureTimeInms=_UNKNOWN,
                XRayTubeCurrentInmA=_UNKNOWN,
                ExposureInmAs=_UNKNOWN,
            )
        ],
        CTXRayDetailsSequence=[
            _item(
                ReferencedPathIndex=paths,
                KVP=_decimal(scan.kvp or _UNKNOWN),
                FocalSpots=_UNKNOWN,
                FilterType="UNKNOWN",
                FilterMaterial="UNKNOWN",
            )
        ],
    )


def _add_multienergy(image: Dataset, definition: Map, scan: Acquisition, thickness: float) -> None:
    image.MultienergyCTAcquisition = "YES"
    image.MultienergyCTAcquisitionSequence = [_multienergy_acquisition(scan, thickness)]
    basis = _text(f"Basis: {', '.join(x.name for x in scan.materials)}", 256)
    image.MultienergyCTProcessingSequence = [
        _item(DecompositionMethod="PROJECTION_BASED", DecompositionDescription=basis)
    ]
    if definition.kind == "vmi" and not definition.is_noise:
        energy = _item(MonoenergeticEnergyEquivalent=definition.energy)
        image.MultienergyCTCharacteristicsSequence = [energy]
    if scan.has_contrast:
        image.ContrastBolusAgent = None  # present and empty: which agent was given is not known


def _slope(volume: Volume) -> float:
    """The power of ten that makes best use of 16 bits; a tenth is fine enough for HU."""
    slope = 10.0 ** math.ceil(math.log10(max(volume.largest, 1e-6) / 32767))
    return max(slope, 0.1) if volume.map.unit == "HU" and not volume.map.is_noise else slope


def _series(volume: Volume, scan: Acquisition, number: int, window: tuple[float, float]) -> Dataset:
    definition, grid, slope = volume.map, volume.grid, _slope(volume)
    flavour, rescale_type, unit = _KINDS[definition.kind]
    if definition.is_noise:
        flavour, rescale_type = "NOISE", "US"
    date, time = scan.time.strftime("%Y%m%d"), scan.time.strftime("%H%M%S")
    mapping = _item(
        RealWorldValueIntercept=0.0,
        RealWorldValueSlope=slope,
        LUTLabel=_text(definition.name, 16),
        LUTExplanation=_text(definition.title),
        MeasurementUnitsCodeSequence=_code(*unit),
    )
    mapping.add_new("RealWorldValueFirstValueMapped", "SS", -32768)
    mapping.add_new("RealWorldValueLastValueMapped", "SS", 32767)
    image = _item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=CTImageStorage,
        ImageType=["DERIVED", "PRIMARY", "AXIAL", *([flavour] if flavour else [])],
        PatientName="Research^Scan",
        PatientID=_text(scan.title),
        PatientBirthDate=None,
        PatientSex=None,
        PatientPosition=None,
        StudyInstanceUID=scan.study,
        StudyDate=date,
        StudyTime=time,
        StudyID="1",
        StudyDescription=_text(scan.title),
        AccessionNumber=None,
        ReferringPhysicianName=None,
        Modality="CT",
        SeriesInstanceUID=generate_uid(),
        SeriesNumber=number,
        SeriesDescription=_text(definition.title),
        ImageLaterality="U",
        FrameOfReferenceUID=scan.frame,
        PositionReferenceIndicator=None,
        Manufacturer="spectralct",
        SoftwareVersions=__version__,
        ContentDate=date,
        ContentTime=time,
        ImageComments="For research, not for diagnosis",
        AcquisitionNumber=None,
        KVP=None,
        ConvolutionKernel=scan.filter,
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        PixelSpacing=[_decimal(grid.pixel)] * 2,
        SliceThickness=_decimal(volume.spacing),
        SpacingBetweenSlices=_decimal(volume.spacing),
        Rows=grid.size,
        Columns=grid.size,
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=1,
        RescaleIntercept="0",
        RescaleSlope=_decimal(slope),
        RescaleType=rescale_type,
        RealWorldValueMappingSequence=[mapping],
        WindowCenter=_decimal(sum(window) / 2),
        WindowWidth=_decimal(window[1] - window[0]),
        VOILUTFunction="LINEAR_EXACT" if window[1] - window[0] < 10 else "LINEAR",
    )
    if flavour:
        _add_multienergy(image, definition, scan, volume.spacing)
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    return image


def write_series(volume: Volume, scan: Acquisition, number: int) -> None:
    """One file a slice, under dicom/<map>/ beside the volume."""
    folder = volume.path.parent / "dicom" / volume.map.name
    folder.mkdir(parents=True)
    image = _series(volume, scan, number, volume.windows()[0])
    for index, values in enumerate(volume.slices()):
        image.SOPInstanceUID = image.file_meta.MediaStorageSOPInstanceUID = generate_uid()
        image.InstanceNumber = index + 1
        image.ImagePositionPatient = [_decimal(x) for x in volume.position(index)]
        image.SliceLocation = image.ImagePositionPatient[2]
        image.add_new("PixelData", "OW", np.rint(values / _slope(volume)).astype("<i2").tobytes())
        image.save_as(folder / f"{index + 1:05}.dcm", enforce_file_format=True)
