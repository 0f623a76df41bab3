"""Sums of pixels in square bins, which are Poisson counts again, and the way back."""

import numpy as np

from skellamctl.core.haar import cut


def bin_sums(image: np.ndarray, factor: int) -> np.ndarray:
    """`factor` is a power of two. An odd side is completed by its last pixel."""
    for _ in range(factor.bit_length() - 1):
        image = np.pad(image, [(0, extent % 2) for extent in image.shape], "edge")
        for axis in range(image.ndim):
            image = cut(image, axis, 0, None, 2) + cut(image, axis, 1, None, 2)
    return image


def halved(values: np.ndarray, *axes: int) -> np.ndarray:
    """Sums of pairs along `axes`. An odd last entry stays alone, so that sums stay Poisson."""
    for axis in axes:
        values = np.moveaxis(values, axis, 0)
        if len(values) % 2:
            sums = values[::2].copy(order="K")
            sums[:-1] += values[1::2]
        else:
            sums = values[::2] + values[1::2]
        values = np.moveaxis(sums, 0, axis)
    return values


def unbin(sums: np.ndarray, factor: int, shape: tuple[int, ...]) -> np.ndarray:
    """A smooth image with these bin sums, by average-preserving quartic interpolation."""
    for _ in range(factor.bit_length() - 1):
        sums = np.pad(sums, 2, "symmetric") / 2**sums.ndim
        for axis in range(sums.ndim):
            near = cut(sums, axis, 1, -3) - cut(sums, axis, 3, -1)
            far = cut(sums, axis, 0, -4) - cut(sums, axis, 4, None)
            middle, slope = cut(sums, axis, 2, -2), (22 * near - 3 * far) / 128
            doubled = (*middle.shape[:axis], -1, *middle.shape[axis + 1 :])
            sums = np.stack([middle + slope, middle - slope], axis + 1).reshape(doubled)
    return sums[tuple(map(slice, shape))]
