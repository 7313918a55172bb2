"""A simulated detector: its nominal model, plus the flaws that the model leaves out."""

import math
from collections.abc import Callable

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.descriptions import schema
from spectralct.descriptions.model import Beam
from spectralct.physics.pileup import Pileup, cell_thresholds

MOST_PHOTONS = 1e14  # in a reading


def gaussian_readings(mean: Array, variance: Array, rng: np.random.Generator) -> Array:
    return mean + np.sqrt(variance) * rng.standard_normal(mean.shape)


class Detector:
    """`weights` [..., channel, energy] gives sums over energy, which become readings.

    `elements` is the detector's shape: (columns,), or (rows, columns).
    """

    def __init__(
        self,
        beam: Beam,
        scale: float,
        elements: tuple[int, ...],
        flaws: schema.Flaws,
        rng: np.random.Generator,
    ) -> None:
        self._beam = beam
        weights = beam.weights(slice(0, math.prod(elements[:-1]))).astype(float)
        self.nominal = scale * (weights[0] if len(weights) == 1 else weights)
        self.bins = self.nominal.shape[-2]
        if not 0 <= self.nominal.min() <= self.nominal.sum(axis=(-2, -1)).max() <= MOST_PHOTONS:
            raise InputError(f"a reading must have from 0 to {MOST_PHOTONS:g} photons")
        self._gains = np.maximum(1 + flaws.gain_spread * rng.standard_normal((*elements, 1)), 0)
        self.weights = self.nominal
        self._pile_up: Callable[[Array], Array] | None = None
        if beam.integrating:  # the signal's mean, then its variance
            moments = [self.weights * beam.energies**power for power in (1, 2)]
            self.weights = np.concatenate(moments, axis=-2)
        if flaws.threshold_error or flaws.threshold_spread or flaws.pileup:
            self._add_counting_flaws(flaws, scale, rng)

    def _add_counting_flaws(
        self, flaws: schema.Flaws, scale: float, rng: np.random.Generator
    ) -> None:
        beam = self._beam
        if beam.response is None or beam.thresholds is None or beam.photons is None:
            raise InputError("threshold errors and pile-up need a counting model in physical terms")
        photons = scale * beam.photons[:, None]
        # Without a spread, the rows of a panel share their weights.
        shape = self._gains.shape[:-1] if flaws.threshold_spread else self._gains.shape[-2:-1]
        errors = flaws.threshold_spread * rng.standard_normal((*shape, self.bins))
        thresholds = np.sort(beam.thresholds + flaws.threshold_error + errors, axis=-1)
        listed = thresholds.reshape(-1, self.bins)
        self.weights = photons * beam.response.bins(listed, beam.energies).reshape(
            *thresholds.shape, -1
        )
        if not (section := flaws.pileup):
            return
        section.one_of("dead_time", "loss_in_air")
        if section.dead_time is not None:
            pileup = Pileup(section.dead_time, section.paralysable)
        else:
            brightest = (self._gains * self.weights.sum(axis=-1)).sum(axis=-1).max()
            pileup = Pileup.from_loss(section.loss_in_air or 0, brightest, section.paralysable)
        # Only pulses above the lowest threshold start the dead time, or add to a sum.
        edges = np.maximum(cell_thresholds(beam.response.recorded[-1]), listed[:, :1])
        cells = -np.diff(beam.response.above(edges, beam.energies), axis=1, append=0)
        cells = np.maximum(cells, 0).reshape(*shape, *cells.shape[1:])
        self.weights = np.concatenate([self.weights, photons * cells], axis=-2)

        def pile_up(sums: Array) -> Array:
            rays = sums.reshape(-1, len(listed), sums.shape[-1])
            counts = pileup.apply(rays[..., : self.bins], rays[..., self.bins :], listed)
            return counts.reshape(*sums.shape[:-1], self.bins)

        self._pile_up = pile_up

    def respond(self, sums: Array) -> Array:
        """From sums [..., column, channel] to what `read` takes."""
        return self._pile_up(sums * self._gains) if self._pile_up else sums * self._gains

    def read(self, response: Array, rng: np.random.Generator | None, readings: int = 1) -> Array:
        """The mean of some readings [..., column, bin]; without `rng`, their expected value."""
        mean = response[..., : self.bins]
        if rng is None:
            return mean
        if self._beam.integrating:
            variance = response[..., self.bins :] + self._beam.electronic_noise**2
            return gaussian_readings(mean, variance / readings, rng)
        if mean.max() * readings > MOST_PHOTONS:
            return gaussian_readings(mean, mean / readings, rng)
        return rng.poisson(mean * readings) / readings
