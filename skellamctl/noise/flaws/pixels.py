"""How one pixel differs from the next: in offset, in read noise and in gain.

A few frames measure each pixel roughly. So a pixel keeps its own figure only as far as pixels
truly differ, unless it stands out beyond all chance.
"""

import math

import numpy as np

from skellamctl.core.haar import local_mean
from skellamctl.noise.model import NoiseModel

FEWEST_FRAMES = 4
FEWEST_MOVIE_FRAMES = 8
_CERTAIN = 5.0  # Standard errors: chance gives that to one pixel in a million.
_LIKELY = 3.0  # To one in seven hundred. Taking a sound pixel for noisy costs little.
_LEAST_SHARE = 0.1  # Of a measurement's scatter that must be real, for a map to be worth having.
_UNEVEN_LIGHT = 2.5  # Brightest over darkest, beyond vignetting: a scene, and no flat.
_SCENE = 0.2  # Correlation of neighbours' departures, from which they are a scene's.
_DEAD = 0.5  # A response this far from its neighbours' cannot be corrected.
_HOPELESS = 10.0  # Times the usual read noise.
_ONE_SIDED = 2.0  # How much more of a pixel's variance may lie above its median than below.
_LOWEST_OF_EIGHT = 1.42  # Standard deviations below their mean.
_NEIGHBOURS = (-1, 1, 0, 0), (0, 0, -1, 1)
_TOGETHER = 0.8  # A correlation of their changes that chance seldom gives, even in eight frames.


def _shrunk(departure: np.ndarray, error: np.ndarray, standing: np.ndarray) -> np.ndarray:
    """`departure` has the variance `error` by chance. Those `standing` out stay as they are."""
    ordinary = ~standing & (departure == departure)
    if not ordinary.any():
        return np.nan_to_num(departure)
    chance = float(np.broadcast_to(error, departure.shape)[ordinary].mean())
    real = float(np.square(departure[ordinary]).mean()) - chance
    if real <= chance * (_LEAST_SHARE + _CERTAIN * math.sqrt(2 / ordinary.sum())):
        return np.where(standing, departure, 0)
    return np.nan_to_num(np.where(standing, departure, departure * real / (real + error)))


def _chance_ratio(freedom: float, errors: float) -> float:
    """What chance makes of a variance, so many standard errors up (Wilson and Hilferty)."""
    return (1 - 2 / (9 * freedom) + errors * math.sqrt(2 / (9 * freedom))) ** 3


def dark_maps(
    mean: np.ndarray, variance: np.ndarray, frames: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From each pixel's mean and variance in the dark: its offset, read noise, and if it is bad."""
    typical = float(np.nanmedian(variance)) / _chance_ratio(frames - 1, 0)
    noisy = variance > typical * _chance_ratio(frames - 1, _CERTAIN)
    usual = float(np.nanmean(variance[~noisy]))
    read = usual + _shrunk(variance - usual, np.array(2 * usual**2 / (frames - 1)), noisy)
    level = float(np.nanmedian(mean))
    hot = abs(mean - level) > _CERTAIN * np.sqrt(read / frames)
    level = float(np.nanmean(mean[~hot])) if not hot.all() else level
    offset = level + _shrunk(mean - level, read / frames, hot)
    return offset, np.sqrt(read), (read > _HOPELESS**2 * max(usual, 1 / 12)) | (mean != mean)


def response_map(photons: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each pixel's gain over its neighbours', and if it is bad, from a mean of flats.

    None if the light is not even enough to tell pixels from the scene.
    """
    darkest, level, brightest = np.nanquantile(photons, (0.05, 0.5, 0.95))
    if not 0 < brightest < _UNEVEN_LIGHT * darkest:
        return None
    light = local_mean(np.nan_to_num(photons, nan=level), 3)
    dead = ~(abs(photons / light - 1) < _DEAD)
    light = local_mean(np.where(dead, light, photons), 3)
    departure = np.where(dead, 0, photons / light - 1)
    # A sensor's columns or rows may differ as wholes, but a scene is smooth along both.
    transposed = (np.moveaxis(departure, axis, 0) for axis in range(departure.ndim))
    if min((d[1:] * d[:-1]).mean() for d in transposed) > _SCENE * np.square(departure).mean():
        return None
    error = np.nan_to_num(variance) / light**2
    return 1 + _shrunk(departure, error, abs(departure) > _CERTAIN * np.sqrt(error)), dead


def _neighbours(planes: np.ndarray, places: tuple[np.ndarray, ...]) -> np.ndarray:
    """The eight round each place, as (8, ..., places)."""
    padded = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(1, 1)] * 2, "reflect")
    steps = (step for step in np.ndindex(3, 3) if step != (1, 1))
    return np.array([padded[..., places[0] + y, places[1] + x] for y, x in steps])


def _moves_with_neighbours(frames: np.ndarray, places: tuple[np.ndarray, ...]) -> np.ndarray:
    rows, columns = (
        np.clip(place + np.array(steps)[:, None], 0, extent - 1)
        for place, steps, extent in zip(places, _NEIGHBOURS, frames.shape[1:], strict=True)
    )
    apart = (rows != places[0]) | (columns != places[1])
    series = frames[:, places[0], places[1]], np.nansum(frames[:, rows, columns] * apart, 1)
    own, others = (np.diff(each.astype(float), axis=0) for each in series)
    norms = np.sqrt(np.square(own).sum(0) * np.square(others).sum(0))
    return (own * others).sum(0) > _TOGETHER * norms


def excess_variance(frames: np.ndarray, detector: NoiseModel) -> np.ndarray:
    """What each pixel of a movie has beyond the detector's noise; 0 for most.

    Motion and flashes also change a pixel, but its neighbours with it, and flashes only upwards.
    """
    freedom = 2 * (len(frames) - 1) / 3  # Successive differences share frames.
    variance = np.nan_to_num(np.square(np.diff(frames, axis=0)).mean(0) / 2)
    line = np.maximum(np.nan_to_num(detector.variance(frames.mean(0))), detector.gain**2)
    limit = _chance_ratio(freedom, _LIKELY)
    places = np.nonzero(variance > limit * line)
    around = np.sort(_neighbours(variance, places), 0)
    usual = np.maximum(line[places], around[4])
    series = frames[:, places[0], places[1]]
    level = np.median(series, axis=0)
    # A passing star leaves a track of restless pixels, but takes none below all its neighbours.
    on_track = around[-1] > limit * line[places]
    floor = np.fmin.reduce(_neighbours(frames, places)) + _LOWEST_OF_EIGHT * np.sqrt(line[places])
    level = np.where(on_track, np.fmin(floor, level), level)
    below = 2 * np.square(np.minimum(series - level, 0)).mean(0)
    own = np.minimum(variance[places], (1 + _ONE_SIDED) * below)
    excess = np.zeros(variance.shape, np.float32)
    # A pixel is weighed by the inverse of this, which the factor makes unbiased.
    likely = variance[places] * freedom / (freedom - 2)
    noisy = (own > limit * usual) & ~_moves_with_neighbours(frames, places)
    excess[places] = np.where(noisy, likely - line[places], 0)
    return excess
