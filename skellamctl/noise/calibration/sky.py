"""Measures the noise between the sources of a crowded field, where no block is free of them.

Each block gives its darkest 2x2 cell. The cell is chosen by a sum of pixels, which for counts and
for Gaussian noise says nothing of their differences.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from skellamctl.noise.calibration.blocks import Blocks
from skellamctl.noise.calibration.points import NoisePoints, grouped

_FEWEST_BLOCKS = 100
_DARKER_SHARE = 0.6  # Of the cells; the others still lie on sources.
_LEAST_GROUP = 60
_SPARSE = 0.6  # Of the blocks' noise. Noise of four photons a pixel, or more, is evener than that.
_WHITE = 1.5  # Differences along an axis over diagonal ones, as at a correlation of 0.2.
_OUTLIER = 30.0  # Times the mean square: a spike.
_ROUNDING = 1e-9  # Of a block's power: what single precision leaves in a black cell.
_BLACK = 0.25  # Of the blocks.
_NEARLY = 0.9  # Of the variance of counts.


@dataclass(frozen=True)
class Sky:
    points: NoisePoints
    is_white: bool
    is_quiet: bool  # Most of what the blocks show is then sparse events: photons, or sources.

    @property
    def is_bare(self) -> bool:
        """Whether it shows the noise alone."""
        return self.is_quiet and self.is_white


@cache
def _cells() -> np.ndarray:
    """For 25 cells: the sum with the pixels round it; its mean; its three details."""
    plus, minus = np.array([0, 1, 1, 0]), np.array([0, 1, -1, 0])
    shapes = [
        np.ones((4, 4)) + np.outer(plus, plus),
        np.outer(plus, plus) / 4,
        *(np.outer(*pair) / 2 for pair in ((minus, minus), (plus, minus), (minus, plus))),
    ]
    placed = [
        [np.pad(shape, [(y, 4 - y), (x, 4 - x)]).ravel() for y, x in np.ndindex(5, 5)]
        for shape in shapes
    ]
    return np.array(placed, np.float32)


def measure_sky(blocks: Blocks) -> Sky | None:
    if blocks.ndim != 2 or len(blocks) < _FEWEST_BLOCKS:
        return None
    values = blocks.values - blocks.values.mean(1, keepdims=True)
    sums = values @ _cells()[0].T
    darkest = sums.argmin(1)
    level = blocks.mean + sums.min(1) / _cells()[0, 0].sum()
    mean, *details = np.einsum("knp,np->kn", _cells()[1:, darkest], values, dtype=float)
    diagonal, across, down = np.square(details)
    kept = level <= np.quantile(level, _DARKER_SHARE)
    if not (lit := kept & (diagonal > _ROUNDING * blocks.high)).any():
        return None
    kept &= diagonal <= _OUTLIER * diagonal[lit].mean()
    points = grouped(level[kept], (blocks.mean + mean)[kept], diagonal[kept], 1, _LEAST_GROUP)
    if not len(points.mean):
        return None
    noise = diagonal[kept].mean()
    return Sky(
        points,
        bool(np.minimum(across[kept].mean(), down[kept].mean()) < _WHITE * noise),
        bool(noise < _SPARSE * np.median(blocks.high[kept])),
    )


def may_be_counted_on_black(patches: Sequence[np.ndarray], blocks: Blocks, gain: float) -> bool:
    """Whether these are sources on no sky at all, with no less noise than counts have.

    Counted photons fall on either diagonal of a 2x2 cell as tossed coins do, however the light
    slopes. So the square of the difference averages at least their number.
    """
    if blocks.ndim != 2 or np.mean(np.concatenate(blocks.grids, axis=None) == 0) < _BLACK:
        return False
    first = np.concatenate([p[1:, 1:] + p[:-1, :-1] for p in patches], axis=None) / gain
    second = np.concatenate([p[1:, :-1] + p[:-1, 1:] for p in patches], axis=None) / gain
    several = first + second > 1  # One photon says nothing.
    ratios = np.square((first - second)[several], dtype=float) / (first + second)[several]
    return len(ratios) >= _LEAST_GROUP and bool(ratios.mean() > _NEARLY)
