"""The sections and keys that scan descriptions and study files may hold."""

from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from spectralct._errors import InputError, unknown
from spectralct.scatter.limits import DEFAULT_HISTORIES, MAX_GRID_RATIO, MAX_HISTORIES

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
GridRatio = Annotated[float, Field(ge=0, le=MAX_GRID_RATIO)]
PairOrTriple = Annotated[list[float], Field(min_length=2, max_length=3)]
# A list of names, which may also be written as on the command line, with commas between them.
Names = Annotated[
    list[str],
    BeforeValidator(lambda x: [*map(str.strip, x.split(","))] if isinstance(x, str) else x),
]

# Upper limits on the size of a simulated scan, which catch mistyped numbers.
MAX_VIEWS = 1 << 20
MAX_ROWS = 1 << 16
MAX_SEAM_WIDTH = 16  # pixel pitches; a larger number is probably in micrometres


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        data = cls._expand(data)
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise unknown("key", key, cls.model_fields)
        return data

    @classmethod
    def _expand(cls, data: Any) -> Any:
        """Turn a short form into the table that it stands for."""
        return data

    def given(self, *keys: str) -> list[str]:
        """Return those of `keys` that the file sets explicitly."""
        return [key for key in keys if key in self.model_fields_set]

    def one_of(self, *keys: str) -> str:
        """Return the only one of `keys` that the file sets, or raise an error."""
        if len(given := self.given(*keys)) != 1:
            raise InputError(f"give exactly one of {', '.join(keys)}")
        return given[0]


