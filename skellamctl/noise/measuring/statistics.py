"""What the measuring network sees of a patch. All are ratios, so no gain or offset can matter."""

from functools import cache
from typing import NamedTuple

import numpy as np

from skellamctl.core.correlation import BANDS, SHARES, band_shares
from skellamctl.core.cosines import block_cosines

CELL = 8  # Pixels to the side of a cell, for each of which the network gives a variance.
PIXEL_FEATURES, CELL_FEATURES, PATCH_FEATURES = 3, 38, 2 * BANDS**2 + 2
_FLOOR = 0.05  # Of the typical cell's power, added to all: an empty cell then has a logarithm.
_DARKEST = 0.005  # The quantile that stands for black, which a few dead pixels do not move.
_GROUPS = np.eye(5, dtype=np.float32)[[0, 1, 2, 2, 3, 3, 4, 4]]  # Of a cell's cosines, by axis.
_GROUPS /= _GROUPS.sum(0)


class Statistics(NamedTuple):
    """Of N patches. The first three are the network's inputs; the rest give them units again."""

    pixels: np.ndarray  # (N, PIXEL_FEATURES, rows, columns)
    cells: np.ndarray  # (N, CELL_FEATURES, rows / CELL, columns / CELL)
    patch: np.ndarray  # (N, PATCH_FEATURES)
    mean: np.ndarray  # Of each cell's values.
    power: np.ndarray  # Of each cell's finest detail, plus a little.
    third: np.ndarray  # Each cell's third central moment.
    present: np.ndarray  # The share of each cell's pixels that have a value.
    typical: np.ndarray  # (N, 1, 1): the geometric mean of the powers; 0 for a constant patch.
    floor: np.ndarray  # (N, 1, 1): what is added to a variance, so that zero has a logarithm.


