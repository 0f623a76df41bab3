"""Colour mosaics, in which each pixel of a square cell lies behind a filter of its own."""

import math
from collections.abc import Sequence

import numpy as np

from skellamctl.model.image import Window

PERIODS = (2, 4, 6)  # Bayer's, quad Bayer's and X-Trans's.
_CYCLE = math.lcm(*PERIODS)
_SIDE = 8 * _CYCLE
_BESIDE = np.array([-5, -4, -3, 3, 4, 5])  # Frequencies clear of a peak under Hann's window.
# A peak's power over that beside it. Noise gives the first once in ten thousand times; the second
# is that of a pattern a tenth as strong as the noise, in _SIDE x _SIDE pixels.
_PEAK = 50.0
_CENTRED = 0.25  # Of a peak's power: its two sides differ so much if it is a sixth of a bin off.


def sites(period: int) -> tuple[Window, ...]:
    """The parts of a plane in which neighbours see the same colour. Period 0 is no mosaic."""
    steps = [slice(first, None, period) for first in range(period)]
    return tuple((y, x) for y in steps for x in steps) or ((),)


def pattern_from(pattern: str, top: int, left: int) -> str:
    """The colours of the cell that begins there."""
    cell = np.array([*pattern]).reshape(math.isqrt(len(pattern)), -1)
    return "".join(np.roll(cell, (-top, -left), (0, 1)).ravel())


def find_period(patches: Sequence[np.ndarray]) -> int:
    """That of the mosaic which these planes show, or 0.

    A filter array repeats exactly with the pixels, both down and across. So it makes sharp peaks
    at its harmonics, where stripes and edges make ridges, and a lattice's peaks lie a little off.
    """
    contrasts, leans = [], []
    for patch in patches:
        rows, columns = (min(extent // _CYCLE * _CYCLE, _SIDE) for extent in patch.shape)
        part = patch[:rows, :columns].astype(float)
        if min(rows, columns) < 2 * _CYCLE or (missing := np.isnan(part)).mean() > 0.1:
            continue
        part -= part[~missing].mean()
        part[missing] = 0
        part *= np.outer(*map(np.hanning, part.shape))
        spectrum = np.fft.fft2(part / (abs(part).max() or 1))
        power = np.square(spectrum.real) + np.square(spectrum.imag)
        y, x = (np.arange(_CYCLE) * extent // _CYCLE for extent in part.shape)
        above = power[(y[:, None] + _BESIDE) % rows][..., x].mean(1)
        beside = power[y][:, (x[:, None] + _BESIDE) % columns].mean(2)
        contrasts.append(power[np.ix_(y, x)] / (np.maximum(above, beside) + 1e-6))
        sides = power[y + 1] - power[y - 1], power[:, x + 1] - power[:, x - 1]
        leans.append(np.array([sides[0][:, x], sides[1][y]]) / (power[np.ix_(y, x)] + 1e-6))
    if not contrasts:
        return 0
    contrast = np.median(contrasts, 0)
    contrast[0, 0] = 0
    down, across = np.nonzero(contrast > _PEAK)
    period = _CYCLE // math.gcd(_CYCLE, *down, *across)
    if period not in PERIODS or not (down.any() and across.any()):
        return 0
    lean = abs(np.median(leans, 0)).max(0)[down, across]
    return period if np.average(lean, weights=contrast[down, across]) < _CENTRED else 0
