"""Ratios of two noisy images, each taken over as many pixels as it needs."""

import math

import numpy as np
from scipy import ndimage

from skellamctl.core.binning import halved
from skellamctl.runtime.jit import kernel


def blur(image: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, width, truncate=3, axes=(-2, -1))


def wide_blur(image: np.ndarray, width: float) -> np.ndarray:
    """Nearly `blur`, at a cost that does not grow with `width`: three running means."""
    side = 2 * round(width) + 1
    for _ in range(3):
        image = ndimage.uniform_filter(image, side, axes=(-2, -1))
    return image


def pyramid(image: np.ndarray) -> list[np.ndarray]:
    """Sums in Gaussian windows of 1, 2, 4... pixels, down to one for the whole image."""
    levels = [image]
    while levels[-1].size > 1:
        levels.append(halved(levels[-1], 0, 1))
    # Scaled so that a sum of counts is as large as its variance.
    return [4 * math.pi * blur(level, 1) for level in levels]


def _doubled(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    for axis in (0, 1):
        image = ndimage.correlate1d(image.repeat(2, axis), [0.25, 0.5, 0.25], axis)
    return image[: shape[0], : shape[1]]


def pooled_ratio(sums: list[np.ndarray], photons: list[np.ndarray], pool: float) -> np.ndarray:
    """A ratio of pyramids, from as wide an area as holds about `pool` photons."""
    ratio = np.zeros((1, 1), np.float32)
    for above, below in zip(reversed(sums), reversed(photons), strict=True):
        wider = _doubled(ratio, above.shape)
        ratio = wider + (above - below * wider) / (np.maximum(below, 0) + pool)
    return ratio


@kernel
def sums_among_the_like(
    layers: np.ndarray, guides: np.ndarray, strictness: np.ndarray, radius: int
) -> np.ndarray:
    """Each layer, summed over the neighbours within `radius` at which the `guides` are alike.

    A neighbour counts for nothing from where their squared distance is 1 / `strictness`.
    """
    rows, columns = strictness.shape
    out, weights = np.zeros_like(layers), np.empty(columns, np.float32)
    for y in range(rows):
        for row in range(max(y - radius, 0), min(y + radius + 1, rows)):
            for shift in range(-radius, radius + 1):
                near = np.float32(1 - ((row - y) ** 2 + shift**2) / (radius + 1) ** 2)
                start, count = max(-shift, 0), columns - abs(shift)
                if near <= 0 or count <= 0:
                    continue
                weights[:] = 0
                for k in range(len(guides)):
                    own, other = guides[k, y, start:], guides[k, row, start + shift :]
                    for x in range(count):
                        weights[x] += (own[x] - other[x]) * (own[x] - other[x])
                strict = strictness[y, start:]
                for x in range(count):
                    like = near * max(np.float32(1) - weights[x] * strict[x], np.float32(0))
                    weights[x] = like * like
                for k in range(len(layers)):
                    target, source = out[k, y, start:], layers[k, row, start + shift :]
                    for x in range(count):
                        target[x] += weights[x] * source[x]
    return out
