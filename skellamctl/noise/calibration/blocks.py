"""Measures the noise in 8x8 blocks.

A block's high frequencies hold the noise, and its middle ones tell whether it also holds texture.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from skellamctl.core.cosines import block_cosines
from skellamctl.core.haar import local_mean
from skellamctl.noise.calibration.points import NoisePoints, by_brightness

FEWEST = 4  # Blocks, to measure anything.
_SIDES = {1: 16, 2: 8}
_FLAT = 1.5  # Middle over high frequencies, below which a block counts as flat.
_POINT = 0.25  # Of a block's contrast in one pixel, from which it shows a point.
_ROUNDING = 1e-10  # Of the low frequencies' power: what single precision leaves in the high ones.
_CHANCE = 3.0  # Standard errors.
_OUTLIER = 5.0  # Times the upper quartile of like blocks' power: a spike, even among few photons.
_WHITE = 1.15  # All frequencies over the high ones, where the scene adds next to nothing.
_LEAST_GROUP = 8
_EVEN = 2.0  # Upper over lower quartile of like blocks' power. Noise has 1.5, and sources far more.
_TALLEST = 4.0, 10.0  # Deviations, and photons more: no noise stands so high above a block's mean.
# The share of the middle frequencies' excess that texture typically puts into the high ones, the
# excess beyond which that grows no more, and what may be there unseen.
_SPILL, _MOST_EXCESS, _UNSEEN = 0.1, 3.0, 0.03


@cache
def band_means(ndim: int) -> np.ndarray:
    """The matrix that averages a block's power over each of `Blocks.bands`."""
    rank = np.indices((_SIDES[ndim],) * ndim).sum(0).ravel()
    bands = np.array(
        [(rank > 0) & (rank < 3), (rank > 1) & (rank < 8), rank >= 8, rank >= 11], np.float32
    )
    return (bands / bands.sum(1, keepdims=True)).T


@dataclass(frozen=True)
class Blocks:
    mean: np.ndarray
    bands: np.ndarray  # Mean squares at low, middle, high and the very highest frequencies.
    power: np.ndarray  # At every frequency.
    values: np.ndarray  # Less each block's first.
    ndim: int
    grids: Sequence[np.ndarray]  # The means of all blocks, usable or not, as they lie in patches.
    usable: np.ndarray

    def __len__(self) -> int:
        return len(self.mean)

    @property
    def freedom(self) -> int:
        return int(np.count_nonzero(band_means(self.ndim)[:, 2]))

    @property
    def low(self) -> np.ndarray:
        return self.bands[:, 0]

    @property
    def middle(self) -> np.ndarray:
        return self.bands[:, 1]

    @property
    def high(self) -> np.ndarray:
        return self.bands[:, 2]

    @property
    def size(self) -> int:
        return self.power.shape[1]

    @cached_property
    def around(self) -> np.ndarray:
        """The mean of each block's neighbours, which does not share its noise."""
        means = []
        for grid in self.grids:
            parts = np.nan_to_num(grid), (grid == grid).astype(float)
            sums, weights = (local_mean(np.pad(a, 1), 1)[1:-1, 1:-1] - a / 4 for a in parts)
            means.append(np.where(weights > 0.01, sums / np.maximum(weights, 0.01), grid))
        return np.concatenate(means, axis=None)[self.usable]

    def are_points(self, members: np.ndarray) -> np.ndarray:
        squares = self.values.take(members, 0)
        squares -= squares @ np.full((self.size, 1), 1 / self.size, squares.dtype)
        np.square(squares, out=squares)
        return squares.max(1) > _POINT * self.power.take(members, 0)[:, 1:].sum(1)

    def flat(
        self, members: np.ndarray, noise: np.ndarray | float, share: float = 0.15
    ) -> np.ndarray:
        """Those of `members` with no texture, or else the flattest `share` of them."""
        texture = self.middle[members] / noise
        rank = min(int(len(members) * share) + 2, len(members) - 1)
        flat = members[texture <= _FLAT]
        return flat if len(flat) > rank else members[texture <= np.partition(texture, rank)[rank]]


def _flattened(patch: np.ndarray, side: int) -> np.ndarray:
    """A block to a row."""
    height = min(side, len(patch))
    down, across = len(patch) // height, patch.shape[1] // side
    inside = np.ascontiguousarray(patch[: down * height, : across * side])
    # A block's row moves as one item, which is several times as fast.
    rows = inside.view(f"V{side * inside.itemsize}").reshape(down, height, across)
    return rows.swapaxes(1, 2).flatten().view(inside.dtype).reshape(-1, height * side)


