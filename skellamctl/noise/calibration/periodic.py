"""Measures the noise under a lattice or a grating, which fills every block.

Such a scene is a few sharp peaks in the spectrum, and noise has none.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from skellamctl.core.haar import local_mean
from skellamctl.noise.calibration.blocks import Blocks, cut_blocks
from skellamctl.noise.calibration.points import NoisePoints, grouped

_LEAST_SIDE, _SIDE, _MOST_PIECES = 32, 128, 6
_CELL = 8  # Frequencies a side, whose median is the level round a peak.
_PEAK = 20.0  # Times that level: noise gets there at one frequency in a million.
_FINE = 0.2  # Cycles a pixel, above which a peak disturbs the blocks.
_NOTABLE = 0.1  # Of the other power there.
_TAPER = 5.0  # Kaiser's: it confines a peak, and is still 0.3 an eighth of the way in.
# A pixel less its 3x3 triangular mean has this much of the noise's variance, and this of its own.
_PASSED, _OWN = 41 / 64, 36 / 64
_LEAST_GROUP = 400


def _pieces(patches: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    for patch in patches:
        if patch.ndim != 2 or min(patch.shape) < _LEAST_SIDE:
            continue
        height, width = (min(extent // _CELL * _CELL, _SIDE) for extent in patch.shape)
        for top in range(0, len(patch) - height + 1, height):
            for left in range(0, patch.shape[1] - width + 1, width):
                piece = patch[top : top + height, left : left + width]
                if np.isnan(piece).mean() < 0.5:
                    yield piece


def _split(piece: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """What the peaks hold; the share of frequencies that they leave; whether they matter."""
    height, width = piece.shape
    window = np.outer(np.kaiser(height, _TAPER), np.kaiser(width, _TAPER))
    spectrum = np.fft.fft2(np.nan_to_num(piece - np.nanmean(piece, dtype=float)) * window)
    power = np.square(abs(spectrum))
    cells = power.reshape(-1, _CELL, width // _CELL, _CELL)
    peaks = (cells > _PEAK * np.median(cells, axis=(1, 3), keepdims=True)).reshape(piece.shape)
    for axis in (0, 1):
        peaks = peaks | np.roll(peaks, 1, axis) | np.roll(peaks, -1, axis)
    fine = np.hypot(np.fft.fftfreq(height)[:, None], np.fft.fftfreq(width)) > _FINE
    notable = power[fine & peaks].sum() > _NOTABLE * power[fine & ~peaks].sum()
    return np.fft.ifft2(spectrum * peaks).real / window, 1 - peaks[fine].mean(), bool(notable)


def measure_under_peaks(patches: Sequence[np.ndarray]) -> tuple[NoisePoints, Blocks] | None:
    """The noise if it is white, and blocks without the peaks. None unless most is periodic."""
    pieces = list(_pieces(patches))
    pieces = pieces[:: max(-(-len(pieces) // _MOST_PIECES), 1)]
    rows, rests = [], []
    for piece in pieces:
        periodic, left, notable = _split(piece)
        if not notable:
            continue
        rest = piece - periodic
        scene = periodic + local_mean(rest, 2)
        # The brightness is weighed as the residual weighs the pixels' variances.
        brightness = scene + (1 - _OWN / _PASSED) * (local_mean(scene, 1) - scene) * 4 / 3
        squares = np.square(rest - local_mean(rest, 1)) / _PASSED / left
        inner = tuple(slice(extent // 8, -(extent // 8)) for extent in piece.shape)
        rests.append(rest[inner])
        rows.append(np.array([brightness[inner].ravel(), squares[inner].ravel()]))
    if not rows or 2 * len(rows) < len(pieces):
        return None
    pairs = np.hstack(rows)
    mean, variance = pairs[:, ~np.isnan(pairs).any(0)]
    points = grouped(mean, mean, variance, 0.5, _LEAST_GROUP)
    return (points, cut_blocks(rests)) if len(points.mean) else None