class ArraySpec(Section):
    """An array in one file, in one file for each bin, or written out in the description."""

    file: str | None = None
    key: str | None = None
    axes: str | None = None
    dtype: str | None = None
    shape: list[int] | None = None
    frames: Annotated[list[int], Field(min_length=2, max_length=2)] | None = None
    values: list[Any] | None = None
    bins: list["ArraySpec"] | None = None

    @classmethod
    def _expand(cls, data: Any) -> Any:
        if isinstance(data, list):
            return {"bins" if data and isinstance(data[0], dict | str) else "values": data}
        return {"file": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _has_one_source(self) -> "ArraySpec":
        self.one_of("file", "values", "bins")
        return self


def _lower(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def _number_or_array(value: object) -> str:
    """Tell an array, or the name of its file, from a number or a word such as "auto"."""
    is_array = isinstance(value, list | dict | ArraySpec) or (
        isinstance(value, str) and "." in value
    )
    return "[array]" if is_array else "[number]"


_Array = Annotated[ArraySpec, Tag("[array]")]
_BY_KIND = Discriminator(_number_or_array)
PerView = Annotated[Annotated[float, Tag("[number]")] | _Array, _BY_KIND]
PerViewOrAuto = Annotated[Annotated[float | Literal["auto"], Tag("[number]")] | _Array, _BY_KIND]

# The keys that the vectors leave to be stated.
_BESIDE_VECTORS = (
    "beam",
    "vectors",
    "detector_radius",
    "flip_columns",
    "flip_rows",
    "slice_spacing",
    "grid_ratio",
)


class Geometry(Section):
    beam: Annotated[Literal["fan", "cone", "parallel", "vectors"], BeforeValidator(_lower)] = "fan"
    source_to_isocenter: float | None = None
    source_to_detector: float | None = None
    pitch: float | None = None
    detector: str = "flat"
    offset: PerViewOrAuto = 0.0
    flip_columns: bool = False
    first_angle_deg: float = 0.0
    angle_step_deg: float | None = None
    angles_deg: ArraySpec | None = None
    slice_spacing: Positive | None = None
    row_pitch: Positive | None = None
    flip_rows: bool = False
    row_offset: PerView = 0.0
    roll_deg: float | Literal["auto"] = 0.0
    first_height: float = 0.0
    height_step: float = 0.0
    heights: ArraySpec | None = None
    axis_shift: float = 0.0
    yaw_deg: float = 0.0
    tilt_deg: float = 0.0
    axis_tilt_deg: float = 0.0
    vectors: ArraySpec | None = None
    detector_radius: Positive | None = None
    grid_ratio: GridRatio | Annotated[list[GridRatio], Field(min_length=2, max_length=2)] = 0.0

    @model_validator(mode="after")
    def _suits_the_beam(self) -> "Geometry":
        if self.beam == "vectors":
            if self.vectors is None:
                raise InputError("vectors is missing")
            if extra := self.given(*(x for x in Geometry.model_fields if x not in _BESIDE_VECTORS)):
                raise InputError(f"the vectors take the place of {extra[0]}: remove that key")
            return self
        if extra := self.given("vectors", "detector_radius"):
            raise InputError(f'{extra[0]} needs beam = "vectors"')
        if self.pitch is None:
            raise InputError("pitch is missing")
        distances = ("source_to_isocenter", "source_to_detector")
        if self.beam == "parallel":
            if extra := self.given(*distances):
                raise InputError(f"a parallel beam has no {extra[0]}: remove that key")
            if self.detector != "flat":
                raise InputError("a parallel beam has no curved detector: remove the key detector")
            if extra := [x for x in ("axis_shift", "yaw_deg") if getattr(self, x)]:
                instead = "offset" if self.axis_shift else "pitch"
                raise InputError(
                    f"in a parallel beam, {extra[0]} only changes {instead}: give that instead"
                )
        elif missing := [x for x in distances if getattr(self, x) is None]:
            raise InputError(f"{missing[0]} is missing")
        cone_keys = ("row_offset", "roll_deg", "first_height", "height_step", "heights")
        extra = [x for x in (*cone_keys, "tilt_deg", "axis_tilt_deg") if getattr(self, x)]
        if self.beam != "cone" and extra:
            raise InputError(f'{extra[0]} needs beam = "cone"')
        if self.heights and self.given("first_height", "height_step"):
            raise InputError("give heights, or first_height and height_step, not both")
        return self

    @property
    def is_volume(self) -> bool:
        """Whether the rays cross from slice to slice."""
        return self.beam in ("cone", "vectors")

    @property
    def flipped(self) -> list[str]:
        """The axes that are reversed in every array."""
        flips = {"column": self.flip_columns, "row": self.flip_rows}
        return [axis for axis, is_flipped in flips.items() if is_flipped]


class Seams(Section):
    """The wide pixels at the seams between chips, as stored indices, and their width in pitches."""

    columns: list[int] = []
    rows: list[int] = []
    width: Annotated[float, Field(ge=1, le=MAX_SEAM_WIDTH)] = 2.0


def _seams(value: object) -> object:
    return None if value is True or value == "auto" else {} if value is False else value


class Data(Section):
    counts: ArraySpec | None = None
    line_integrals: ArraySpec | None = None
    air: ArraySpec | None = None
    dark: ArraySpec | None = None
    mask: ArraySpec | None = None
    saturation: Positive | None = None
    flux: ArraySpec | None = None  # the file name "auto" asks for an estimate from the scan
    cumulative: bool = False
    interleaved: bool | int = False  # true, or the number of channels that take the views in turn
    dead_columns: list[int] = []
    seams: Annotated[Seams | None, BeforeValidator(_seams)] = None  # None asks for a search
    bins: int | list[list[int]] | None = None  # a number, or [first, last] channels counted from 1


class Tube(Section):
    kvp: float
    anode_angle_deg: float = 7.0
    target: str = "W"


class Bowtie(Section):
    material: str = "aluminium"
    thickness: ArraySpec | None = None
    water_diameter: Positive | None = None


class Sensor(Section):
    material: str
    thickness: float | None = None
    dead_layer: float | None = None
    noise: float | None = None
    pixel: float | None = None
    cloud: float | None = None
    charge_summing: bool | None = None

    @classmethod
    def _expand(cls, data: Any) -> Any:
        return {"material": data} if isinstance(data, str) else data


class ResponseMatrix(Section):
    matrix: ArraySpec
    incident: ArraySpec
    recorded: ArraySpec | None = None


class Channel(Section):
    """An energy-integrating channel. Its own tube or spectrum replaces the model's."""

    tube: Tube | None = None
    spectrum: str | None = None
    photons: Positive | None = None
    filters: dict[str, float] = {}
    absorber: dict[str, float] | None = None
    angle_offset_deg: float = 0.0


class Pileup(Section):
    paralysable: bool = False
    dead_time: Positive | None = None
    loss_in_air: Positive | None = None


class ModelPileup(Pileup):
    transfer: list[list[NonNegative]] | None = None


class Model(Section):
    energies: ArraySpec | None = None
    weights: ArraySpec | None = None
    incident: ArraySpec | None = None
    integrating: bool = False
    electronic_noise: NonNegative = 0.0

    tube: Tube | None = None
    spectrum: str | None = None
    filters: dict[str, float] = {}
    photons: Positive | None = None
    bowtie: Bowtie | None = None
    sensor: Sensor | None = None
    response: ResponseMatrix | None = None
    thresholds: ArraySpec | None = None
    channels: list[Channel] = []

    count_loss: Pileup | None = None
    pileup: ModelPileup | None = None


class CustomMaterial(Section):
    formula: str | None = None
    mass_fractions: dict[str, float] | None = None
    solutes: dict[str, float] | None = None
    solvent: str = "water"
    density: float | None = None


class Slabs(Section):
    thickness: str
    readings: Positive = 1.0
    size: Positive | Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None
    distance: Positive | None = None


class Scatter(Section):
    object_length: Positive | None = None
    object_ends: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None

    @model_validator(mode="after")
    def _has_one_extent(self) -> "Scatter":
        if self.object_length and self.object_ends:
            raise InputError("give object_length or object_ends, not both")
        if self.object_ends and self.object_ends[0] >= self.object_ends[1]:
            raise InputError("object_ends must be the object's lowest z and then its highest")
        return self

    @property
    def ends(self) -> list[float] | None:
        """The object's lowest and highest z, if they are stated."""
        length = self.object_length
        return [-length / 2, length / 2] if length else self.object_ends


class Document(Section):
    version: int
    title: str | None = None
    materials: dict[str, CustomMaterial] = {}


class ScanDescription(Document):
    geometry: Geometry
    data: Data
    model: Model | None = None
    slabs: Slabs | None = None
    scatter: Scatter | None = None


class Insert(Section):
    """A circular ROI of known material in a calibration image. Lengths are in pixels."""

    material: str
    row: float
    column: float
    radius: Positive
    slice: int | None = None


class Images(Section):
    attenuation: ArraySpec
    scale: Positive = 1.0
    offset: float = 0.0
    pixel: Positive | None = None  # not given for a results folder, which records its pixel size
    slice_spacing: Positive | None = None
    matrix: str | None = None
    inserts: list[Insert] = []
    calibration: ArraySpec | None = None
    noise: list[Positive] | None = None


class ImagesDescription(Document):
    images: Images
    model: Model | None = None


class StudyGeometry(Geometry):
    columns: int
    views: Annotated[int, Field(gt=0, le=MAX_VIEWS)] | None = None
    slices: Annotated[int, Field(gt=0, le=MAX_ROWS)] = 1
    rows: Annotated[int, Field(gt=0, le=MAX_ROWS)] | None = None


class Shape(Section):
    material: str
    radius: float | PairOrTriple
    center: PairOrTriple = [0.0, 0.0]
    length: Positive | None = None
    angle_deg: float = 0.0


class Agent(Shape):
    concentration: NonNegative


class Phantom(Section):
    preset: str | None = None
    shapes: list[Shape] = []
    labels: ArraySpec | None = None
    pixel: Positive | None = None
    materials: dict[str, str] = {}
    subrays: int = 5

    image: Annotated[str, Field(min_length=1)] | None = None
    series: int | None = None
    slice: int | list[int] | None = None
    slice_spacing: Positive | None = None
    center: PairOrTriple = [0.0, 0.0]
    agents: list[Agent] = []
    tissues: Names | None = None
    reference: str | None = None


class Truth(Section):
    write: bool = True
    size: Annotated[int, Field(gt=0)] | None = None
    pixel: Positive | None = None
    slices: Annotated[int, Field(gt=0)] | None = None
    slice_spacing: Positive | None = None
    center: PairOrTriple | None = None
    maps: Names = []
    basis: Names = []
    reference: str | None = None
    format: Names = ["npy"]


class Dose(Section):
    mgy: Positive
    water_diameter: Positive = 300.0


class Flaws(Section):
    threshold_error: float = 0.0
    threshold_spread: NonNegative = 0.0
    gain_spread: NonNegative = 0.0
    pileup: Pileup | None = None


class StudySlabs(Section):
    thickness: dict[str, list[NonNegative]]
    readings: Annotated[int, Field(gt=0)] = 1000


class StudyScatter(Section):
    histories: Annotated[int, Field(gt=0, le=MAX_HISTORIES)] = DEFAULT_HISTORIES
    refinement: Annotated[float, Field(ge=1, le=4)] = 1.0


class StudyFile(Document):
    seed: Annotated[int, Field(ge=0)] = 0
    noise: bool = True
    geometry: StudyGeometry
    model: Model
    phantom: Phantom
    dose: Dose | None = None
    flaws: Flaws = Flaws()
    slabs: StudySlabs | None = None
    scatter: StudyScatter | None = None
    truth: Truth = Truth()
