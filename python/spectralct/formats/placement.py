"""Where a stack of images lies. Lengths are in mm."""

from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array

AXIAL = np.eye(3)[:2]


@dataclass(frozen=True, eq=False)
class Placement:
    """In DICOM's patient axes: towards the left, the back and the head."""

    shape: tuple[int, ...]  # [row, column], or [slice, row, column]
    pixel: tuple[float, float]  # between rows, and between columns
    positions: Array  # [slice, 3]: of each first pixel's centre
    step: Array  # [3]: from slice to slice
    thickness: float
    orientation: Array  # [2, 3]: the directions along a row, and down a column

    @classmethod
    def even(
        cls,
        shape: tuple[int, ...],
        pixel: tuple[float, float],
        corner: Array,
        step: Array,
        orientation: Array = AXIAL,
    ) -> "Placement":
        positions = corner + np.arange(shape[0] if len(shape) == 3 else 1)[:, None] * step
        thickness = abs(float(step @ np.cross(*orientation)))
        return cls(shape, pixel, positions, step, thickness, orientation)

    @classmethod
    def centred(
        cls, shape: tuple[int, ...], pixel: tuple[float, float], spacing: float
    ) -> "Placement":
        corner = np.r_[(1 - shape[-1]) * pixel[1], (1 - shape[-2]) * pixel[0], 0] / 2
        return cls.even(shape, pixel, corner, np.r_[0, 0, spacing])

    @property
    def count(self) -> int:
        return len(self.positions)

    @property
    def normal(self) -> Array:
        return np.cross(*self.orientation)

    @property
    def spacing(self) -> float:
        """Between the slices' planes."""
        return abs(float(self.step @ self.normal))

    def plane_differs(self, other: "Placement") -> str | None:
        """In what the slices' own grids do, if they do."""
        if self.shape[-2:] != other.shape[-2:]:
            return "size"
        if not np.allclose(self.pixel, other.pixel, rtol=1e-4):
            return "pixel spacing"
        return (
            None if np.allclose(self.orientation, other.orientation, atol=1e-3) else "orientation"
        )

    def holds(self, other: "Placement") -> Array:
        """[slice]: for each of the other's, whether this has one in the same place."""
        own, wanted = self.positions @ self.normal, other.positions @ self.normal
        order = np.argsort(own)
        nearest = order[np.rint(np.interp(wanted, own[order], np.arange(len(own)))).astype(int)]
        return np.abs(self.positions[nearest] - other.positions).max(axis=1) < max(
            0.05 * min(self.pixel), 1e-3
        )
