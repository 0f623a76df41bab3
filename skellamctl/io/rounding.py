"""Rounds an image to whole numbers without losing its counts."""

import numpy as np


def _quads(values: np.ndarray) -> np.ndarray:
    """Planes as (..., rows, columns, 4): their 2 x 2 blocks, made up with zeros."""
    *lead, rows, columns = values.shape
    even = np.pad(values, [(0, 0)] * len(lead) + [(0, rows % 2), (0, columns % 2)])
    blocks = even.reshape(*lead, even.shape[-2] // 2, 2, even.shape[-1] // 2, 2).swapaxes(-3, -2)
    return blocks.reshape(*blocks.shape[:-2], 4)


def _apportioned(values: np.ndarray) -> np.ndarray:
    rows, columns = values.shape[-2:]
    if rows == columns == 1:
        return np.rint(values)
    quads = _quads(values)
    whole = np.floor(quads)
    spare = _apportioned(quads.sum(-1)) - whole.sum(-1)
    whole += np.argsort(np.argsort(whole - quads, kind="stable")) < spare[..., None]
    blocks = whole.reshape(*whole.shape[:-1], 2, 2).swapaxes(-3, -2)
    return blocks.reshape(*values.shape[:-2], 2 * quads.shape[-3], -1)[..., :rows, :columns]


def keeping_totals(values: np.ndarray) -> np.ndarray:
    """Each value of (..., Y, X) rounded up or down, so that sums over regions hold. NaN stays.

    Plain rounding would turn a background of 0.3 counts into none. Here a plane's total is
    rounded, and shared among its quarters by largest remainder, and so on down to the pixels.
    So the sum of every aligned square of 2ⁿ pixels a side is within 1 of the true one.
    """
    whole = np.floor(values, dtype=float)
    return whole + _apportioned(np.nan_to_num(values - whole))
