"""A map of how far the counts differ from their surroundings, in standard deviations.

It looks at the counts alone, so it holds whatever made an estimate. Its threshold and its limits of
detection are those of the same test.
"""

import math
from functools import lru_cache, partial, reduce

import numpy as np
import scipy  # Its modules load when first used, which most runs never do.

from skellamctl.core.correlation import Correlation
from skellamctl.noise.observation import Observation
from skellamctl.statistics.tails import log_peak_rate, photon_step, z_score

WIDTHS = (1.0, 2.0, 4.0)  # Pixels: the standard deviations of the spots that are sought.
FALSE_ALARMS = 0.05  # The share of empty images in which something passes the threshold.
_SURROUND = 3.0  # Times a spot's width. A wider one gains 3% of the score, and follows less.
_TRUNCATE = 3.5
_SOURCE = 5.0  # Standard deviations, from which a spot is left out of a hollow's surroundings.
HALO = math.ceil(WIDTHS[-1] * (2 * _TRUNCATE * _SURROUND + 2))


def _taps(width: float, extent: float | None = None) -> np.ndarray:
    radius = math.ceil(_TRUNCATE * (extent or width))
    return np.exp(-0.5 * np.square(np.arange(-radius, radius + 1) / width))


def _bell(taps: np.ndarray, ndim: int) -> np.ndarray:
    return reduce(np.multiply.outer, [taps] * ndim)


def _summed(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    for axis in range(values.ndim):
        values = scipy.ndimage.correlate1d(values, taps, axis, float, "constant")
    return values


@lru_cache(maxsize=32)
def _shape(width: float, ndim: int, correlation: Correlation) -> tuple[float, float, float]:
    """Of the kernel that takes a spot from its surroundings: its height, skew and inflation."""
    spot, around = (_bell(_taps(w, _SURROUND * width), ndim) for w in (width, _SURROUND * width))
    kernel = spot - around * spot.sum() / around.sum()
    skew = float((kernel**3).sum() / np.square(kernel).sum() / kernel.max())
    return float(kernel.max()), skew, correlation.inflation_of(np.atleast_2d(kernel))


def _scores(seen: Observation, width: float, usable: np.ndarray | float = 1.0) -> np.ndarray:
    """The counts under a Gaussian K, less their share of those under a wider one, S.

    With weights w, ``a = sum(K w) / sum(S w)`` makes ``sum((K - a S) * counts)`` a weighted Skellam
    variate of mean 0 on an even field. Its variance is ``sum((K - a S) ** 2 * variance)``.
    """
    nothing = np.zeros_like(seen.counts)
    weight = nothing + 1 if seen.weight is None else seen.weight
    light, known = seen.counts - seen.mean(nothing), seen.expected(nothing)
    spot, around = _taps(width), _taps(_SURROUND * width)
    exposure = _summed(usable * weight, around) + 1e-30
    rate, exposed = _summed(usable * light, around) / exposure, _summed(weight, spot)
    share, both = exposed / exposure, spot * _taps(_SURROUND * width, width)

    def spread(values: np.ndarray) -> np.ndarray:
        if not values.any():
            return values
        shared = share * _summed(usable**2 * values, around**2) - 2 * _summed(usable * values, both)
        return _summed(values, spot**2) + share * shared

    height, skew, inflation = _shape(width, seen.counts.ndim, seen.correlation)
    photons = spread(weight) * rate
    variance = np.maximum(photons + spread(known), 0)
    excess = _summed(light, spot) - rate * exposed
    counted = photons + spread(seen.mean(nothing))
    step = height * photon_step(excess, skew * counted / (variance + 1e-30), seen.tail)
    return np.where(variance > 1e-9, z_score(excess, variance, step), 0) / math.sqrt(inflation)


def significance(seen: Observation) -> np.ndarray:
    """For each pixel of a plane or a signal, the strongest score of a spot or a hollow there."""
    strongest = np.zeros(seen.counts.shape)
    for width in WIDTHS:
        scores = _scores(seen, width)
        if (sources := scores > _SOURCE).any():  # Or else each would sit in a ring of hollows.
            sources = scipy.ndimage.maximum_filter(sources, 2 * math.ceil(2 * width) + 1)
            without = np.minimum(_scores(seen, width, np.where(sources, 1e-6, 1)), 0)
            scores = np.where(scores < 0, np.maximum(scores, without), scores)
        strongest = np.where(abs(scores) > abs(strongest), scores, strongest)
    return strongest.astype(np.float32)


def threshold(pixels: int, ndim: int = 2) -> float:
    """What pure noise passes, with either sign, in `FALSE_ALARMS` of maps of so many `pixels`."""
    widths = np.repeat(np.array(WIDTHS)[:, None], ndim, 1)

    def surplus(z: float) -> float:
        return float(scipy.special.logsumexp(log_peak_rate(z, widths))) + math.log(
            pixels / FALSE_ALARMS
        )

    return scipy.optimize.brentq(surplus, 2, 12) if surplus(2) > 0 else 2.0


def detection_limit(like: Observation, rate: float, width: float, level: float) -> float:
    """The photons of a Gaussian spot that scores `level` in half of all exposures.

    It has `width`, and lies on an even `rate`, at full exposure, under the noise of `like`.
    """
    ndim, taps = like.counts.ndim, _taps(width, 0.7 * _SURROUND * WIDTHS[-1])
    spot = _bell(taps / taps.sum(), ndim)
    field = partial(
        Observation,
        read_variance=float(np.mean(like.read_variance)),
        correlation=like.correlation,
        tail=like.tail,
    )

    def surplus(logarithm: float) -> float:
        seen = field(max(rate, 0) + math.exp(logarithm) * spot)
        return float(max(_scores(seen, own).flat[spot.size // 2] for own in WIDTHS)) - level

    return math.exp(scipy.optimize.brentq(surplus, -5, 30, xtol=5e-3))