def cell_means(images: np.ndarray) -> np.ndarray:
    count, rows, columns = images.shape
    bands = images.reshape(count, rows // CELL, CELL, columns).sum(2)
    return (bands.reshape(-1, CELL) @ np.full(CELL, CELL**-2, bands.dtype)).reshape(
        count, rows // CELL, -1
    )


def _smoothed(images: np.ndarray, step: int = 1) -> np.ndarray:
    """By the taps 1, 2, 1, `step` pixels apart, along both axes."""
    padded = np.concatenate([images[:, step - 1 :: -1], images, images[:, : -step - 1 : -1]], 1)
    rows = padded[:, : -2 * step] + 2 * padded[:, step:-step] + padded[:, 2 * step :]
    rows = np.concatenate([rows[..., step - 1 :: -1], rows, rows[..., : -step - 1 : -1]], 2)
    return (rows[..., : -2 * step] + 2 * rows[..., step:-step] + rows[..., 2 * step :]) / 16


def _per_pixel(cells: np.ndarray) -> np.ndarray:
    return cells.repeat(CELL, 1).repeat(CELL, 2)


def _compressed(ratio: np.ndarray) -> np.ndarray:
    """Linear near 0, a root further out, and bounded."""
    return np.clip(ratio / np.sqrt(np.sqrt(1 + np.square(ratio) / 4)), -10, 10)


def _cosine_powers(images: np.ndarray) -> np.ndarray:
    """Each cell's power in 5 x 5 groups of frequencies, less its mean's: (N, 24, ...)."""
    count, rows, columns = images.shape
    basis = block_cosines(CELL, 1)
    across = (images.reshape(-1, CELL) @ basis.T).reshape(-1, CELL, columns)
    powers = (_GROUPS.T @ np.square(basis @ across)).reshape(-1, CELL) @ _GROUPS
    powers = powers.reshape(count, rows // CELL, 5, columns // CELL, 5).transpose(0, 2, 4, 1, 3)
    return powers.reshape(count, 25, rows // CELL, -1)[:, 1:]


@cache
def _spectral_plan(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A window of unit energy, and the weights that average frequencies within each band."""
    window = np.outer(np.hanning(rows + 2)[1:-1], np.hanning(columns + 2)[1:-1]) ** 0.5
    down, across = band_shares(rows), band_shares(columns)[:, : columns // 2 + 1]
    parts = window / np.linalg.norm(window), *(b / b.sum(1, keepdims=True) for b in (down, across))
    return tuple(part.astype(np.float32) for part in parts)  # type: ignore[return-value]


def _band_powers(images: np.ndarray) -> np.ndarray:
    """The logarithm of each band's mean power; and its mean logarithm, which ignores a lattice."""
    window, down, across = _spectral_plan(*images.shape[1:])
    spectrum = np.fft.rfft2(images * window)
    power = np.square(spectrum.real) + np.square(spectrum.imag) + np.float32(1e-3)
    bands = np.log(down @ power @ across.T), down @ np.log(power) @ across.T + np.euler_gamma
    return np.concatenate([band.reshape(len(images), -1) for band in bands], 1)


def describe(values: np.ndarray, step: float, change: np.ndarray | None = None) -> Statistics:
    """Of patches (N, rows, columns) that hold whole cells, with NaN where missing.

    `step` is that between possible values, or 0. If `values` is the mean of two frames, `change`
    is their difference over root 2: it has the noise of one, and none of a still scene.
    """
    known = ~np.isnan(values)
    flat = np.where(known, values, np.inf).reshape(len(values), -1)
    black = np.sort(flat[:, ::3])[range(len(flat)), (_DARKEST / 3 * known.sum((1, 2))).astype(int)]
    black = np.nan_to_num(black, posinf=0)[:, None, None]
    values = np.where(known, values - black, 0)
    unit = abs(values).mean((1, 2), keepdims=True, dtype=float)
    unit[unit == 0] = 1
    values, weight = (values / unit).astype(np.float32), known.astype(np.float32)
    detail = values if change is None else np.where(known, change / unit, 0).astype(np.float32)

    smooth = _smoothed(detail)
    if not known.all():
        smooth /= _smoothed(weight) + 1e-9
        detail = np.where(known, detail, smooth)
    present, fine = cell_means(weight), detail - smooth
    mean, power = (cell_means(each) / np.maximum(present, 1e-9) for each in (values, fine * fine))
    noisy = power > 1e-13 * (np.square(mean) + 1e-6)  # Any less is rounding.
    logarithms = np.log(power, out=np.zeros_like(power), where=noisy).sum((1, 2), keepdims=True)
    typical = np.exp(logarithms / np.maximum(noisy.sum((1, 2), keepdims=True), 1), dtype=np.float32)
    power += _FLOOR * typical
    size = np.sqrt(power)

    scale = weight / _per_pixel(size)
    coarse = _per_pixel(_smoothed(_smoothed(cell_means(detail * weight))))
    coarse /= _per_pixel(_smoothed(_smoothed(present))) + 1e-9
    fine, middle = fine * scale, (smooth - _smoothed(smooth, 2)) * scale
    rise = (mean - _smoothed(mean * present) / (_smoothed(present) + 1e-9)) / size
    within = (detail - _per_pixel(cell_means(detail * weight) / (present + 1e-9))) * scale
    squares, fine_squares = np.square(within), np.square(fine)
    spread, cubes = cell_means(squares) + 0.01, cell_means(squares * within)
    features = [
        np.log(power / typical) / 2,
        np.log(np.maximum(mean, 0) / size + 0.02) / 2,
        np.arcsinh((mean - np.median(mean, (1, 2), keepdims=True)) / np.sqrt(typical)) / 2,
        np.log(step / unit / size + 0.005).clip(max=4) / 2,
        np.arcsinh(4 * rise) / 2,
        np.log(np.square(rise) + 0.003) / 3,
        np.log(spread) / 2,
        np.arcsinh(cubes / spread**1.5),
        np.log(cell_means(squares * squares) / spread**2 + 1) - 1.4,
        np.arcsinh(cell_means(fine_squares * fine)),
        np.log(cell_means(fine_squares * fine_squares) + 1) - 1.4,
        np.log(cell_means(np.square(middle)) + 0.003) / 2 + 1,
        3 * (present - 1),
        1.0 * noisy - 1,
    ]
    cosines = np.log(_cosine_powers(within) + 0.003) / 2
    facts = np.tile([change is not None, np.log(present[0].size / 256) / 2], (len(values), 1))
    bands = _band_powers(_compressed((detail - coarse) * scale / 8) * 8) / 2
    # A lattice's power is all in a few frequencies, and a floor by that would hide its noise.
    broad = np.exp(2 * bands[:, BANDS**2 :]) @ SHARES.ravel()
    typical = typical * unit**2 * noisy.any((1, 2), keepdims=True)
    return Statistics(
        np.stack([_compressed(fine), _compressed(2 * middle), weight - 1], 1),
        np.concatenate([np.stack(features, 1), cosines], 1, dtype=np.float32),
        np.concatenate([bands, facts], 1, dtype=np.float32),
        mean * unit + black,
        power * unit**2,
        cubes * (size * unit) ** 3 / np.maximum(present, 1e-9),
        present,
        typical,
        _FLOOR * typical * np.minimum(broad, 1)[:, None, None],
    )
