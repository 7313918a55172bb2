"""A simulated detector: its nominal model, plus the flaws that the model leaves out."""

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
    """`weights` [column, channel, energy] gives sums over energy, which become readings."""

    def __init__(
        self, beam: Beam, scale: float, columns: int, flaws: schema.Flaws, rng: np.random.Generator
    ) -> None:
        self._beam = beam
        self.nominal = scale * beam.weights(slice(0, 1))[0].astype(float)
        self.bins = self.nominal.shape[1]
        if not 0 <= self.nominal.min() <= self.nominal.sum(axis=(1, 2)).max() <= MOST_PHOTONS:
            raise InputError(f"a reading must have from 0 to {MOST_PHOTONS:g} photons")
        gains = np.maximum(1 + flaws.gain_spread * rng.standard_normal((columns, 1, 1)), 0)
        self.weights = gains * self.nominal
        self._pile_up: Callable[[Array], Array] | None = None
        if beam.integrating:  # the signal's mean, then its variance
            moments = [self.weights * beam.energies**power for power in (1, 2)]
            self.weights = np.concatenate(moments, axis=1)
        if flaws.threshold_error or flaws.threshold_spread or flaws.pileup:
            self._add_counting_flaws(flaws, scale * gains, rng)

    def _add_counting_flaws(
        self, flaws: schema.Flaws, gains: Array, rng: np.random.Generator
    ) -> None:
        beam = self._beam
        if beam.response is None or beam.thresholds is None or beam.photons is None:
            raise InputError("threshold errors and pile-up need a counting model in physical terms")
        photons = gains * beam.photons[:, None]
        errors = flaws.threshold_spread * rng.standard_normal((len(gains), self.bins))
        thresholds = np.sort(beam.thresholds + flaws.threshold_error + errors, axis=1)
        self.weights = photons * beam.response.bins(thresholds, beam.energies)
        if not (section := flaws.pileup):
            return
        section.one_of("dead_time", "loss_in_air")
        if section.dead_time is not None:
            pileup = Pileup(section.dead_time, section.paralysable)
        else:
            brightest = self.weights.sum(axis=(1, 2)).max()
            pileup = Pileup.from_loss(section.loss_in_air or 0, brightest, section.paralysable)
        # Only pulses above the lowest threshold start the dead time, or add to a sum.
        edges = np.maximum(cell_thresholds(beam.response.recorded[-1]), thresholds[:, :1])
        cells = -np.diff(beam.response.above(edges, beam.energies), axis=1, append=0)
        self.weights = np.concatenate([self.weights, photons * np.maximum(cells, 0)], axis=1)
        self._pile_up = lambda x: pileup.apply(x[..., : self.bins], x[..., self.bins :], thresholds)

    def respond(self, sums: Array) -> Array:
        """From sums [..., column, channel] to what `read` takes."""
        return self._pile_up(sums) if self._pile_up else sums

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
