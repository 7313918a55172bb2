"""The paper's two phantoms."""

import numpy as np

from spectralct.simulation.phantoms import ShapePhantom
from spectralct.simulation.shapes import Ellipse, Shape

DIAMETER = 300.0
# Each outer insert, from its outside in, with the radii in mm.
BONE_LAYERS = {"cortical_bone": 20.0, "spongiosa": 15.0, "yellow_marrow": 7.5}
# The inner inserts, clockwise from the top.
SOFT_TISSUES = (
    "inflated_lung",
    "adipose",
    "breast",
    "gi_tract",
    "pancreas",
    "brain",
    "muscle",
    "liver",
    "blood",
    "skin",
)
OUTER_RING, INNER_RING = 110.0, 60.0


def water_phantom() -> ShapePhantom:
    """The air around it ends just inside the paper's field of view."""
    return ShapePhantom([Ellipse("air", 172.0), Ellipse("water", DIAMETER / 2)])


def validation_phantom() -> ShapePhantom:
    shapes: list[Shape] = list(water_phantom().shapes)
    for i, tissue in enumerate(SOFT_TISSUES):
        angle = 2 * np.pi * i / len(SOFT_TISSUES)
        x, y = np.sin(angle), np.cos(angle)
        center = (OUTER_RING * x, OUTER_RING * y)
        shapes += [Ellipse(name, radius, center) for name, radius in BONE_LAYERS.items()]
        shapes.append(Ellipse(tissue, 12.5, (INNER_RING * x, INNER_RING * y)))
    return ShapePhantom(shapes)


PRESETS = {"water": water_phantom, "validation": validation_phantom}
