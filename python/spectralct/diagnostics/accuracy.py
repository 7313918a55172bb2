"""Warnings that CT numbers will be wrong, based on the decomposed rays.

Each `*_warnings` function returns a list of messages, which is empty if all is well. The command
line and the Python classes share these functions.
"""

import numpy as np

from spectralct._checks import Array
from spectralct.corrections.truncation import is_truncated
from spectralct.diagnostics.lengths import impossible_density
from spectralct.spectral.basis import Basis
from spectralct.tomography.coverage import coverage
from spectralct.tomography.geometry import Geometry, axis_pitch
from spectralct.tomography.layout import layout_of
from spectralct.tomography.pieces import Backprojector

# Noise alone gives a reduced chi squared of one. Above this value, errors of the forward model
# contribute more to the residuals than noise does.
MAX_REDUCED_CHI_SQUARED = 2.0
# The fraction of the rays that may lie outside the range of a slab calibration. Noise and fat put
# some rays there even in a sound scan.
MAX_OUTSIDE_SLABS = 0.1
# The fraction that may lie beyond a cupping calibration, whose polynomial extrapolates poorly.
MAX_BEYOND_CUPPING = 0.01
# A phantom calibration is a physical model, and extrapolates well. An object gets a warning if it
# attenuates this many times as much as the phantom did. The limit is empirical.
MAX_BEYOND_PHANTOM = 3
# The fraction of the rays that may be invalid. A caller who marks a few rays as NaN knows of them.
MAX_INVALID = 0.02
# Views are too sparse for FBP if they exceed both of these empirical limits. The first is their
# angular step, at which 48 views in a turn just pass. The second is the number of columns that a
# point at the rim of the field of view moves between views, which lets a coarse detector pass.
MAX_VIEW_STEP = np.radians(7.6)
MAX_COLUMNS_PER_VIEW = 8
# The iterative method's prior can fill in a range of unsampled directions up to this width.
MAX_MISSING_ANGLE = np.radians(12)
# On a circular arc of at least this length, the means of large ROIs stay within a few HU.
MIN_LIMITED_ARC = np.radians(145)


def reduced_chi_squared(fit: Array) -> Array:
    """Divide sums of chi squared, `fit[0]`, by their degrees of freedom, `fit[1]`.

    The result is NaN where there are no degrees of freedom.
    """
    return fit[0] / np.where(fit[1] > 0, fit[1], np.nan)


def row_misfits(fit: Array) -> Array:
    """Return each row's mean reduced chi squared, from sums [2, row, column]."""
    return np.ma.masked_invalid(reduced_chi_squared(fit)).mean(axis=1).filled(np.nan)


def misfit_warnings(fit: Array, suspects_scatter: bool = False) -> list[str]:
    """Warn if the model fits some detector row badly, given the sums [2, row, column]."""
    if (worst := np.nan_to_num(row_misfits(fit)).max()) <= MAX_REDUCED_CHI_SQUARED:
        return []
    scatter = "Scatter can cause this (see --scatter). " * suspects_scatter
    return [
        f"the model does not fit the counts: the reduced chi squared is {worst:.3g}, where noise "
        f"alone would give 1, so CT numbers may be biased. {scatter}Check the spectrum, the "
        "thresholds, the air scan, the basis materials, the order of the bins, count loss (the key "
        "pileup), and whether the counts are cumulative, or calibrate with "
        "`spectralct calibrate phantom`"
    ]


def length_warnings(mean_paths: Array, basis: Basis, geometry: Geometry) -> list[str]:
    """Warn if the object's density suggests that the geometry is not in mm.

    `mean_paths` [column, material] holds one row's basis path lengths, averaged over the views.
    """
    density = impossible_density(
        mean_paths, basis.energies, basis.attenuation, axis_pitch(geometry)
    )
    if density is None:
        return []
    return [
        f"the object appears {density:.3g} times as dense as water, which is not plausible for "
        "its composition, so CT numbers are probably scaled wrongly. Check that the description "
        "gives the pixel pitch and the distances in mm"
    ]


