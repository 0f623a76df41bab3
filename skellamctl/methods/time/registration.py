"""A movie as one steady image, carried along by the motion, with events on top of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from skellamctl.core.binning import halved
from skellamctl.methods.time import events, motion, resampling
from skellamctl.methods.time.photons import TINY, Photons, pool
from skellamctl.methods.time.tree import Footage
from skellamctl.runtime.threads import parallel_map

_DIM = 0.05  # Photons added to each variance, lest a lone one in the black pass for an event.
_DEEPEST_DIP = 0.5  # Of the mean image.
_WIDEST_GAINS = 4.0  # Brightest frame over dimmest. Beyond that, the mean is like none of them.
_CELL_HALVINGS, _REWEIGHTINGS = 3, 4


def _from_middle(displacements: list[np.ndarray], rest: np.ndarray) -> list[np.ndarray]:
    """The displacement from the middle frame to each frame."""
    middle, ways = len(displacements) // 2, [rest]
    for displacement in reversed(displacements[:middle]):
        ways.insert(0, motion.followed(ways[0], motion.inverse(displacement)))
    for displacement in displacements[middle:]:
        ways.append(motion.followed(ways[-1], displacement))
    return ways


def _gains(light: np.ndarray, expected: np.ndarray, pedestal: np.ndarray) -> list[float]:
    """Each frame's brightness over the mean's, from sums as (frames, cells).

    A cell counts for less the more it strays from the rest, or one cell's flash would set it.
    """
    expected, weights = np.maximum(expected, 0), np.ones(light.shape[1])
    for _ in range(_REWEIGHTINGS):
        # One photon more in each keeps the ratio of next to nothing near 1.
        gains = (np.maximum(light @ weights, 0) + 1) / (expected @ weights + 1)
        mean = gains[:, None] * expected
        strays = np.mean(np.square(light - mean) / (mean + pedestal + 1), 0)
        weights = np.maximum(strays, 1.5) ** -3.0
        weights /= weights.max()
    return gains.tolist()


@dataclass(frozen=True)
class Events:
    rate: np.ndarray  # Of each frame, with its events.
    energy: np.ndarray  # Their squares, summed over the frames.


@dataclass(frozen=True)
class Registered:
    """Frames moved into the geometry of the middle one, as departures from their mean."""

    footage: Footage
    ways: list[np.ndarray]
    total: Photons
    gains: list[float]
    noise: np.ndarray  # The usual deviation of a frame's rate.
    departures: np.ndarray  # In units of that.

    @classmethod
    def of(cls, footage: Footage, displacements: list[np.ndarray]) -> "Registered":
        shape, frames = footage.photons(0).light.shape, range(len(footage))
        ways = _from_middle(displacements, motion.at_rest(shape))

        total = pool((footage.photons(n), motion.per_pixel(ways[n][:2], shape)) for n in frames)
        departures = np.empty((len(footage), *shape), np.float32)
        most = np.max([footage.photons(frame).exposure for frame in frames[:: len(frames) // 4]], 0)
        most = np.maximum(most, total.exposure / len(footage)) + 1e-3
        light, pedestal, exposure = (
            ndimage.gaussian_filter(layer, 0.7, axes=(1, 2)) for layer in total.layers[[0, 2, 1]]
        )
        raw = np.where(
            total.exposure > 0, total.light / (total.exposure + TINY), light / (exposure + TINY)
        )
        noise = np.sqrt((np.maximum(light + pedestal, 0) / (exposure + TINY) + _DIM) / most)

        def registered(frame: int) -> tuple[Photons, np.ndarray]:
            """Its photons, and what the mean image expects of them."""
            shifts = motion.per_pixel(ways[frame][:2], shape)
            photons, rounding = (
                footage.photons(frame).moved(shifts),
                np.floor(shifts + 0.5) - shifts,
            )
            # Photons move by whole pixels. What that leaves of the motion is no event.
            steady = resampling.cubic(raw, rounding) if rounding.any() else raw
            return photons, photons.exposure * steady

        def compare(frame: int) -> np.ndarray:
            photons, expected[frame] = registered(frame)
            departures[frame] = photons.light
            layers = photons.light, expected[frame], photons.pedestal
            return np.array(
                [halved(own, *(1, 2) * _CELL_HALVINGS).ravel() for own in layers], float
            )

        expected = np.empty_like(departures)
        gains = _gains(*np.stack(parallel_map(compare, frames), 1))
        expected *= np.array(gains, np.float32)[:, None, None, None]
        departures -= expected
        departures /= most * noise
        departures -= departures.mean(0)
        return cls(footage, ways, total, gains, noise, departures)

    @property
    def has_events(self) -> bool:
        alike = max(self.gains) < _WIDEST_GAINS * min(self.gains)
        return alike and events.any_in(self.departures, self.footage.seen.correlation)

    def estimate(self, otherwise: Sequence[np.ndarray] | np.ndarray) -> Events:
        """Each frame in its own geometry; `otherwise` where the middle frame does not see it."""
        correlation = self.footage.seen.correlation
        mean = self.footage.rate_of(self.total, thorough=True)
        rates = events.find(
            self.departures, mean / self.noise, correlation, motion.noise_spread(correlation)
        )
        energy = np.einsum("t...,t...->...", rates, rates) * np.square(self.noise)
        pedestal = self.total.pedestal / (self.total.exposure + TINY)

        def restore(frame: int) -> None:
            steady = self.gains[frame] * mean
            # A bright point's events ring in the dark round it. A deeper dip must be proved.
            rate = steady + np.maximum(
                self.noise * rates[frame], -_DEEPEST_DIP * (abs(steady) + pedestal)
            )
            shifts = motion.per_pixel(motion.inverse(self.ways[frame])[:2], rate.shape)
            rate = np.maximum(resampling.cubic(rate, shifts), np.minimum(otherwise[frame], 0))
            rates[frame] = np.where(resampling.inside(shifts), rate, otherwise[frame])

        parallel_map(restore, range(len(rates)))
        return Events(rates, energy)
