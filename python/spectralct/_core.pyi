# The types of the compiled core. `cpp/bindings/` defines these names, and the headers under `cpp/`
# document their arguments and the algorithms.

from collections.abc import Sequence
from typing import Any, TypeAlias, type_check_only

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]

LARGEST_GRID: int  # pixels along a side of an image
RESAMPLING_PHASES: int
RESAMPLING_TAPS: int
MATERIAL_GROUP: int  # a voxel of `scatter_tallies` is padded to a multiple of this
MAX_BINS: int
MAX_MATERIALS: int
MAX_TERMS: int  # terms of a slab polynomial
PADDING: int  # an image's width for `smooth` must be a multiple of this
RUN: int  # views that the pooled estimator processes together
SCATTER_ENERGIES: int  # source energies that each history carries
SEGMENT: int  # consecutive views that share one size of pool

@type_check_only
class _Bound(type): ...

class Context(metaclass=_Bound):
    def __init__(self, simd: str, threads: int) -> None: ...

class FanBeam(metaclass=_Bound):
    def __init__(
        self,
        source_to_isocenter: float,
        source_to_detector: float,
        columns: int,
        pitch: float,
        offset: float,
        curved: bool,
        angles: _Array,
        parallel: bool,
        ray_angles: _Array = ...,
    ) -> None: ...

class ConeBeam(metaclass=_Bound):
    def __init__(
        self,
        fan: FanBeam,
        rows: int,
        row_pitch: float,
        row_offset: float,
        roll: float,
        heights: _Array,
    ) -> None: ...

class VectorBeam(metaclass=_Bound):
    def __init__(self, poses: _Array, rows: int, columns: int, radius: float) -> None: ...

class VoxelGrid(metaclass=_Bound):
    def __init__(self, plane: Grid, slices: int, spacing: float, lowest: float) -> None: ...

class ConeFiltering(metaclass=_Bound):
    def __init__(
        self,
        before: int,
        after: int,
        taps: _Array,
        weights: _Array,
        first_rows: _Array,
        sample_shifts: _Array,
        view_weights: _Array,
        squared: bool,
        arc: float = ...,
        arc_positions: _Array = ...,
        fan_angles: _Array = ...,
        source_columns: _Array = ...,
        source_views: _Array = ...,
    ) -> None: ...

class ConeOrbit(metaclass=_Bound):
    def __init__(
        self,
        source_to_isocenter: float,
        curved: bool,
        centre: float,
        samples_per_unit: float,
        centre_row: float,
        rows_per_unit: float,
        angles: _Array,
        heights: _Array,
        families: int = ...,
        first_filtered: int = ...,
        heights_per_rad: _Array = ...,
        weights: _Array = ...,
        row_weighting: Sequence[float] = ...,
        distances: _Array = ...,
    ) -> None: ...

class Grid(metaclass=_Bound):
    def __init__(self, size: int, pixel: float, x: float, y: float, interpolated: bool) -> None: ...

class FbpPlan(metaclass=_Bound):
    def __init__(
        self,
        before: int,
        after: int,
        taps: _Array,
        column_weights: _Array,
        view_weights: _Array,
        arc: float,
        arc_positions: _Array,
        squared: bool,
        radius: float,
    ) -> None: ...

class Basis(metaclass=_Bound):
    def __init__(
        self, attenuation: _Array, scale: _Array, inside: _Array, corners: Sequence[int]
    ) -> None: ...

class Pooling(metaclass=_Bound):
    def __init__(
        self,
        reaches: _Array,
        typical: _Array,
        metric: _Array,
        inner: Sequence[int],
        reference: Model,
    ) -> None: ...

class RayTerms(metaclass=_Bound):
    def __init__(
        self,
        gain: _Array | None,
        additive: _Array | None,
        missing: _Array | None,
        dead_times: _Array | None,
        paralysable: bool,
        transfer: _Array | None,
    ) -> None: ...

