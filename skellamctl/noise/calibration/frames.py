"""Measures the noise between repeated frames, whose differences hold no texture."""

import math
from collections.abc import Sequence

import numpy as np

from skellamctl.noise.calibration.blocks import Blocks, cut_blocks
from skellamctl.noise.calibration.points import NoisePoints, by_brightness

_LEAST_GROUP = 200
_CHANCE = 4.0  # Standard errors.


def difference_blocks(pairs: Sequence[np.ndarray]) -> Blocks:
    """From patches of two frames each. What has moved is texture to the blocks, and left out."""
    return cut_blocks(
        [(first + second) / 2 for first, second in pairs],
        [(first - second) / math.sqrt(2) for first, second in pairs],
    )


def _merged(rows: np.ndarray, frames: int) -> np.ndarray:
    """Join rows of (weight, mean, variance) whose means, each of `frames`, differ by chance.

    Sorting by such differences would add a run of points with no slope.
    """
    starts = [0]
    for number, (_, mean, variance) in enumerate(rows):
        if mean - rows[starts[-1], 1] > _CHANCE * np.sqrt(variance / frames):
            starts.append(number)
    weights = np.add.reduceat(rows[:, :1], starts)
    return np.hstack([weights, np.add.reduceat(rows[:, :1] * rows[:, 1:], starts) / weights])


def temporal_points(stacks: Sequence[np.ndarray]) -> NoisePoints:
    """Pixel by pixel, of a still scene. Successive differences ignore slow drift."""
    means, variances, freedom = [], [], []
    for stack in stacks:
        usable = ~np.isnan(stack).any(0)
        means.append(stack.mean(0, dtype=float)[usable])
        variances.append(np.square(np.diff(stack, axis=0), dtype=float).mean(0)[usable] / 2)
        freedom.append(np.full(len(means[-1]), 2 * (len(stack) - 1) / 3))
    mean, variance, weight = map(np.concatenate, (means, variances, freedom))
    if not len(mean):
        return NoisePoints(mean, variance, weight)
    rows = [
        (weight[group].sum(), mean[group].mean(), variance[group].mean())
        for group in by_brightness(mean, _LEAST_GROUP)
    ]
    weight, mean, variance = _merged(np.array(rows), min(map(len, stacks))).T
    noisy = variance > 0
    return NoisePoints(mean[noisy], variance[noisy], weight[noisy])


def measure_darks(frames: np.ndarray) -> tuple[float, float]:
    """Offset and read noise. Two or more frames keep fixed patterns out of the read noise."""
    differences = np.diff(frames.astype(float), axis=0 if len(frames) > 1 else -1)
    return float(np.nanmean(frames, dtype=float)), math.sqrt(np.nanmean(differences**2) / 2)
