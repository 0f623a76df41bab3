"""Shrinks, enlarges and moves images. Each kernel takes a pile of them: (count, rows, columns)."""

import math

import numpy as np

from skellamctl.runtime.jit import kernel

_EIGHTH, _THREE, _HALF, _ONE = (np.float32(value) for value in (0.125, 3, 0.5, 1))


@kernel
def halve(images: np.ndarray) -> np.ndarray:
    """Means at half the resolution, with taps (1, 3, 3, 1) / 8."""
    count, rows, columns = images.shape
    out = np.empty((count, (rows + 1) // 2, (columns + 1) // 2), np.float32)
    line = np.empty(columns + 3, np.float32)
    for n in range(count):
        for y in range(out.shape[1]):
            a, b = images[n, max(2 * y - 1, 0)], images[n, 2 * y]
            c, d = images[n, min(2 * y + 1, rows - 1)], images[n, min(2 * y + 2, rows - 1)]
            for x in range(columns):
                line[x + 1] = _EIGHTH * (a[x] + d[x] + _THREE * (b[x] + c[x]))
            line[0], line[columns + 1], line[columns + 2] = line[1], line[columns], line[columns]
            for x in range(out.shape[2]):
                inner = line[2 * x + 1] + line[2 * x + 2]
                out[n, y, x] = _EIGHTH * (line[2 * x] + line[2 * x + 3] + _THREE * inner)
    return out


@kernel
def enlarge(images: np.ndarray, factor: int, rows: int, columns: int) -> np.ndarray:
    """Linear interpolation between the centres of bins that are `factor` pixels wide."""
    count, high, wide = images.shape
    out = np.empty((count, rows, columns), np.float32)
    lines = np.empty((high, columns), np.float32)
    for n in range(count):
        for x in range(columns):
            at = min(max((x + 0.5) / factor - 0.5, 0.0), wide - 1.0)
            left, right, share = int(at), min(int(at) + 1, wide - 1), np.float32(at - int(at))
            for y in range(high):
                lines[y, x] = images[n, y, left] + share * (
                    images[n, y, right] - images[n, y, left]
                )
        for y in range(rows):
            at = min(max((y + 0.5) / factor - 0.5, 0.0), high - 1.0)
            above, below = lines[int(at)], lines[min(int(at) + 1, high - 1)]
            share, target = np.float32(at - int(at)), out[n, y]
            for x in range(columns):
                target[x] = above[x] + share * (below[x] - above[x])
    return out


@kernel
def nearest(images: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each pixel from `shifts` away, unmixed so that counts stay Poisson; 0 from outside."""
    count, rows, columns = images.shape
    out = np.zeros((count, rows, columns), np.float32)
    for y in range(rows):
        for x in range(columns):
            row = y + math.floor(shifts[0, y, x] + _HALF)
            column = x + math.floor(shifts[1, y, x] + _HALF)
            if 0 <= row < rows and 0 <= column < columns:
                for n in range(count):
                    out[n, y, x] = images[n, row, column]
    return out


@kernel
def linear(images: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each pixel interpolated from `shifts` away; the border goes on for ever."""
    count, rows, columns = images.shape
    out = np.empty((count, rows, columns), np.float32)
    for y in range(rows):
        for x in range(columns):
            at_y = min(max(y + shifts[0, y, x], 0.0), rows - 1.0)
            at_x = min(max(x + shifts[1, y, x], 0.0), columns - 1.0)
            top, left = int(at_y), int(at_x)
            bottom, right = min(top + 1, rows - 1), min(left + 1, columns - 1)
            down, across = np.float32(at_y - top), np.float32(at_x - left)
            for n in range(count):
                above = images[n, top, left] * (_ONE - across) + images[n, top, right] * across
                below = (
                    images[n, bottom, left] * (_ONE - across) + images[n, bottom, right] * across
                )
                out[n, y, x] = above + down * (below - above)
    return out


@kernel
def _cubic_taps(t: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Keys' kernel with a = -2/3, which is flatter in frequency than his usual -1/2."""
    s, a = _ONE - t, np.float32(-2 / 3)
    first, last = a * t * s * s, a * s * t * t
    # The inner two follow from reproducing constants and slopes exactly.
    third = t + first - last - last
    return first, _ONE - first - third - last, third, last


@kernel
def cubic(images: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """As `linear`, without its blur."""
    count, rows, columns = images.shape
    out = np.empty((count, rows, columns), np.float32)
    for y in range(rows):
        for x in range(columns):
            at_y = min(max(y + shifts[0, y, x], 0.0), rows - 1.0)
            at_x = min(max(x + shifts[1, y, x], 0.0), columns - 1.0)
            top, left = int(at_y), int(at_x)
            down = _cubic_taps(np.float32(at_y - top))
            a, b, c, d = _cubic_taps(np.float32(at_x - left))
            before, after = max(left - 1, 0), min(left + 1, columns - 1)
            beyond = min(left + 2, columns - 1)
            for n in range(count):
                total = np.float32(0)
                for tap in range(4):
                    row = min(max(top + tap - 1, 0), rows - 1)
                    total += down[tap] * (
                        a * images[n, row, before]
                        + b * images[n, row, left]
                        + c * images[n, row, after]
                        + d * images[n, row, beyond]
                    )
                out[n, y, x] = total
    return out


def inside(shifts: np.ndarray) -> np.ndarray:
    """Where `shifts` lead to a place within the image."""
    rows, columns = shifts.shape[1:]
    y = shifts[0] + (np.arange(rows, dtype=np.float32)[:, None] - (rows - 1) / 2)
    x = shifts[1] + (np.arange(columns, dtype=np.float32) - (columns - 1) / 2)
    return (abs(y) < rows / 2) & (abs(x) < columns / 2)