def shows_truncation(edge_and_peak: Array) -> bool:
    """Return whether a scan is truncated, given its rows' `edge_and_peak` [..., 2, row]."""
    return bool(is_truncated(edge_and_peak[..., 0, :].max(), edge_and_peak[..., 1, :].max()))


def truncation_warnings(edge_and_peak: Array, is_extrapolated: bool) -> list[str]:
    if not shows_truncation(edge_and_peak):
        return []
    outcome = "Expect a bright rim and biased CT numbers"
    if is_extrapolated:
        outcome = "They were extrapolated, but CT numbers may still be biased, above all at the rim"
    return [
        "the object is wider than the field of view, so the projections are truncated at the edge "
        f"of the detector. {outcome}. If possible, scan with a wider field of view"
    ]


def range_warnings(outside_slabs: float, beyond_cupping: float = 0.0) -> list[str]:
    """Warn if too large a fraction of the rays lies outside a slab or cupping calibration."""
    if outside_slabs <= MAX_OUTSIDE_SLABS and beyond_cupping <= MAX_BEYOND_CUPPING:
        return []
    return [
        f"{max(outside_slabs, beyond_cupping):.0%} of the rays lie outside the "
        "range of the calibration, so the calibration was extrapolated and CT numbers may be "
        "biased. Calibrate with thicknesses and materials that cover those of the object"
    ]


def phantom_range_warnings(edge_and_peak: Array, largest: float) -> list[str]:
    """Compare a scan's peak line integral with the largest of its calibration phantom."""
    ratio = edge_and_peak[..., 1, :].max() / largest
    if ratio <= MAX_BEYOND_PHANTOM:
        return []
    return [
        f"the object attenuates about {ratio:.1f} times as much as the calibration phantom, so CT "
        "numbers may be biased. Calibrate with a phantom of about the object's size"
    ]


def invalid_ray_warnings(share: float) -> list[str]:
    """Warn if the fraction `share` of the rays that cannot be decomposed is large."""
    if share <= MAX_INVALID:
        return []
    outcome = "the images are empty" if share == 1 else "they were filled from their neighbours"
    return [
        f"{share:.1%} of the rays cannot be decomposed, because the counts of some bin are NaN, "
        f"infinite or negative, so {outcome}"
    ]


def _is_long_arc(field: Backprojector) -> bool:
    return (field.limited_arc or 0) >= MIN_LIMITED_ARC


def limited_arc_notes(field: Backprojector) -> list[str]:
    """Remark on an arc that is too short for FBP, but long enough for the iterative method."""
    if not _is_long_arc(field):
        return []
    return [
        f"the views cover a limited arc of {np.degrees(field.limited_arc or 0):.0f}°, so the "
        "regularisation fills in the missing directions, and edges that run in those directions "
        "may be smeared"
    ]


def missing_view_warnings(field: Backprojector) -> list[str]:
    """Warn if an orbit leaves a wide range of directions unsampled."""
    if _is_long_arc(field) or (missing_angle := field.missing_angle()) <= MAX_MISSING_ANGLE:
        return []
    return [
        f"the views leave a range of {np.degrees(missing_angle):.0f}° of directions unsampled, so "
        "edges that run in those directions will be smeared, and CT numbers may be wrong. If the "
        "scan was complete, check its angles and their unit"
    ]


def sparse_view_warnings(geometry: Geometry, tolerance: float = 1.0) -> list[str]:
    """Warn if the views are too far apart.

    `tolerance` is the largest angular step of the reconstruction method, relative to that of FBP.
    """
    if not layout_of(geometry).is_served_by_fbp:  # `missing_view_warnings` judges such a scan
        return []
    views = coverage(geometry.angles[layout_of(geometry).middle_turn()])
    step = views.arc / len(np.unique(views.positions))
    if step <= tolerance * MAX_VIEW_STEP or step * geometry.columns / 2 <= MAX_COLUMNS_PER_VIEW:
        return []
    return [
        f"the views are {np.degrees(step):.3g}° apart, which is too sparse for this detector: "
        "expect streaks and wrong CT numbers. Check the angles, or use more views"
    ]
