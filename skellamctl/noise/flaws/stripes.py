"""Offsets of whole rows or columns, which a detector's readout adds.

Cut a plane into upright bands, and average each row within each. A stripe is the same in every
band, and has as much power at every frequency down the plane. The scene differs from band to
band, and its power lies at low frequencies. A Wiener filter parts the two.
"""

import numpy as np

from skellamctl.core.haar import local_mean

MOST_BANDS = 32
_FEWEST_ROWS, _FEWEST_BANDS = 16, 4
_SMOOTHING = 4  # Levels: a power is averaged over 15 frequencies each way.
_MEDIAN_OF_SQUARES = 0.455  # Of a standard normal variate.
_EDGE = 4.0  # Deviations of the steps from row to row.
_CHANCE = 8.0  # Over the root of the rows: how far chance lifts that median, at worst.


def _smoothed(power: np.ndarray) -> np.ndarray:
    return local_mean(np.ascontiguousarray(power, np.float32), _SMOOTHING)


def strength(bands: np.ndarray) -> float:
    """The variance of rows' offsets, from means of shape (rows, bands); 0 if it may be chance."""
    steps = np.diff(bands, 2, axis=0) / np.sqrt(6)  # Blind to slopes, and to most of the scene.
    steps = steps[np.count_nonzero(steps == steps, axis=1) >= _FEWEST_BANDS]
    if len(steps) < _FEWEST_ROWS - 2:
        return 0.0
    # Only what the left and the right of the plane have in common counts.
    ordered = np.take_along_axis(steps, np.argsort(np.isnan(steps), axis=1, kind="stable"), 1)
    left = np.arange(steps.shape[1]) < np.count_nonzero(steps == steps, axis=1)[:, None] // 2
    first, second = (np.nanmean(np.where(side, ordered, np.nan), axis=1) for side in (left, ~left))
    common, chance = (np.median(np.square(first + sign * second)) / 4 for sign in (1, -1))
    if common <= chance * (1 + _CHANCE / np.sqrt(len(steps))):
        return 0.0
    return float(common - chance) / _MEDIAN_OF_SQUARES


def _without_edges(bands: np.ndarray) -> np.ndarray:
    """Of shape (bands, rows). An edge has power at every frequency, as stripes have."""
    steps = np.diff(bands)
    ordinary = np.square(steps) <= _EDGE**2 * np.median(steps**2, 1)[:, None] / _MEDIAN_OF_SQUARES
    common = (steps * ordinary).sum(0) / np.maximum(ordinary.sum(0), 1)
    return np.pad(np.cumsum(np.where(ordinary, steps, common), 1), [(0, 0), (1, 0)])


def row_offsets(bands: np.ndarray) -> np.ndarray:
    """Each row's offset, from means of shape (rows, bands) with NaN where missing."""
    from scipy.fft import dct, idct  # Slow to load, and seldom needed.

    if not (variance := strength(bands)):
        return np.zeros(len(bands))
    rows, columns = np.arange(len(bands)), []
    for band in bands.T:
        if (known := band == band).sum() > len(band) / 2:
            columns.append(np.interp(rows, rows[known], band[known]))
    if len(columns) < _FEWEST_BANDS:
        return np.zeros(len(bands))
    spectra = dct(_without_edges(np.array(columns)), norm="ortho") / np.sqrt(variance)
    spectra[:, 0] = 0  # The plane's level is no stripe.
    own = spectra - np.median(spectra, axis=0)
    # Dark, plain bands tell the most.
    weights = 1 / (np.array([_smoothed(band**2) for band in own]) + 1e-2)
    common = (weights * spectra).sum(0) / weights.sum(0)
    # The scene is alike in neighbouring bands, so they count as fewer.
    scaled = (spectra - common) * np.sqrt(weights)
    alike = _smoothed((scaled[1:] * scaled[:-1]).mean(0)) / (_smoothed((scaled**2).mean(0)) + 1e-9)
    alike = np.clip(alike, 0, 0.9)
    error = (1 + alike) / (1 - alike) / weights.sum(0)
    # Power beyond twice the stripes' own is the scene's, even if it spans the plane.
    error = np.maximum(error, _smoothed(common**2) - 2)
    return idct(common / (1 + error), norm="ortho") * np.sqrt(variance)
