"""Counts in a form that can be moved and added up."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from skellamctl.methods.time import resampling
from skellamctl.noise.observation import Observation
from skellamctl.runtime.jit import kernel

TINY = np.float32(1e-12)
_LEAST_EXPOSURE = 1e-4  # Of a sum. Photons that are trusted less must not be scaled up to count.
_BARELY_SEEN = 0.05  # Frames of exposure.
_DARK = 2.0  # Times the median rate.
_SURE, _SLIGHT = 4.0, 0.2  # A gain of the dark's own differs by so many deviations, and this share.


@dataclass(frozen=True)
class Photons:
    """One frame, or a sum of frames. `light` has the variance ``exposure * rate + pedestal``."""

    layers: np.ndarray  # Light, exposure and pedestal, each (planes, rows, columns).

    @classmethod
    def of(cls, seen: Observation, margin: int = 0) -> "Photons":
        """With a `margin` of unexposed pixels round each plane."""
        *planes, rows, columns = seen.counts.shape
        padded = np.zeros((3, *planes, rows + 2 * margin, columns + 2 * margin), np.float32)
        layers = padded[..., margin : margin + rows, margin : margin + columns]
        np.subtract(seen.counts, seen.background, out=layers[0])
        layers[1] = 1 if seen.weight is None else seen.weight
        layers[2] = seen.read_variance + seen.background
        if seen.weight is not None:
            layers *= seen.weight > 0
        return cls(padded.reshape(3, -1, *padded.shape[-2:]))

    @property
    def light(self) -> np.ndarray:
        return self.layers[0]

    @property
    def exposure(self) -> np.ndarray:
        return self.layers[1]

    @property
    def pedestal(self) -> np.ndarray:
        return self.layers[2]

    @property
    def seen(self) -> np.ndarray:
        """From 1, to 0 where these photons' own estimate is only a filling."""
        return np.minimum(self.exposure / _BARELY_SEEN, 1)

    def moved(self, shifts: np.ndarray) -> "Photons":
        pile = self.layers.reshape(-1, *self.layers.shape[-2:])
        return Photons(resampling.nearest(pile, shifts).reshape(self.layers.shape))

    def interpolated(self, shifts: np.ndarray) -> "Photons":
        """Moved exactly, for comparing. They are then less noisy than counts."""
        pile = resampling.linear(self.layers.reshape(-1, *self.layers.shape[-2:]), shifts)
        pile *= resampling.inside(shifts)
        return Photons(pile.reshape(self.layers.shape))

    def gain_over(self, rate: np.ndarray) -> float:
        """How much brighter these are than `rate`, as after bleaching or a lamp's flicker."""
        expected = float((self.exposure * rate).sum(dtype=float))
        # One photon more in each keeps the ratio of next to nothing near 1.
        return (max(float(self.light.sum(dtype=float)), 0) + 1) / (max(expected, 0) + 1)

    def gains_over(self, rate: np.ndarray, spread: float) -> np.ndarray | float:
        """`gain_over`; but the dark has its own if it proves one, as when only the stars brighten.

        `spread` is how much more a sum of pixels varies than it would if they were independent.
        """
        gain, level = self.gain_over(rate), _DARK * float(np.median(rate[:, ::5, ::5]))
        dark = np.float32(1) * (rate < level)
        found, _, pedestal = (self.layers.reshape(3, -1) @ dark.ravel()).tolist()
        expected = float(np.vdot(self.exposure, rate * dark))
        variance = spread * (max(found, gain * expected, 0) + pedestal + 1)
        off = abs(found - gain * expected)
        if min(found, expected) <= 0 or off < max(_SURE * variance**0.5, _SLIGHT * found):
            return gain
        own = np.minimum(rate, level) * np.float32(found / expected)
        bright = np.maximum(rate - level, 0)
        left = (self.light - self.exposure * own).sum(dtype=float)
        own += bright * np.float32(max(left, 0) / ((self.exposure * bright).sum(dtype=float) + 1))
        return np.divide(own, rate, out=np.ones_like(rate), where=rate != 0)

    def observation(self, shape: tuple[int, ...], like: Observation) -> tuple[Observation, float]:
        """For an estimator, whose rate is then that of so many frames of `like`."""
        light, exposure, pedestal = self.layers.reshape(3, *shape)
        frames = max(float(exposure.max()), float(TINY))
        weight = None if exposure.min() > 0.999 * frames else exposure / np.float32(frames)
        seen = Observation(light, weight, correlation=like.correlation, tail=like.tail)
        if np.ptp(pedestal) <= 1e-3 * pedestal.max():
            return replace(seen, read_variance=float(pedestal.mean())), frames
        typical = frames * float(np.median(pedestal[exposure > 0] / exposure[exposure > 0]))
        return replace(seen, read_variance=pedestal, typical_pedestal=typical), frames


@kernel
def _add_moved(layers: np.ndarray, way: np.ndarray, sums: np.ndarray) -> None:
    _, count, rows, columns = layers.shape
    places, weighted = np.empty(columns, np.int32), len(way) > 2
    for y in range(rows):
        resampling.nearest_places(y, way, places)
        for n in range(count):
            light, exposure, pedestal = (
                layers[0, n].ravel(),
                layers[1, n].ravel(),
                layers[2, n].ravel(),
            )
            for x in range(columns):
                if places[x] >= 0:
                    at, weight = np.uint32(places[x]), way[2, y, x] if weighted else np.float32(1)
                    sums[0, n, y, x] += weight * light[at]
                    sums[1, n, y, x] += weight * exposure[at]
                    sums[2, n, y, x] += weight * weight * exposure[at]
                    sums[3, n, y, x] += weight * weight * pedestal[at]


def pool(parts: Iterable[tuple[Photons, np.ndarray]]) -> Photons:
    """The sum, scaled so that its variance is that of counts again.

    Each part comes with each pixel's shifts, as for `moved`, and perhaps a third layer of weights.
    """
    sums = None
    for photons, way in parts:
        if sums is None:
            sums = np.zeros((4, *photons.light.shape), np.float32)
        _add_moved(photons.layers, way, sums)
    assert sums is not None
    light, exposure, spread, pedestal = sums
    scale = exposure / (spread + TINY) * (exposure > _LEAST_EXPOSURE)
    return Photons(np.array([light * scale, exposure * scale, pedestal * scale * scale]))


def keep_total(photons: Photons, rate: np.ndarray) -> None:
    """Scale `rate` in place to the flux of `photons`. Under read noise it may be below zero."""
    level = np.maximum(rate + photons.pedestal / (photons.exposure + TINY), 0)
    missing = (photons.light - photons.exposure * rate).sum(dtype=float)
    if not level.any():
        level += 1
    rate += level * np.float32(missing / ((photons.exposure * level).sum(dtype=float) + TINY))
