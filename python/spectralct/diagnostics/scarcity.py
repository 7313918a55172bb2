"""Warnings that a scan has too few counts for its basis materials."""

import numpy as np

from spectralct._checks import Array
from spectralct.spectral.base_model import Model, terms_in_photons
from spectralct.spectral.decomposition import Status
from spectralct.spectral.rays import has_status
from spectralct.tomography.views import sampled

# A scan gives a warning above these fractions of photon-starved rays and of rays whose fit did not
# converge. The limits are empirical: they let a few isolated rays pass.
MAX_STARVED_FRACTION = 0.01
MAX_FAILED_FRACTION = 0.001
# The iterative method gives such rays little or no weight, so it tolerates more.
# This limit applies to the sum of both fractions.
MAX_ITERATIVE_FRACTION = 0.02
# With fewer photons per ray, small or dense parts can read hundreds of HU too low (empirical).
MIN_PHOTONS = 4
PHOTON_VIEWS = 16  # enough views for a rough mean count in each detector pixel
# This percentile over the detector pixels stands for the thick part of the object.
THICK_PERCENTILE = 20


def starved_and_failed_fractions(status: Array) -> tuple[float, float]:
    """Return the fractions of the rays that are photon-starved and that did not converge."""
    starved, failed = (
        np.count_nonzero(has_status(status, x)) for x in (Status.STARVED, Status.NOT_CONVERGED)
    )
    return starved / status.size, failed / status.size


def photons_through_object(counts: Array, model: Model) -> float:
    """Return the typical number of photons in a ray through the thick part of the object.

    `counts` is [view, ..., bin]. The counts are averaged over the views first, so that a small
    piece of metal does not decide the result. With scatter, the result is the number of photons
    that would give the same relative noise without it.
    """
    totals = model.to_photons(sampled(counts, PHOTON_VIEWS)).sum(axis=-1, dtype=np.float32)
    usable = totals >= 0
    means = np.where(usable, totals, 0).sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
    if (additive := terms_in_photons(model).additive) is not None:
        scatter = sampled(additive, PHOTON_VIEWS).sum(axis=-1).mean(axis=0).reshape(means.shape)
        means = np.maximum(means - scatter, 0) ** 2 / np.where(means > 0, means, 1)
    positive = means[means > 0]
    return float(np.percentile(positive, THICK_PERCENTILE)) if positive.size else np.inf


def scarcity_warnings(
    starved: float, failed: float, photons: float, materials: int, iterates: bool = False
) -> list[str]:
    """Warn of too few counts, for the pooled estimator or the iterative method.

    `starved` and `failed` are fractions of the rays, and `photons` comes from
    `photons_through_object`. A fit fails where different mixtures of the materials give the same
    counts.
    """
    remedy = "raise the dose, or sum neighbouring detector pixels (binning)"
    is_judged = not iterates or (materials > 2 and starved + failed > MAX_ITERATIVE_FRACTION)
    if is_judged and (starved > MAX_STARVED_FRACTION or failed > MAX_FAILED_FRACTION):
        finding = f"the material decomposition did not converge for {failed:.1%} of the rays"
        if starved > MAX_STARVED_FRACTION:
            finding = f"{starved:.0%} of the rays are photon-starved"
        if materials > 2:
            remedy = f"use fewer basis materials, put a threshold at each K-edge, {remedy}"
        effect = "bias"
        if not iterates:
            effect = "bias and heavy noise"
            remedy += ". If the object contains metal, use the iterative method"
        return [
            f"{finding}. Even when pooled with neighbouring rays, their counts cannot separate "
            f"{materials} materials, so expect {effect}. To improve the result, {remedy}"
        ]
    if photons < MIN_PHOTONS:
        return [
            f"rays through the thick part of the object detect only about {photons:.2g} photons "
            "each, so small or dense structures can read hundreds of HU too low. To improve the "
            f"result, {remedy}"
        ]
    return []


def unpooled_ray_warnings(starved: float, failed: float, has_model: bool) -> list[str]:
    """Warn of too few counts, for rays that were each solved from their own counts alone."""
    messages = []
    if starved > MAX_STARVED_FRACTION:
        advice = ". The default estimator, pooled, reduces both" if has_model else ""
        messages.append(
            f"{starved:.1%} of the rays are photon-starved (some bin has no counts), so "
            f"expect streaks and bias{advice}"
        )
    if failed > MAX_FAILED_FRACTION:
        messages.append(
            f"the material decomposition did not converge for {failed:.1%} of the rays, which were "
            "filled from their neighbours. The counts may be too low for this many basis "
            "materials: use fewer materials, or raise the dose"
        )
    return messages
