"""Small movies and volumes whose truth is known, in photons. Tests use them too."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage


def tissue(side: int, seed: int = 0) -> np.ndarray:
    """Membranes and granules, with a mean of 2."""
    rng = np.random.default_rng(seed)
    wide, fine = (ndimage.gaussian_filter(rng.normal(size=(side, side)), s) for s in (4, 1.5))
    picture = np.exp(-8 * (wide / wide.std()) ** 2) + np.maximum(fine / fine.std() - 1, 0)
    picture = 0.1 + ndimage.gaussian_filter(picture, 0.9)
    return 2 * picture / picture.mean()


def moving(shifts: np.ndarray, side: int) -> np.ndarray:
    """Each frame shows the tissue `shifts` away: (frames, 2), or (frames, 2, side, side)."""
    spline, grid = ndimage.spline_filter(tissue(2 * side)), np.indices((side, side)) + side / 2
    fields = shifts if shifts.ndim == 4 else shifts[..., None, None]
    frames = [
        ndimage.map_coordinates(spline, grid + f, prefilter=False, mode="mirror") for f in fields
    ]
    return np.maximum(frames, 0)


def still(frames: int = 27, side: int = 96) -> np.ndarray:
    return moving(np.zeros((frames, 2)), side)


def drifting(frames: int = 27, side: int = 96) -> np.ndarray:
    return moving(np.outer(np.arange(frames) - frames / 2, (0.8, 0.45)), side)


def shaking(frames: int = 27, side: int = 96) -> np.ndarray:
    return moving(np.random.default_rng(1).normal(0, 3, (frames, 2)), side)


def deforming(frames: int = 27, side: int = 96) -> np.ndarray:
    y, x = np.indices((side, side))
    flow = 0.7 * np.array([np.sin(x / 28 + y / 50), np.cos(y / 25 - 1)])
    return moving(np.multiply.outer(np.arange(frames) - frames / 2, flow), side)


def vesicles(frames: int = 27, side: int = 96) -> np.ndarray:
    rng, (y, x), count = np.random.default_rng(2), np.indices((side, side)), side**2 // 650
    steps = rng.normal(0, 1.1, (count, 2)) + rng.normal(0, 0.5, (frames, count, 2))
    places = (rng.uniform(0, side, (count, 2)) + steps.cumsum(0)) % side
    spots = [sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / 5) for a, b in now) for now in places]
    return 1.5 + 10 * np.array(spots)


def firing(frames: int = 120, side: int = 48) -> np.ndarray:
    """Cells that about double their brightness at once, and fade over 7 frames."""
    rng, (y, x), times = np.random.default_rng(3), np.indices((side, side)), np.arange(frames)
    movie = np.full((frames, side, side), 0.35)
    for a, b in rng.uniform(6, side - 6, (side**2 // 320, 2)):
        ages = times - rng.integers(frames, size=(frames // 40, 1))
        trace = 1 + ((ages >= 0) * np.exp(-abs(ages) / 7)).sum(0)
        movie += np.multiply.outer(trace, 0.4 - 0.4 * np.tanh(np.hypot(y - a, 1.2 * (x - b)) - 4.5))
    return movie


def tubes(planes: int = 32, side: int = 64) -> np.ndarray:
    rng = np.random.default_rng(4)
    a, b = (ndimage.gaussian_filter(rng.normal(size=(planes, side, side)), 6) for _ in range(2))
    lines = np.exp(-((a / a.std()) ** 2 + (b / b.std()) ** 2) / 0.03)
    lines = ndimage.gaussian_filter(lines, (1.4, 1, 1))
    return 0.3 + 0.7 * lines / lines.mean()


MOVIES: tuple[Callable[[], np.ndarray], ...] = (
    still,
    drifting,
    shaking,
    deforming,
    vesicles,
    firing,
)
