"""Measures noise against brightness, in one image or across repeated frames.

In one image, the high frequencies of 8x8 blocks hold the noise, and the middle ones tell which
blocks also hold texture. The two are nearly independent, so choosing by one does not bias the
other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from skellamctl.core.cosines import block_cosines, cosines
from skellamctl.core.risk import Correlation
from skellamctl.runtime.jit import kernel

_SIDES = {1: 16, 2: 8}
_FLAT = 1.5  # Middle over high frequencies, below which a block counts as flat.
_BINS = 14
_WEAK, _STRONG = 0.02, 0.25  # Correlations.


@dataclass(frozen=True)
class NoisePoints:
    """Noise variance at several levels of brightness."""

    mean: np.ndarray
    variance: np.ndarray
    freedom: np.ndarray  # The degrees of freedom behind each variance.
    texture: np.ndarray | float = 0.0  # The share of each variance that may be the image's own.


@kernel
def _peak_shares(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    shares = np.empty(len(members))
    for number, member in enumerate(members):
        total = squares = lowest = highest = 0.0
        for value in values[member]:
            total, squares = total + value, squares + value * value
            lowest, highest = min(lowest, value), max(highest, value)
        mean = total / values.shape[1]
        shares[number] = max(highest - mean, mean - lowest) ** 2 / (squares - mean * total)
    return shares


@dataclass(frozen=True)
class Blocks:
    mean: np.ndarray
    bands: np.ndarray  # Mean squares at low, middle, high and the very highest frequencies.
    power: np.ndarray  # At every frequency.
    values: np.ndarray  # Less each block's first.
    ndim: int

    @property
    def freedom(self) -> int:
        return int(np.count_nonzero(_band_means(self.ndim)[:, 2]))

    @property
    def middle(self) -> np.ndarray:
        return self.bands[:, 1]

    @property
    def high(self) -> np.ndarray:
        return self.bands[:, 2]

    @property
    def size(self) -> int:
        return self.power.shape[1]

    def are_points(self, members: np.ndarray) -> np.ndarray:
        """Which blocks have a quarter or more of their contrast in one pixel."""
        return _peak_shares(self.values, members) > 0.25

    def flat(
        self, members: np.ndarray, noise: np.ndarray | float, share: float = 0.15
    ) -> np.ndarray:
        """Those of `members` with no texture, or else the flattest `share` of them."""
        texture = self.middle[members] / noise
        rank = min(int(len(members) * share) + 2, len(members) - 1)
        flat = members[texture <= _FLAT]
        return flat if len(flat) > rank else members[texture <= np.partition(texture, rank)[rank]]


@cache
def _band_means(ndim: int) -> np.ndarray:
    rank = np.indices((_SIDES[ndim],) * ndim).sum(0).ravel()
    bands = np.array(
        [(rank > 0) & (rank < 3), (rank > 1) & (rank < 8), rank >= 8, rank >= 11], np.float32
    )
    return (bands / bands.sum(1, keepdims=True)).T


@kernel
def _flattened(patch: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Each block's first pixel, and the block less that, so an offset swamps no precision."""
    height = min(side, len(patch))
    down, across = len(patch) // height, patch.shape[1] // side
    firsts = np.empty(down * across)
    values = np.empty((down * across, height * side), patch.dtype)
    for number in range(down * across):
        top, left = number // across * height, number % across * side
        firsts[number] = first = patch[top, left]
        for y in range(height):
            for x in range(side):
                values[number, np.uint64(y * side + x)] = (
                    patch[top + y, np.uint64(left + x)] - first
                )
    return firsts, values


