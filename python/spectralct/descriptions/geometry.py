"""The [geometry] section, which scan descriptions and study files share."""

from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.descriptions import schema
from spectralct.descriptions.arrays import NamedArray
from spectralct.tomography.geometry import FanBeam


def read_angles(section: schema.Geometry, folder: Path, views: int | None) -> Array:
    if section.angles_deg is not None:
        if section.given("first_angle_deg", "angle_step_deg"):
            raise InputError("give angles_deg, or first_angle_deg and angle_step_deg, not both")
        degrees = NamedArray(section.angles_deg, folder, "angles_deg", ["view"]).read()
        if views not in (None, len(degrees)):
            raise InputError(f"angles_deg lists {len(degrees)} angles, but there are {views} views")
    elif section.angle_step_deg is None or views is None:
        raise InputError("geometry needs angle_step_deg or angles_deg")
    else:
        degrees = section.first_angle_deg + section.angle_step_deg * np.arange(views)
    if (span := np.ptp(degrees.astype(float))) > 720.001:
        raise InputError(
            f"the {len(degrees)} views span {span:g}°, more than two turns: "
            "check the angles, and the order of the axes"
        )
    return np.radians(degrees.astype(float))


def fan_beam(section: schema.Geometry, columns: int, angles: Array) -> FanBeam:
    return FanBeam(
        source_to_isocenter=section.source_to_isocenter,
        source_to_detector=section.source_to_detector,
        columns=columns,
        pitch=section.pitch,
        angles=angles,
        detector=section.detector.lower(),  # type: ignore[arg-type]
        offset=0.0 if section.offset == "auto" else section.offset,
    )
