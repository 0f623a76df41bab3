"""Noise variance at several levels of brightness, however it was measured."""

from dataclasses import dataclass

import numpy as np

_FINEST_SHARE = 10 / 28  # Of the high frequencies in a block.
_GROUPS = 14
_TOP_SPLITS = 5  # The brightest group spans the widest range, so it is halved this often.


@dataclass(frozen=True)
class NoisePoints:
    """From dark to bright."""

    mean: np.ndarray
    variance: np.ndarray
    freedom: np.ndarray  # The degrees of freedom behind each variance.
    texture: np.ndarray | float = 0.0  # The share of each variance that may be the image's own.
    finest: np.ndarray | None = None  # The variance by the very highest frequencies alone.

    @property
    def typical(self) -> float:
        """The variance at the median pixel."""
        return quantile(self.variance, self.freedom, 0.5)

    @property
    def at_finest(self) -> "NoisePoints":
        if self.finest is None:
            return self
        return NoisePoints(self.mean, self.finest, self.freedom * _FINEST_SHARE)

    def in_units(self, unit: float) -> "NoisePoints":
        return NoisePoints(self.mean * unit, self.variance * unit**2, self.freedom, self.texture)

    def over(self, other: "NoisePoints") -> float:
        """The typical ratio of this variance to the other's, at equal brightness."""
        order = np.argsort(other.mean)
        theirs = np.interp(self.mean, other.mean[order], other.variance[order])
        return quantile(self.variance / theirs, self.freedom, 0.5)


def quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def by_brightness(brightness: np.ndarray, least: int) -> list[np.ndarray]:
    """Groups of about equal size and of `least` members or more, with finer ones at the ends."""
    count = int(np.clip(len(brightness) // least, 1, _GROUPS))
    groups = np.array_split(np.argsort(brightness), count)
    for _ in range(_TOP_SPLITS):
        if len(groups[-1]) >= 2 * least:
            groups[-1:] = np.array_split(groups[-1], 2)
    if len(groups[0]) >= 2 * least:
        groups[:1] = np.array_split(groups[0], 2)
    return groups


def grouped(
    order: np.ndarray, mean: np.ndarray, variance: np.ndarray, freedom: float, least: int
) -> NoisePoints:
    """Averages of estimates with so much `freedom` each, among those that are near in `order`."""
    rows = [
        (mean[group].mean(dtype=float), variance[group].mean(dtype=float), len(group) * freedom)
        for group in by_brightness(order, least)
        if len(group) and variance[group].any()
    ]
    return NoisePoints(*np.reshape(rows, (-1, 3)).T)
