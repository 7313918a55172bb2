"""Responses of ideal, silicon, CdTe and CZT sensors."""

import numpy as np
from numpy.typing import ArrayLike

from spectralct._checks import Array, energy_axis, non_negative, positive
from spectralct._errors import InputError, unknown
from spectralct.physics.compton import kept_share, klein_nishina
from spectralct.physics.elements import k_shell, mass_attenuation
from spectralct.physics.materials import Material, material
from spectralct.physics.response import Response

STEP = 0.25  # keV between recorded energies

# Lengths in mm; noise is the standard deviation of the recorded energy in keV.
_CADMIUM = {"thickness": 1.6, "noise": 2.0, "pixel": 0.25, "cloud": 0.02}
DEFAULTS: dict[str, dict[str, float]] = {
    "ideal": {},
    "silicon": {"thickness": 30.0, "noise": 1.5, "dead_layer": 0.05},
    "cdte": _CADMIUM,
    "czt": _CADMIUM,
}


def sensor_response(kind: str, energies: ArrayLike, **settings: float) -> Response:
    """The response of an "ideal", "silicon", "cdte" or "czt" sensor at the given energies.

    Silicon takes `thickness`, `dead_layer` (mm) and `noise` (keV). CdTe and CZT take `thickness`,
    `pixel`, `cloud` (mm, the charge cloud's standard deviation) and `noise`.
    """
    name = {"si": "silicon"}.get(str(kind).lower(), str(kind).lower())
    if name not in DEFAULTS:
        raise unknown("sensor", kind, DEFAULTS)
    for key, value in settings.items():
        if not DEFAULTS[name]:
            raise InputError(f"an ideal sensor has no setting {key!r}")
        if key not in DEFAULTS[name]:
            raise unknown(f"setting of a {name} sensor", key, DEFAULTS[name])
        (positive if key in ("thickness", "pixel") else non_negative)(value, f"the sensor's {key}")
    incident = energy_axis(energies)
    if name == "ideal":
        return Response(incident, incident, np.eye(len(incident)))
    chosen = DEFAULTS[name] | settings
    noise = chosen.pop("noise")
    if noise > 50:
        raise InputError(f"the sensor's noise must be in keV, but is {noise:g}")
    if name == "silicon":
        deposits, pulses = _silicon(incident, **chosen)
    else:
        deposits, pulses = _cadmium(material(name), incident, **chosen)
    return _record(incident, deposits, pulses, noise)


def _record(incident: Array, deposits: Array, pulses: Array, noise: float) -> Response:
    """Histogram the deposits [energy, outcome], keeping their means, and blur them."""
    recorded = np.arange(0, incident.max() + 6 * noise + 2 * STEP, STEP)
    cell, share = np.divmod(deposits / STEP, 1)
    at = (cell.astype(int) + len(recorded) * np.arange(len(incident))[:, None]).ravel()
    size = len(incident) * len(recorded)
    histogram = np.bincount(at, (pulses * (1 - share)).ravel(), size)
    histogram += np.bincount(at + 1, (pulses * share).ravel(), size)
    matrix = histogram.reshape(len(incident), -1)
    if noise > 0:
        from scipy.ndimage import gaussian_filter1d

        matrix = gaussian_filter1d(matrix, noise / STEP, axis=1, mode="constant", truncate=6)
    return Response(incident, recorded, matrix)


def _silicon(energies: Array, thickness: float, dead_layer: float) -> tuple[Array, Array]:
    """One interaction a photon: it leaves all its energy, or that of a Compton electron."""
    silicon = material("silicon")
    mu = silicon.mu(energies)
    detected = np.exp(-mu * dead_layer) * -np.expm1(-mu * thickness)
    column, cosines = energies[:, None], np.linspace(-1, 1, 801)[1::2]
    angles = klein_nishina(column, cosines)
    compton = silicon.mu(column, "incoh") * angles / angles.sum(axis=1, keepdims=True)
    deposits = np.hstack([column, column * (1 - kept_share(column, cosines))])
    rates = np.hstack([silicon.mu(column, "photo"), compton])
    return deposits, rates * (detected / rates.sum(axis=1))[:, None]


def _cadmium(
    sensor: Material, energies: Array, thickness: float, pixel: float, cloud: float
) -> tuple[Array, Array]:
    """Pulses in all pixels together, which under even light is what each pixel sees.

    A photon leaves all its energy but for K fluorescence, which may leave the sensor or make a
    pulse in another pixel. Each charge cloud is then shared among the pixels that it overlaps.
    """
    mu = sensor.mu(energies) - sensor.mu(energies, "coh")
    absorbed = -np.expm1(-mu * thickness)
    clouds, chances = [energies], [absorbed]
    for symbol, fraction in sensor.mass_fractions.items():
        shell = k_shell(symbol)
        photo = fraction * sensor.density / 10 * mass_attenuation(symbol, energies, "photo")
        emitted = absorbed * photo / mu * shell.share * shell.fluorescence_yield
        emitted *= energies > shell.edge
        line_mu = float(sensor.mu(shell.line) - sensor.mu(shell.line, "coh"))
        lost, moved = fluorescence_fates(mu, line_mu, thickness, pixel)
        chances[0] = chances[0] - emitted * (lost + moved)
        clouds += [np.maximum(energies - shell.line, 0), np.minimum(energies, shell.line)]
        chances += [emitted * (lost + moved), emitted * moved]
    shares, pulses = charge_shares(cloud / pixel)
    return (
        np.hstack([np.outer(energy, shares) for energy in clouds]),
        np.hstack([np.outer(chance, pulses) for chance in chances]),
    )


def fluorescence_fates(
    mu: Array, line_mu: float, thickness: float, pixel: float
) -> tuple[Array, Array]:
    """The chances that a fluorescence photon leaves the sensor, and that it stops in another pixel.

    `mu` is the attenuation of the photons that excite it, and `line_mu` its own.
    """

    def midpoints(count: int) -> Array:
        return (np.arange(count) + 0.5) / count

    flight = -np.log(midpoints(100))[:, None] / line_mu
    cosine, azimuth = 2 * midpoints(60) - 1, midpoints(6)[:, None, None] * np.pi / 4
    sideways = flight * np.sqrt(1 - cosine**2) / pixel
    stays = np.maximum(1 - sideways * np.cos(azimuth), 0) * np.maximum(
        1 - sideways * np.sin(azimuth), 0
    )
    # It stops inside if it starts between these depths.
    near, far = (np.clip(face - flight * cosine, 0, thickness).ravel() for face in (0, thickness))
    inside = np.exp(-np.outer(mu, near)) - np.exp(-np.outer(mu, far))
    inside /= -np.expm1(-mu * thickness)[:, None]
    return 1 - inside.mean(axis=1), (inside * (1 - stays.mean(axis=0).ravel())).mean(axis=1)


def charge_shares(cloud: float) -> tuple[Array, Array]:
    """Shares of a Gaussian cloud's charge, and how many pixels get each. `cloud` is in pixels."""
    if cloud == 0:
        return np.ones(1), np.ones(1)
    from scipy.special import ndtr

    reach, steps, classes = 0.5 + 4 * cloud, 1000, 500
    distance = (np.arange(steps) + 0.5) * reach / steps
    along = ndtr((0.5 - distance) / cloud) - ndtr((-0.5 - distance) / cloud)
    shares = np.outer(along, along).ravel()
    index = (shares * classes).astype(int)
    cases = np.bincount(index)
    means = np.bincount(index, shares)[cases > 0] / cases[cases > 0]
    return means, cases[cases > 0] * (2 * reach / steps) ** 2