class Model(metaclass=_Bound):
    def __init__(self, *args: Any, **kwargs: Any) -> None: ...
    def fast_features(self, range: int, /) -> list[int]: ...

def instruction_sets() -> list[str]: ...
def default_threads() -> int: ...
def has_openmp() -> bool: ...
def probe(context: Context, /) -> list[list[float]]: ...
def project(context: Context, geometry: FanBeam, grid: Grid, images: _Array, /) -> _Array: ...
def backproject(
    context: Context, geometry: FanBeam, grid: Grid, sinograms: _Array, /
) -> _Array: ...
def fbp(
    context: Context, geometry: FanBeam, grid: Grid, plan: FbpPlan, sinograms: _Array, /
) -> _Array: ...
def project_cone(
    context: Context, geometry: ConeBeam | VectorBeam, grid: VoxelGrid, volumes: _Array, /
) -> _Array: ...
def backproject_cone(
    context: Context, geometry: ConeBeam | VectorBeam, grid: VoxelGrid, projections: _Array, /
) -> _Array: ...
def fbp_cone(
    context: Context,
    projections: _Array,
    filtering: ConeFiltering,
    orbit: ConeOrbit,
    grid: VoxelGrid,
    ranges: _Array,
    /,
) -> _Array: ...
def resample(
    context: Context,
    projections: _Array,
    origins: _Array,
    leans: _Array,
    row_maps: _Array,
    gains: _Array,
    weights: _Array,
    first_measured_row: int,
    first_row: int,
    rows: int,
    /,
) -> _Array: ...
def chords(
    context: Context,
    geometry: ConeBeam | VectorBeam,
    shapes: _Array,
    labels: Sequence[int],
    materials: int,
    subrays: int,
    /,
) -> _Array: ...
def transmit(
    context: Context, weights: _Array, attenuation: _Array, paths: _Array, /
) -> _Array: ...
def spectrum_model(
    weights: _Array, context: Context, basis: Basis, floor_variance: Sequence[float]
) -> Model: ...
def slab_model(
    basis: Basis,
    parents: Sequence[int],
    variables: Sequence[int],
    table: _Array,
    air: _Array,
    lower: _Array,
    upper: _Array,
    range: _Array,
    stretch: _Array,
) -> Model: ...
def scaled_model(base: Model, gains: _Array) -> Model: ...
def estimate(
    context: Context,
    model: Model,
    terms: RayTerms,
    counts: _Array,
    pooling: Pooling,
    with_pilots: bool,
) -> tuple[_Array, _Array, _Array, _Array]: ...
def decompose(
    context: Context,
    model: Model,
    terms: RayTerms,
    counts: _Array,
    constrained: bool,
    barrier_only: bool,
    paths: _Array,
    status: _Array,
) -> None: ...
def predict(context: Context, model: Model, terms: RayTerms, paths: _Array, /) -> _Array: ...
def covariance(
    context: Context, model: Model, terms: RayTerms, paths: _Array, variances: _Array | None, /
) -> _Array: ...
def smooth(
    context: Context, layers: _Array, radius: int, spread: float, ridge: float, /
) -> _Array: ...
def variation(
    context: Context,
    images: _Array,
    certainty: _Array,
    threshold: float,
    between_slices: float,
    /,
) -> tuple[float, _Array]: ...
def likelihood_terms(
    context: Context,
    model: Model,
    terms: RayTerms,
    paths: _Array,
    counts: _Array,
    mixing: _Array,
    precisions: _Array,
    /,
) -> _Array: ...
def scatter_tallies(
    context: Context,
    amounts: _Array,
    box: _Array,
    attenuation: _Array,
    differential: _Array,
    next_class: _Array,
    typical_attenuation: _Array,
    worth: _Array,
    cumulative: _Array,
    primaries: _Array,
    nodes: _Array,
    seeds: _Array,
    fine_nodes: int,
    orders: int,
    /,
) -> _Array: ...
