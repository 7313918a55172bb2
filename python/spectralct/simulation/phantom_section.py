"""The [phantom] section of a study file."""

import os
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, unknown
from spectralct._notes import note
from spectralct.descriptions import schema
from spectralct.descriptions.arrays import NamedArray
from spectralct.descriptions.materials import Materials
from spectralct.formats.series import located
from spectralct.physics.spectra import Spectrum
from spectralct.physics.spectrum_files import resolve_reference
from spectralct.simulation.image_phantom import ImagePhantom
from spectralct.simulation.phantoms import Phantom, PixelPhantom, ShapePhantom
from spectralct.simulation.presets import PRESETS
from spectralct.simulation.shapes import Cylinder, Ellipse, Ellipsoid, Shape
from spectralct.tomography.geometry import Geometry
from spectralct.tomography.layout import layout_of

MAX_BONE_HU = 3000  # just below the top of the usual 12-bit scale, at which metal is clipped
MIN_OBJECT_HU = -500  # halfway from air to water, which noise in the air does not reach
_IMAGE_KEYS = ("series", "slice", "slice_spacing", "center", "agents", "tissues", "reference")


def _shape(section: schema.Shape, named_materials: Materials) -> Shape:
    substance = named_materials[section.material]
    angle = np.radians(section.angle_deg)
    center = tuple(section.center)
    radius = section.radius if isinstance(section.radius, float) else tuple(section.radius)
    if section.length is not None:
        return Cylinder(substance, radius, section.length, (*center, 0.0)[:3], angle)
    if len(center) == 3 or np.size(radius) == 3:
        return Ellipsoid(substance, radius, (*center, 0.0)[:3], angle)
    return Ellipse(substance, radius, center, angle)


def reference_in(folder: Path, text: str | None) -> Spectrum | None:
    """Return the spectrum of a tube's description, or of a file relative to the study's folder."""
    if text is None:
        return None
    path = located(folder, text)
    return resolve_reference(path if os.path.isfile(path) else text)


def note_surprises(
    phantom: ImagePhantom, geometry: Geometry, heights: Array, has_own_tissues: bool
) -> None:
    """Give notes on metal, and on an object that does not match the region that is scanned.

    `heights` are those of the slices of a fan or parallel beam.
    """
    densest = phantom.hu.reshape(-1, *phantom.hu.shape[-2:]).max(axis=0)
    if densest.max() > MAX_BONE_HU and not has_own_tissues:
        note(
            f"the phantom's image reaches {densest.max():.0f} HU, which is simulated as dense "
            "bone. If it is metal, add that metal to tissues"
        )
    width = 2 * phantom.grid.radii()[densest > MIN_OBJECT_HU].max(initial=0)
    if width > geometry.field_of_view:
        note(
            f"the phantom needs a field of view of {width:.0f} mm, but the scan has "
            f"{geometry.field_of_view:.0f} mm, so the projections may be truncated"
        )
    low, high = layout_of(geometry).seen_heights(0) + heights[[0, -1]]
    bottom, top = (x[2] for x in phantom.bounds())
    if phantom.grid.slices and (low < bottom or high > top):
        note(
            f"the scan runs from z = {low:.4g} to {high:.4g} mm, but the phantom's slices only "
            f"from {bottom:.4g} to {top:.4g} mm, with a vacuum beyond them"
        )


def _from_image(
    section: schema.Phantom, folder: Path, named_materials: Materials, geometry: Geometry
) -> Phantom:
    assert section.image is not None
    if other := section.given("preset", "shapes", "labels", "materials"):
        raise InputError(f"a phantom with an image takes no {other[0]}: add materials with agents")
    return ImagePhantom.from_file(
        located(folder, section.image),
        series=section.series,
        slice=section.slice,
        z_to_head=layout_of(geometry).slices_go_to_the_head,
        pixel=section.pixel,
        slice_spacing=section.slice_spacing,
        center=section.center,
        agents=[(_shape(x, named_materials), x.concentration) for x in section.agents],
        tissues=section.tissues and [named_materials[x] for x in section.tissues],
        reference=reference_in(folder, section.reference),
    )


def read_phantom(
    section: schema.Phantom, folder: Path, named_materials: Materials, geometry: Geometry
) -> Phantom:
    """Build the phantom. Its files are relative to `folder`."""
    if section.image is not None:
        return _from_image(section, folder, named_materials, geometry)
    if unused := section.given(*_IMAGE_KEYS):
        raise InputError(f"phantom.{unused[0]} is only for a phantom with an image")
    if section.labels is not None:
        if section.pixel is None or section.given("preset", "shapes"):
            raise InputError("a phantom of labels needs pixel, and takes no preset or shapes")
        if not all(label.isdecimal() for label in section.materials):
            raise InputError('phantom.materials must map labels to materials, as in 1 = "water"')
        labels = NamedArray(section.labels, folder, "labels", ["row column", "slice row column"])
        image = labels.read() if "slice" in labels.sizes else labels.read()[0]
        materials = {int(label): named_materials[name] for label, name in section.materials.items()}
        return PixelPhantom(image, section.pixel, materials)
    shapes: list[Shape] = []
    if section.preset is not None:
        if section.preset not in PRESETS:
            raise unknown("preset", section.preset, PRESETS)
        shapes += PRESETS[section.preset]().shapes
    shapes += [_shape(x, named_materials) for x in section.shapes]
    if not shapes:
        raise InputError("the phantom needs a preset, shapes, labels or an image")
    return ShapePhantom(shapes)