def _all_blocks(patches: Sequence[np.ndarray]) -> Blocks:
    ndim = 2 if all(patch.ndim == 2 and min(patch.shape) >= _SIDES[2] for patch in patches) else 1
    if ndim == 1:
        patches = [(p if p.shape[-1] >= p.shape[0] else p.T).reshape(1, -1) for p in patches]
    side = _SIDES[ndim]
    parts = [_flattened(patch, side) for patch in patches]
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
    firsts = values[:, 0].astype(float)
    values -= values[:, :1].copy()  # So that an offset swamps no precision.
    spectra = values @ block_cosines(side, ndim).T
    mean = firsts + spectra[:, 0] / side ** (ndim / 2)
    power = np.square(spectra, out=spectra)
    bands = (power @ band_means(ndim)).astype(float)
    ends = np.cumsum([*map(len, parts)])
    grids = [
        mean[end - len(part) : end].reshape(-1, patch.shape[1] // side)
        for patch, part, end in zip(patches, parts, ends, strict=True)
        if len(part)
    ]
    return Blocks(mean, bands, power, values, ndim, grids, np.ones(len(mean), bool))


def cut_blocks(patches: Sequence[np.ndarray], noise: Sequence[np.ndarray] | None = None) -> Blocks:
    """The blocks of 1-D or 2-D patches, but for those that are constant or have missing pixels.

    If the patches' `noise` is known apart from the scene, the power is taken from that.
    """
    blocks = _all_blocks(patches)
    heard = blocks if noise is None else _all_blocks(noise)
    usable = heard.high > _ROUNDING * heard.low  # False for NaN too.
    kept = slice(None) if usable.all() else usable
    return replace(
        blocks,
        mean=blocks.mean[kept],
        bands=heard.bands[kept],
        power=heard.power[kept],
        values=blocks.values[kept],
        usable=usable,
    )


def _without_texture(blocks: Blocks, members: np.ndarray) -> np.ndarray:
    """Of blocks that are about equally bright, those whose high frequencies hold only noise."""
    high = blocks.high[members]
    members = members[high <= _OUTLIER * np.quantile(high, 0.75)]
    high = blocks.high[members]
    # Among few photons, a large one raises all of its block's frequencies. Choosing the flat
    # blocks would then choose the quiet ones, so none is left out while the whole is white.
    excess = blocks.middle[members] - high
    if excess.mean() <= _UNSEEN * high.mean() + min(
        _CHANCE * excess.std() / np.sqrt(len(members)), (_FLAT - 1) / 2 * high.mean()
    ):
        return members
    flat = blocks.flat(members, float(np.median(high)))
    flat = blocks.flat(members, float(blocks.high[flat].mean()))
    spread = np.sqrt(2 / (len(flat) * blocks.freedom))
    return members if high.mean() <= (1 + spread) * blocks.high[flat].mean() else flat


def block_points(blocks: Blocks) -> NoisePoints:
    # The high frequencies weigh a block's pixels unevenly, and its brightness must do the same.
    cosines = block_cosines(_SIDES[blocks.ndim], blocks.ndim)
    weights = band_means(blocks.ndim)[:, 2] @ np.square(cosines)
    brightness = blocks.mean + blocks.values @ (weights - 1 / blocks.size)
    # Sorted by their own means, blocks would be sorted by their noise, whose skew would then pass
    # for the line's slope. So go by the neighbours, wherever they are as bright.
    error = np.sqrt(np.maximum(blocks.high, np.median(blocks.high)) / blocks.size)
    alike = abs(blocks.mean - blocks.around) < _CHANCE * error
    rows, columns = [], (brightness, blocks.high, blocks.middle, blocks.bands[:, 3])
    for members in by_brightness(np.where(alike, blocks.around, blocks.mean), _LEAST_GROUP):
        flat = _without_texture(blocks, members)
        lower, upper = np.quantile(blocks.high[members], (0.25, 0.75))
        rows.append([len(flat), upper / lower, *(column[flat].mean() for column in columns)])
    count, spread, mean, high, middle, corner = np.transpose(rows)
    # Smooth shapes fill the middle frequencies and never reach the high ones, which stay level.
    reaching = _UNSEEN + 2 * np.maximum(high / np.maximum(corner, _ROUNDING * high) - 1, 0)
    texture = np.minimum(_SPILL * np.clip(middle / high - 1, 0, _MOST_EXCESS), reaching)
    return NoisePoints(mean, high, count * blocks.freedom, texture, corner, spread < _EVEN)


def dark_skew(blocks: Blocks) -> tuple[float, float, float, int]:
    """In the darker, flatter blocks: the mean, second and third moments, and pixels used."""
    darker = np.argsort(blocks.mean)[: max(len(blocks) // 3, 1)]
    texture = blocks.low[darker]
    darker = darker[texture <= _OUTLIER * np.median(texture)]
    values, size = blocks.values[darker].astype(float), blocks.size
    values -= values.mean(1, keepdims=True)
    squares = np.mean(values**2) * size / (size - 1)
    cubes = np.mean(values**2 * values) * size**2 / (size - 1) / (size - 2)
    return float(blocks.mean[darker].mean()), squares, cubes, values.size


def gain_by_skew(blocks: Blocks) -> tuple[float, float]:
    """The least and the most that the third moment over the second can be, in the darker blocks.

    That is the size of a photon, less where there is read noise. The scene may leave it open.
    """
    darker = np.argsort(blocks.around)[: max(len(blocks) // 2, 1)]
    darker = darker[blocks.high[darker] <= _OUTLIER * np.quantile(blocks.high[darker], 0.75)]
    values = blocks.values[darker].astype(float)
    values -= values.mean(1, keepdims=True)
    squares, cubes = np.mean(values**2, 1), np.mean(values**3, 1)
    # Photons skew every block, and stars a few.
    usual = math.sqrt(np.median(squares)), max(np.median(cubes / squares), 0)
    starless = values.max(1) <= np.dot(_TALLEST, usual)
    if not starless.any():
        return 0.0, math.inf
    variance = squares[starless].mean()
    if variance > _WHITE * blocks.high[darker[starless]].mean():
        return 0.0, math.inf
    gain = float(cubes[starless].mean() / variance)
    error = math.sqrt(6 * variance / values[starless].size)
    return gain * (gain > 2 * _CHANCE * error), max(gain, 0) + error
