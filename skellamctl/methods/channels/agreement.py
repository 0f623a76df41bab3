"""How much of a guide's detail a channel has, place by place.

The channel is taken as ``guide ** slope`` times something smoother. That factor becomes an
exposure map, under which the counts are still Poisson and their own: an estimator has only the
smoother part left to find, and can still undo whatever the guide got wrong.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skellamctl.core.ramp import ramp
from skellamctl.core.ratios import blur, wide_blur
from skellamctl.noise.observation import Observation

# Gaussian widths, in pixels: the band in which channels are compared; the window in which one
# feature is put to the test; and that over which a slope is measured, and detail is borrowed.
_FINE, _COARSE, _FEATURE, _WIDE = 1.5, 6.0, 2.0, 16.0
_DARK = 0.02  # Photons, added before a ratio or a logarithm is taken.
# Correlations between which borrowing sets in. Unrelated pictures reach the first of each pair by
# chance: over a whole image, and in one wide window.
_OVERALL, _LOCAL = (0.2, 0.35), (0.45, 0.65)
_PRIOR = 0.05  # The weight of the overall slope, where a window's own is about 0.5.
_ODDS = (1.5, 4.0)  # The logarithm of the odds against a feature, over which it is painted out.
_HAZE = 0.04  # Of the guide's level nearby, added to it: in its dark gaps it is mostly error.
_STEEPEST = 2.0
_WIDEST_RANGE = 4.0  # Of the exposure's logarithm, each way.


@dataclass(frozen=True)
class Light:
    """Photons without their background, their weights, and the variance that is not theirs."""

    counts: np.ndarray
    weight: np.ndarray
    pedestal: np.ndarray | float = 0.0

    @classmethod
    def of(cls, seen: Observation) -> Self:
        weight = np.ones_like(seen.counts) if seen.weight is None else seen.weight
        nothing = np.zeros_like(seen.counts)
        return cls(seen.counts - seen.mean(nothing), weight, seen.expected(nothing))

    def below(self, ceiling: float | None) -> Self:
        """What it lacks of `ceiling`, if there is one: its complement."""
        return (
            self if ceiling is None else replace(self, counts=ceiling * self.weight - self.counts)
        )

    def level(self, width: float, shape: np.ndarray | float = 1.0) -> np.ndarray:
        """The rate nearby, as a multiple of `shape`."""
        counts, weight = (blur(image, width) for image in (self.counts, self.weight * shape))
        return np.maximum(counts, 0) / (weight + 1e-6) + _DARK

    def contrast(self) -> np.ndarray:
        """The band's relative contrast, which is bounded, so that no one spot rules a sum."""
        fine, coarse = self.level(_FINE), self.level(_COARSE)
        seen = np.minimum(8 * blur(self.weight, _FINE) / (blur(self.weight, _COARSE) + 1e-6), 1)
        return seen * (fine - coarse) / (fine + coarse)


@dataclass(frozen=True)
class Kinship:
    """A channel's slope on its guide over a whole image, and how well they correlate."""

    slope: float
    correlation: float


def _moments(own: np.ndarray, others: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """Each is multiplied by `others`, whose noise is not the channel's, as the guide's may be."""
    # Faint detail has as much weight as strong, or one bright spot would decide for all around it.
    first, second = (
        1 / (blur(band**2, _FEATURE) + wide_blur(band**2, _WIDE) + 1e-6) for band in (own, others)
    )
    slopes = second * own * others, second * guide * others
    return np.array(
        [*slopes, np.sqrt(first * second) * own * others, first * own**2, second * others**2]
    )


def _correlation(moments: np.ndarray) -> np.ndarray:
    return moments[2] / np.sqrt(np.maximum(moments[3] * moments[4], 1e-20))


def kinship(contrasts: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Kinship:
    """From each patch's contrasts: of the channel, of the others in its guide, and of the guide."""
    sums = np.sum([_moments(*patch).reshape(5, -1).sum(1, float) for patch in contrasts], axis=0)
    return Kinship(float(sums[0] / max(sums[1], 1e-20)), float(_correlation(sums)))


def _slope(moments: np.ndarray, overall: Kinship) -> np.ndarray:
    local = wide_blur(moments, _WIDE)
    sure = ramp(overall.correlation, *_OVERALL).astype(np.float32)
    slope = (local[0] + _PRIOR * sure * overall.slope) / (np.maximum(local[1], 0) + _PRIOR)
    return np.clip(slope, 0, _STEEPEST) * np.maximum(sure, ramp(_correlation(local), *_LOCAL))


def _factor(logarithm: np.ndarray, slope: np.ndarray) -> np.ndarray:
    detail = logarithm - wide_blur(logarithm, _WIDE)
    return np.exp(np.clip(slope * detail, -_WIDEST_RANGE, _WIDEST_RANGE))


def _contradicted(own: Light, factor: np.ndarray) -> np.ndarray:
    """Near 1 where the counts are far likelier without the guide's detail than with it."""
    shaped, plain = (
        own.weight * own.level(_COARSE, shape) * shape + own.pedestal + 1e-6
        for shape in (factor, 1.0)
    )
    evidence = (own.counts + own.pedestal) * np.log(plain / shaped) - plain + shaped
    odds = 2 * np.pi * _FEATURE**2 * blur(evidence, _FEATURE)
    return np.minimum(2 * blur(ramp(odds, *_ODDS), _FEATURE), 1)  # With the feature's skirts.


def exposure(own: Light, others: Light, guide: np.ndarray, overall: Kinship) -> np.ndarray:
    """The factor, near 1, by which the guide's detail shapes the channel."""
    guide = np.maximum(guide, 0)
    guide = guide + _HAZE * np.maximum(wide_blur(guide, _COARSE), 0) + _DARK
    logarithm = np.log(guide)
    moments = _moments(
        own.contrast(), others.contrast(), Light(guide, np.ones_like(guide)).contrast()
    )
    slope = _slope(moments, overall)
    # What only the guide has is painted out of it, from its surroundings.
    kept = 1 - _contradicted(own, _factor(logarithm, slope))
    weight = kept + 0.01  # Where nothing is kept, a plain blur fills in.
    filling = blur(weight * logarithm, 2 * _FEATURE) / blur(weight, 2 * _FEATURE)
    painted = kept * logarithm + (1 - kept) * filling
    return _factor(painted, _slope(moments * kept, overall)).astype(np.float32)


def least_likeness(images: Sequence[Observation]) -> float:
    """Of the channels that show any detail, the lowest correlation of one with its best partner.

    It is the correlation of their true detail: the two colours of a chequerboard have noise of
    their own, so the product of their contrasts is free of it.
    """
    halves = []
    for seen in images:
        light, black = Light.of(seen), np.indices(seen.counts.shape[1:]).sum(0) % 2
        parts = (Light(light.counts * own, light.weight * own) for own in (black, 1 - black))
        halves.append([part.contrast().reshape(len(seen.counts), -1) for part in parts])
    first, second = np.concatenate(halves, -1)
    products = (first @ second.T + second @ first.T) / 2
    energy, error = np.diag(products), np.linalg.norm(first * second, axis=1) * 4 * _FINE
    shown = np.flatnonzero(energy > 3 * error)
    if len(shown) < 2:
        return 0.0
    correlations = products[np.ix_(shown, shown)] / np.sqrt(np.outer(energy[shown], energy[shown]))
    np.fill_diagonal(correlations, -1)
    return float(correlations.max(1).min())
