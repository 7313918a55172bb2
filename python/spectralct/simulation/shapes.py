"""The shapes that phantoms are made of. Each has its first axis turned by `angle` from x."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from spectralct._checks import Array, assign, frozen_floats, number, positive
from spectralct._errors import InputError
from spectralct.physics.materials import MaterialLike, material


def _check(shape: "Shape", radii: int, coordinates: int, needs: str) -> None:
    sizes, center = frozen_floats(shape.radius, "radius"), frozen_floats(shape.center, "center")
    if sizes.shape not in ((), (radii,)) or center.shape != (coordinates,):
        raise InputError(needs)
    assign(
        shape,
        material=material(shape.material),
        radius=tuple(positive(x, "radius") for x in np.broadcast_to(sizes, radii)),
        center=tuple(center.tolist()),
        angle=number(shape.angle, "angle"),
    )


@dataclass(frozen=True)
class Ellipse:
    """A disc, or with two radii an ellipse. Along z it has no end."""

    material: MaterialLike
    radius: float | tuple[float, ...]
    center: tuple[float, ...] = (0.0, 0.0)
    angle: float = 0.0

    def __post_init__(self) -> None:
        _check(self, 2, 2, "an ellipse needs one or two radii, and a center (x, y)")


@dataclass(frozen=True)
class Ellipsoid:
    """A sphere, or with three radii an ellipsoid whose last is along z."""

    material: MaterialLike
    radius: float | tuple[float, ...]
    center: tuple[float, ...] = (0.0, 0.0, 0.0)
    angle: float = 0.0

    def __post_init__(self) -> None:
        _check(self, 3, 3, "an ellipsoid needs one or three radii, and a center (x, y, z)")


@dataclass(frozen=True)
class Cylinder:
    """An ellipse that is `length` long along z."""

    material: MaterialLike
    radius: float | tuple[float, ...]
    length: float
    center: tuple[float, ...] = (0.0, 0.0, 0.0)
    angle: float = 0.0

    def __post_init__(self) -> None:
        _check(self, 2, 3, "a cylinder needs one or two radii, and a center (x, y, z)")
        assign(self, length=positive(self.length, "length"))


Shape: TypeAlias = Ellipse | Ellipsoid | Cylinder


def as_row(shape: Shape) -> Array:
    """For the core: the centre, three radii, the angle and half the length."""
    if not isinstance(shape, Ellipse | Ellipsoid | Cylinder):
        raise InputError(f"a shape must be an Ellipse, Ellipsoid or Cylinder, not {shape!r}")
    length = shape.length if isinstance(shape, Cylinder) else np.inf
    return np.r_[
        np.r_[shape.center, 0][:3], np.r_[shape.radius, np.inf][:3], shape.angle, length / 2
    ]
