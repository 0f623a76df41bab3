"""Noise variance at several levels of brightness, however it was measured."""

from dataclasses import dataclass

import numpy as np

_FINEST_SHARE = 10 / 28  # Of the high frequencies in a block.
_GROUPS = 14
_GAUSSIAN_KURTOSIS = 3
_TOP_SPLITS = 5  # The brightest group spans the widest range, so it is halved this often.


@dataclass(frozen=True)
class NoisePoints:
    """From dark to bright."""

    mean: np.ndarray
    variance: np.ndarray
    freedom: np.ndarray  # The degrees of freedom behind each variance.
    texture: np.ndarray | float = 0.0  # The share of each variance that may be the image's own.
    finest: np.ndarray | None = None  # The variance by the very highest frequencies alone.
    even: np.ndarray | bool = True  # The blocks behind it are as alike as those of noise are.

    @property
    def typical(self) -> float:
        """The variance at the median pixel."""
        return quantile(self.variance, self.freedom, 0.5)

    @property
    def at_finest(self) -> "NoisePoints":
        if self.finest is None:
            return self
        return NoisePoints(self.mean, self.finest, self.freedom * _FINEST_SHARE)

    @property
    def even_share(self) -> float:
        return float(np.mean(np.broadcast_to(self.even, self.mean.shape)))

    @property
    def where_even(self) -> "NoisePoints":
        """Those that show no sources; or all, if none is free of them."""
        if not (kept := np.broadcast_to(self.even, self.mean.shape)).any():
            return self
        texture = np.broadcast_to(self.texture, kept.shape)
        return NoisePoints(self.mean[kept], self.variance[kept], self.freedom[kept], texture[kept])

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
    """Averages of squares with so much `freedom` each, among those that are near in `order`."""

    def worth(squares: np.ndarray) -> float:
        """Where a few photons make up the sum, the many zeros add nothing to its precision."""
        return min(len(squares), _GAUSSIAN_KURTOSIS / np.square(squares / squares.sum()).sum())

    rows = [
        (mean[group].mean(dtype=float), squares.mean(dtype=float), worth(squares) * freedom)
        for group in by_brightness(order, least)
        if (squares := variance[group]).any()
    ]
    return NoisePoints(*np.reshape(rows, (-1, 3)).T)