def cut_blocks(patches: Sequence[np.ndarray], ceiling: float = np.inf) -> Blocks:
    """The blocks of 1-D or 2-D patches, but for those that are missing, constant or saturated."""
    ndim = 2 if all(patch.ndim == 2 and min(patch.shape) >= 8 for patch in patches) else 1
    if ceiling < np.inf:
        patches = [np.where(patch < ceiling, patch, np.nan) for patch in patches]
    if ndim == 1:
        patches = [(p if p.shape[-1] >= p.shape[0] else p.T).reshape(1, -1) for p in patches]
    side = _SIDES[ndim]
    parts = [_flattened(np.require(patch, requirements=["C", "W"]), side) for patch in patches]
    firsts, values = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    spectra = values @ block_cosines(side, ndim).T
    mean = firsts + spectra[:, 0] / side ** (ndim / 2)
    power = np.square(spectra, out=spectra)
    bands = (power @ _band_means(ndim)).astype(float)
    usable = bands[:, 2] > 1e-10 * bands[:, 0]  # Above rounding error; false for NaN too.
    if usable.all():
        return Blocks(mean, bands, power, values, ndim)
    return Blocks(mean[usable], bands[usable], power[usable], values[usable], ndim)


def _by_brightness(mean: np.ndarray, least: int) -> list[np.ndarray]:
    """Groups of about equal size. The ends are split further, as they span the widest range."""
    groups = np.array_split(np.argsort(mean), int(np.clip(len(mean) // least, 1, _BINS)))
    for _ in range(5):
        if len(groups[-1]) >= 2 * least:
            groups[-1:] = np.array_split(groups[-1], 2)
    if len(groups[0]) >= 2 * least:
        groups[:1] = np.array_split(groups[0], 2)
    return groups


def _merged(rows: np.ndarray, pixels: float) -> np.ndarray:
    """Join rows of (weight, mean, variance, ...) whose means, each of `pixels`, differ by chance.

    Sorting by such differences would add a run of points with no slope.
    """
    starts = [0]
    for number, (_, mean, variance, *_) in enumerate(rows):
        if mean - rows[starts[-1], 1] > 4 * np.sqrt(variance / pixels):
            starts.append(number)
    weights = np.add.reduceat(rows[:, :1], starts)
    return np.hstack([weights, np.add.reduceat(rows[:, :1] * rows[:, 1:], starts) / weights])


def spatial_points(blocks: Blocks) -> NoisePoints:
    # The high frequencies weigh a block's pixels unevenly, and its brightness must do the same.
    weights = _band_means(blocks.ndim)[:, 2] @ np.square(
        block_cosines(_SIDES[blocks.ndim], blocks.ndim)
    )
    brightness = blocks.mean + blocks.values @ (weights - 1 / blocks.size)
    points, columns = [], (brightness, blocks.high, blocks.middle, blocks.bands[:, 3])
    for members in _by_brightness(blocks.mean, 8):
        flat = blocks.flat(members, float(np.median(blocks.high[members])))
        flat = blocks.flat(members, float(blocks.high[flat].mean()))
        # Texture only adds. If all the blocks show no more noise than the flattest, use them all.
        spread = np.sqrt(2 / (len(flat) * blocks.freedom))
        if blocks.high[members].mean() <= (1 + spread) * blocks.high[flat].mean():
            flat = members
        points.append([len(flat), *(column[flat].mean() for column in columns)])
    count, mean, high, middle, corner = _merged(np.array(points), blocks.size).T
    # Smooth shapes fill the middle frequencies and never reach the high ones, which stay level.
    reaching = 0.03 + 2 * np.maximum(high / corner - 1, 0)
    texture = np.minimum(0.1 * np.clip(middle / high - 1, 0, 3), reaching)
    return NoisePoints(mean, high, count * blocks.freedom, texture)


def dark_skew(blocks: Blocks) -> tuple[float, float, int]:
    """In the darker, flatter blocks: the mean, the noise's third moment, and the pixels used."""
    darker = np.argsort(blocks.mean)[: max(len(blocks.mean) // 3, 1)]
    texture = blocks.bands[darker, 0]
    darker = darker[texture <= 4 * np.median(texture)]
    values, size = blocks.values[darker].astype(float), blocks.size
    cubes = np.mean((values - values.mean(1, keepdims=True)) ** 3)
    return float(blocks.mean[darker].mean()), cubes * size**2 / (size - 1) / (size - 2), values.size


def neighbour_correlation(blocks: Blocks, points: NoisePoints) -> tuple[Correlation, float]:
    """The noise's correlation along Y and X, and its variance over that at high frequencies.

    An image has little power that is high along one axis unless it is low along the other. So a
    slope along X among the high frequencies of Y is the noise's own.
    """
    if blocks.ndim != 2 or len(blocks.mean) < 100:
        return (0.0, 0.0), 1.0
    noise = np.interp(blocks.mean, points.mean, points.variance)
    texture = blocks.bands[:, 0] / noise
    calm = texture <= np.quantile(texture, 0.3)
    finer = (blocks.middle + blocks.high) / noise  # Fine stripes leave the low frequencies calm.
    calm &= finer <= 1.7 * np.median(finer[calm])
    spectrum = ((1 / noise[calm]) @ blocks.power[calm]).reshape(8, 8)
    lag_one = (cosines(8)[:, 1:] * cosines(8)[:, :-1]).sum(1) * 8 / 7
    profiles = np.array([spectrum[:, 4:].sum(1), spectrum[4:].sum(0)])
    profiles[:, 0] = profiles[:, 1]  # Frequency 0 holds the image's straight edges.
    profiles /= profiles.mean(1, keepdims=True)
    correlation = profiles @ lag_one / 8
    # Texture can pass for a weak correlation. It shows as more low-frequency power, even in the
    # calmest blocks, than such noise would have.
    low, _, high, _ = np.outer(*profiles).ravel() @ _band_means(2)
    textured = np.clip(texture[calm].max() * high / low - 0.9, 0, 1)
    least = _WEAK + 0.4 / np.sqrt(calm.sum()) + 0.15 * textured
    # Scanning joins neighbours along rows, and resampling along both axes. Down the columns
    # alone, fine stripes are the likelier cause, so that needs more evidence.
    real = correlation > [least if correlation[1] > least else least + 2 * _WEAK, least]
    shape = np.outer(*np.where(real[:, None], profiles, 1))
    if correlation.min() > _STRONG:
        # Resampled noise is seldom separable, and swamps the image in the calm blocks. So take its
        # spectrum as measured, and extend it to the low frequencies by which they were chosen.
        rank = np.indices((8, 8)).sum(0)
        third, fifth = spectrum[rank == 3].mean(), spectrum[rank == 5].mean()
        shape = np.where(rank < 3, third * min(third / fifth, 2) ** ((3 - rank) / 2), spectrum)
        shape /= shape.mean()
        correlation, real = np.array([shape.mean(1), shape.mean(0)]) @ lag_one / 8, np.ones(2)
    along_y, along_x = np.clip(correlation * real, 0, 0.7).tolist()
    return (abs(along_y), abs(along_x)), 1 / float(shape.ravel() @ _band_means(2)[:, 2])


def temporal_points(stacks: Sequence[np.ndarray], ceiling: float = np.inf) -> NoisePoints:
    """From repeated frames. Successive differences ignore slow drift and all texture."""
    means, variances, freedom = [], [], []
    for stack in stacks:
        usable = (stack < ceiling).all(0)
        means.append(stack.mean(0, dtype=float)[usable])
        variances.append(np.square(np.diff(stack, axis=0), dtype=float).mean(0)[usable] / 2)
        freedom.append(np.full(len(means[-1]), 2 * (len(stack) - 1) / 3))
    mean, variance, weight = map(np.concatenate, (means, variances, freedom))
    if not len(mean):
        return NoisePoints(mean, variance, weight)
    points = [
        (weight[g].sum(), mean[g].mean(), variance[g].mean()) for g in _by_brightness(mean, 200)
    ]
    weight, mean, variance = _merged(np.array(points), min(map(len, stacks))).T
    return NoisePoints(mean, variance, weight)


def saturation(patches: Sequence[np.ndarray]) -> tuple[float, float]:
    """The value at which pixels pile up at the top (else infinity), and their share."""
    top = np.fmax.reduce([np.fmax.reduce(patch, axis=None) for patch in patches])
    piled = sum(np.count_nonzero(patch == top) for patch in patches)
    if piled <= 10:
        return np.inf, 0.0
    rest = np.concatenate([patch[patch < top] for patch in patches])
    if not len(rest) or piled <= 4 * np.count_nonzero(rest == rest.max()) + 10:
        return np.inf, 0.0
    return float(top), piled / (piled + len(rest))
