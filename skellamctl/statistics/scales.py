"""An estimate and what it leaves of the counts, in bins of every shape.

Bins are square in the last two axes, and have any length along each other axis.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from skellamctl.core.binning import halved
from skellamctl.core.correlation import Correlation
from skellamctl.core.haar import cut
from skellamctl.noise.observation import Observation

Scale = tuple[int, ...]  # How often each axis is halved.
SMOOTHED_WIDTH = 0.75  # Bins: the standard deviation of `smoothed`'s kernel, with the bin's own.


@dataclass(frozen=True)
class Binned:
    """Sums in bins."""

    residual: np.ndarray  # The counts, less their estimate.
    variance: np.ndarray  # Of the counts, if the estimate is right.
    rate: np.ndarray  # The estimate. A bin that overhangs the border is filled up.
    weight: np.ndarray | None
    read_variance: np.ndarray | None

    @classmethod
    def of(cls, seen: Observation, rate: np.ndarray) -> "Binned":
        mean = seen.mean(rate)
        residual, variance, read = seen.counts - mean, np.maximum(mean, 0), None
        if np.any(seen.read_variance):
            present = np.ones_like(rate) if seen.weight is None else seen.weight > 0
            read = np.asarray(seen.read_variance, np.float32) * present
            variance += read
        return cls(residual, variance, rate, seen.weight, read)

    def halved(self, *axes: int) -> "Binned":
        rate = halved(self.rate, *axes)
        for axis in axes:
            if self.rate.shape[axis] % 2:
                cut(rate, axis, -1, None)[...] *= 2
        weight, read = (
            a if a is None else halved(a, *axes) for a in (self.weight, self.read_variance)
        )
        return Binned(
            halved(self.residual, *axes), halved(self.variance, *axes), rate, weight, read
        )


def scales_of(shape: tuple[int, ...], deepest: int) -> list[Scale]:
    """Those with up to `deepest` halvings, and at least two bins along each axis."""
    depths = [min(deepest, max(extent.bit_length() - 2, 0)) for extent in shape]
    planar = [tuple(min(n, d) for d in depths[-2:]) for n in range(max(depths[-2:]) + 1)]
    others = itertools.product(*(range(depth + 1) for depth in depths[:-2]))
    return [(*first, *last) for first in others for last in planar]


def finer(scale: Scale) -> Scale:
    return tuple(max(halvings - 1, 0) for halvings in scale)


def pyramid(seen: Observation, rate: np.ndarray, scales: list[Scale]) -> dict[Scale, Binned]:
    """At `scales`, and those `finer` than each."""
    levels = {(0,) * rate.ndim: Binned.of(seen, rate)}
    for scale in sorted({*scales, *map(finer, scales)} - levels.keys(), key=sum):
        source = max((s for s in levels if all(np.less_equal(s, scale))), key=sum)
        steps = np.repeat(range(rate.ndim), np.subtract(scale, source)).tolist()
        binned = levels[source]
        for axis in steps:
            binned = binned.halved(axis)
        levels[scale] = binned
    return levels


def smoothed(values: np.ndarray, extended: bool = False) -> np.ndarray:
    """Under taps (1, 2, 1) along each axis. Beyond the border is nothing, unless `extended`."""
    for axis in range(values.ndim):
        # Along a flat array the sums are quickest. Those that wrap round a border are made again.
        step, flat = math.prod(values.shape[axis + 1 :]), values.ravel()
        sums = flat + flat
        sums[step:] += flat[:-step]
        sums[:-step] += flat[step:]
        sums = sums.reshape(values.shape)
        lines, borders = values.swapaxes(axis, 0), sums.swapaxes(axis, 0)
        for border, inner in (0, 1), (-1, -2):
            borders[border] = (2 + extended) * lines[border]
            borders[border] += lines[inner] if len(lines) > 1 else extended * lines[border]
        values = sums
    return values


@lru_cache(maxsize=4096)
def inflation(widths: tuple[float, ...], correlation: Correlation, lag: int) -> float:
    """The variance of a sum under a Gaussian of `widths`, in pixels, over that of white noise.

    Planes that share noise are taken to be rolling means, which share the most for their `lag`.
    """
    taps = [np.exp(-0.5 * (np.arange(-math.ceil(3 * w), 3 * w + 1) / w) ** 2) for w in widths]
    factor = correlation.inflation(*taps[-2:]) if len(widths) > 1 else 1.0
    if len(widths) > 2:
        overlaps = np.correlate(taps[0], taps[0], "full") / (taps[0] @ taps[0])
        apart = abs(np.arange(len(overlaps)) - len(overlaps) // 2)
        factor *= float(overlaps @ np.maximum(1 - apart / (lag + 1), 0))
    return factor
