"""Small shifts of an image, by least squares on its slopes.

Its arrays are small, so the steps are kernels: between NumPy's calls, threads wait for each other.
"""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import ndimage

from skellamctl.methods.time.photons import TINY, Photons
from skellamctl.runtime.jit import inlined, kernel
from skellamctl.runtime.threads import parallel_map

CELL = 4  # Pixels to a side.
DIM = np.float32(0.05)  # Photons added to a variance, lest the black count for everything.
_WINDOWS = (5.0, 2.3, 0.9)  # In cells, after the whole plane: for tissue, cells and particles.
_NEAR = 0.15  # Pixels, on average: after a rigid step this small, smaller windows may be heard.
_MODEL_ERROR = 0.2  # Share by which the noise may exceed its model without passing for motion.
_SURE = 4.0  # Standard deviations.


def cells_of(shape: tuple[int, ...]) -> list[int]:
    return [-(-extent // CELL) for extent in shape[-2:]]


def _by_cell(layers: np.ndarray) -> np.ndarray:
    return layers.reshape(len(layers), -1)


@kernel
def _add_moments(
    guide: np.ndarray, residual: np.ndarray, weight: np.ndarray, out: np.ndarray
) -> None:
    """Per cell, the normal equations for `residual` as a shift and a brightening of `guide`."""
    count, rows, columns = guide.shape
    for n in range(count):
        for y in range(1, rows - 1):
            for x in range(1, columns - 1):
                down = np.float32(0.5) * (guide[n, y + 1, x] - guide[n, y - 1, x])
                across = np.float32(0.5) * (guide[n, y, x + 1] - guide[n, y, x - 1])
                level, w, r = guide[n, y, x], weight[n, y, x], residual[n, y, x]
                row, column = y // CELL, x // CELL
                out[0, row, column] += w * down * down
                out[1, row, column] += w * down * across
                out[2, row, column] += w * across * across
                out[3, row, column] += w * down * level
                out[4, row, column] += w * across * level
                out[5, row, column] += w * level * level
                out[6, row, column] += w * down * r
                out[7, row, column] += w * across * r
                out[8, row, column] += w * level * r


def moments(guide: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """`weight` is one over the variance of `residual`."""
    out = np.zeros((9, *cells_of(guide.shape)), np.float32)
    _add_moments(guide, residual, weight, out)
    return out


@inlined
def _precision(exposure: Any, pedestal: Any, rate: Any, spread: Any) -> Any:
    variance = exposure * np.maximum(rate, np.float32(0)) + pedestal + DIM
    return exposure * exposure / (spread * variance)


def precision(photons: Photons, rate: np.ndarray, spread: float) -> np.ndarray:
    """One over the variance of ``light / exposure``, at the scales that show motion."""
    return _precision.py_func(photons.exposure, photons.pedestal, rate, np.float32(spread))


@kernel
def _compare(
    a: np.ndarray, b: np.ndarray, rate: np.ndarray, spread: float, out: np.ndarray
) -> None:
    for i in range(len(rate)):
        first = _precision(a[1, i], a[2, i], rate[i], spread)
        second = _precision(b[1, i], b[2, i], rate[i], spread)
        out[0, i] = a[0, i] / (a[1, i] + TINY) - b[0, i] / (b[1, i] + TINY)
        out[1, i] = first * second / (first + second + TINY)


def difference(a: Photons, b: Photons, rate: np.ndarray, spread: float) -> np.ndarray:
    """Of two images of about `rate`: their difference, and its `precision`."""
    out = np.empty((2, *rate.shape), np.float32)
    _compare(
        _by_cell(a.layers), _by_cell(b.layers), rate.ravel(), np.float32(spread), _by_cell(out)
    )
    return out


@lru_cache(maxsize=32)
def _window(cells: int, width: float) -> np.ndarray:
    """A Gaussian blur along a line, scaled so that the slopes' variance is the curvature."""
    unit = np.eye(cells, dtype=np.float32) * np.float32(2 * math.sqrt(math.pi) * width)
    return ndimage.gaussian_filter1d(unit, width, mode="constant", truncate=2.5)


@kernel
def _without_brightening(sums: np.ndarray, out: np.ndarray) -> None:
    for i in range(sums.shape[1]):
        yl, xl, level, lr = np.float64(sums[3, i]), np.float64(sums[4, i]), sums[5, i], sums[8, i]
        y, x = yl / (level + TINY), xl / (level + TINY)
        out[0, i], out[1, i] = sums[0, i] - y * yl, sums[1, i] - y * xl
        out[2, i] = sums[2, i] - x * xl
        out[3, i], out[4, i] = sums[6, i] - y * lr, sums[7, i] - x * lr


def _windowed(sums: np.ndarray, width: float | None) -> np.ndarray:
    """The equations for a shift alone, with the brightening taken out: a flash is no motion."""
    if width is None:
        local = sums.sum((1, 2), keepdims=True, dtype=float).astype(np.float32)
    else:
        local = _window(sums.shape[1], width) @ sums @ _window(sums.shape[2], width)
    out = np.empty((5, *local.shape[1:]), np.float32)
    _without_brightening(_by_cell(local), _by_cell(out))
    return out


def _motion_variance(systems: list[np.ndarray], cells: float) -> float:
    """The mean square of the shifts that all `systems` show beyond their noise."""
    pull = noise = response = 0.0
    for system in systems:
        rows = _by_cell(system).astype(float)
        yy, yx, xx, yr, xr = np.einsum("kn,kn->k", rows, rows)
        pull, noise, response = (
            pull + yr + xr,
            noise + rows[0:3:2].sum(),
            response + yy + 2 * yx + xx,
        )
    chance = (1 + _MODEL_ERROR) * noise + _SURE * math.sqrt(2 * response * cells)
    return float(max(pull - chance, 0) / (response or 1))


@inlined
def _bounded(shift: float) -> float:
    """Never NaN: kernels do not check an index."""
    return min(max(shift, -CELL), CELL) if shift == shift else 0.0


@kernel
def _step(system: np.ndarray, prior: float, sums: np.ndarray, total: np.ndarray) -> None:
    """Move what `system` shows from `sums` to `total`. It has one cell for all, or one for each."""
    stiffness, down, across = 1 / prior, 0.0, 0.0
    for i in range(total.shape[1]):
        if i < system.shape[1]:
            yy, xx = max(system[0, i], 0.0) + stiffness, max(system[2, i], 0.0) + stiffness
            yx, yr, xr = np.float64(system[1, i]), system[3, i], system[4, i]
            scale = 1 / max(yy * xx - yx * yx, stiffness * stiffness)
            down, across = (
                _bounded((xx * yr - yx * xr) * scale),
                _bounded((yy * xr - yx * yr) * scale),
            )
        total[0, i] += down
        total[1, i] += across
        sums[6, i] -= sums[0, i] * down + sums[1, i] * across
        sums[7, i] -= sums[1, i] * down + sums[2, i] * across
        sums[8, i] -= sums[3, i] * down + sums[4, i] * across


def are_far(steps: list[np.ndarray]) -> bool:
    return bool(np.mean([abs(step.mean((1, 2))).max() for step in steps]) > _NEAR)


def shifts_from(all_moments: list[np.ndarray], rigid_first: bool = False) -> list[np.ndarray]:
    """The posterior mean of each pair's shifts: the drift of all, then ever narrower windows.

    The prior at each width is measured on all pairs together. So a scene at rest gets no shift at
    all, and one that only drifts gets none of the noise of small windows. With `rigid_first`,
    a large shift of the whole scene is all that is found: the equations hold only for small ones,
    and their error would pass for deformation.
    """
    totals = [np.zeros((2, *sums.shape[1:]), np.float32) for sums in all_moments]

    def take(systems: list[np.ndarray], prior: float) -> None:
        for system, sums, total in zip(systems, all_moments, totals, strict=True) if prior else ():
            _step(_by_cell(system), prior, _by_cell(sums), _by_cell(total))

    drift = np.sum([_windowed(sums, None) for sums in all_moments], 0)
    take([drift] * len(totals), _motion_variance([drift], 1))
    for width in (None, *_WINDOWS):
        systems = parallel_map(partial(_windowed, width=width), all_moments)
        take(systems, _motion_variance(systems, 2 * math.pi * width**2 if width else 1))
        if rigid_first and not width and are_far(totals):
            break
    return totals
