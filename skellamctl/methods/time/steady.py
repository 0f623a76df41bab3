"""A movie as one steady image, carried along by the motion, with events on top of it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from skellamctl.methods.time import events, motion, resampling
from skellamctl.methods.time.photons import TINY, Photons, pool
from skellamctl.methods.time.tree import Footage
from skellamctl.runtime.threads import parallel_map

_DIM = 0.05  # Photons added to each variance, lest a lone one in the black pass for an event.


def _from_middle(links: list[np.ndarray], rest: np.ndarray) -> list[np.ndarray]:
    """The link from the middle frame to each frame."""
    middle, ways = len(links) // 2, [rest]
    for link in reversed(links[:middle]):
        ways.insert(0, motion.followed(ways[0], motion.reversed_link(link)))
    for link in links[middle:]:
        ways.append(motion.followed(ways[-1], link))
    return ways


@dataclass(frozen=True)
class Steadied:
    """Frames moved into the geometry of the middle one, as departures from their mean."""

    footage: Footage
    ways: list[np.ndarray]
    total: Photons
    gains: list[float]
    noise: np.ndarray  # The usual deviation of a frame's rate.
    departures: np.ndarray  # In units of that.

    @classmethod
    def of(cls, footage: Footage, links: list[np.ndarray]) -> "Steadied":
        shape, frames = footage.photons(0).light.shape, range(len(footage))
        ways = _from_middle(links, motion.at_rest(shape))

        total = pool((footage.photons(n), motion.per_pixel(ways[n][:2], shape)) for n in frames)
        departures = np.empty((len(footage), *shape), np.float32)
        most = np.max([footage.photons(frame).exposure for frame in frames[:: len(frames) // 4]], 0)
        most = np.maximum(most, total.exposure / len(footage)) + 1e-3
        light, floor, exposure = (
            ndimage.gaussian_filter(layer, 0.7, axes=(1, 2)) for layer in total.layers[[0, 2, 1]]
        )
        raw = np.where(
            total.exposure > 0, total.light / (total.exposure + TINY), light / (exposure + TINY)
        )
        noise = np.sqrt((np.maximum(light + floor, 0) / (exposure + TINY) + _DIM) / most)

        # Bright parts get no more say in a frame's gain, or one cell's flash would set it.
        evenly = np.minimum(np.square(np.median(noise) / noise), 1)

        def depart(frame: int) -> float:
            shifts = motion.per_pixel(ways[frame][:2], shape)
            photons, rounding = (
                footage.photons(frame).moved(shifts),
                np.floor(shifts + 0.5) - shifts,
            )
            # Photons move by whole pixels. What that leaves of the motion is no event.
            steady = resampling.cubic(raw, rounding) if rounding.any() else raw
            gain = Photons(photons.layers * evenly).gain_over(steady)
            departures[frame] = (photons.light - gain * photons.exposure * steady) / (most * noise)
            return gain

        gains = parallel_map(depart, frames)
        departures -= departures.mean(0)
        return cls(footage, ways, total, gains, noise, departures)

    @property
    def has_events(self) -> bool:
        return events.any_in(self.departures, self.footage.seen.correlation)

    def rate(self, otherwise: np.ndarray) -> np.ndarray:
        """Each frame in its own geometry; `otherwise` where the middle frame does not see it."""
        correlation = self.footage.seen.correlation
        mean = self.footage.rate_of(self.total, thorough=True)
        rates = events.find(
            self.departures, mean / self.noise, correlation, motion.noise_spread(correlation)
        )

        def restore(frame: int) -> None:
            rate = self.gains[frame] * mean + self.noise * rates[frame]
            shifts = motion.per_pixel(motion.reversed_link(self.ways[frame])[:2], rate.shape)
            rate = np.maximum(resampling.cubic(rate, shifts), np.minimum(otherwise[frame], 0))
            rates[frame] = np.where(resampling.inside(shifts), rate, otherwise[frame])

        parallel_map(restore, range(len(rates)))
        return rates
