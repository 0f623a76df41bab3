"""Keeps a bright source from disturbing the faint light beside it.

Whatever builds an estimate by adding and subtracting errs by a share of the brightest thing nearby.
That is nothing beside the source, and yet a moat or a halo in a sky 10^4 times fainter. There the
sky is taken from a plain weighted mean of its own photons, in which the source has no part.
"""

from dataclasses import replace

import numpy as np

from skellamctl.core.haar import local_mean, window_pixels
from skellamctl.methods.interface import Estimate, Patch
from skellamctl.methods.plane import counts
from skellamctl.methods.plane.counts import TINY, Counts
from skellamctl.runtime.tiling import Footprint
from skellamctl.runtime.workspace import Workspace

_WIDEST = 5  # Levels of the widest mean: 2,300 pixels, to know a sky of 0.1 photons to 7%.
_NEARBY, _APERTURE = 3, 2  # Levels of the means over a source's surroundings, and over the source.
MEAN_REACH = 2**_WIDEST
_TILE_PIXELS = 900**2
REACH = 3 * (MEAN_REACH - 1) + 3 * (2**_APERTURE - 1)
_CERTAIN = 25.0  # The squared z-score at which a narrower mean overrules half of a wider one.
_SOURCE = 4.0  # Times the dark's level, from which a pixel is left out of the sky.
_GLARE = 10.0  # Times the sky, from which light disturbs an estimate,
_GLARE_PHOTONS = 0.4  # given this many photons a pixel in excess of that, and the sky's noise.
_POINT = 5.0  # Times the mean nearby, from which light is a point or a line.
_BROAD_PHOTONS = 100.0  # A pixel, from which a broad source glares too.
_SPREAD = 6.0  # Brings the surroundings of even one pixel to full weight.
_EVEN = 0.1  # How far an even sky strays from its surroundings, as a share.
_LEEWAY, _AMPLE = 0.25, 5.0  # A share of the sky; the photons a pixel at which half of it is given.
_SHADE, _RIM = 0.2, 0.6  # A sky under this share of the mean nearby keeps that share of itself.
_HIGHEST_RIM = 0.57 * _SHADE * _RIM  # Of the mean: x * rising(1 / x) is under 0.57.
_MOST_OF_IMAGE = 0.97  # Sources that cover more than the rest are what the image is of.
_SPILL = 0.015  # The share of a source's light that an estimate may spill onto its neighbours.
_MANY_PHOTONS = 3.0  # A pixel, close to a source: 100 in all, which need no prior.


def rising(ratio: np.ndarray) -> np.ndarray:
    """From 0 to 1, steeply, as a non-negative `ratio` passes 1."""
    power = np.square(np.square(np.minimum(ratio, 1e4)))
    return power / (1 + power)


def weighted_mean(image: Counts, weight: np.ndarray | float = 1.0) -> np.ndarray:
    """The rate, as a mean over the widest surroundings that narrower ones do not contradict."""
    photons, exposure = image.values * weight, image.full_exposure * weight
    rate = None
    for levels in range(_WIDEST, 0, -1):
        exposed = local_mean(exposure, levels)
        own = np.maximum(local_mean(photons, levels), 0) / (exposed + TINY)
        if rate is not None:
            deviance = own * (np.log(own + TINY) - np.log(rate + TINY)) - own + rate
            score = 2 * window_pixels(levels) * exposed * deviance
            own = rate + (own - rate) * rising(
                score / (_CERTAIN * image.correlation.of_box(2**levels))
            )
        rate = own
    return np.asarray(rate)


def spare(image: Counts, found: Estimate, workspace: Workspace) -> np.ndarray:
    """The rate, with the sky beside bright sources restored, and their flux from the counts."""

    def tile(rate: np.ndarray, variance: np.ndarray, *seen: np.ndarray) -> np.ndarray:
        exposure = seen[1] if len(seen) > 1 else None
        return _spared(replace(image, values=seen[0], exposure=exposure), rate, variance)

    given = found.rate, found.variance, image.values, image.exposure
    arrays = [array for array in given if array is not None]
    reach = REACH + counts.REACH * (image.exposure is not None)
    return workspace.blockwise(tile, arrays, Footprint.uniform(2, reach), _TILE_PIXELS)


def _dark_level(image: Counts, rate: np.ndarray) -> np.ndarray:
    """That of the darkest parts nearby, though a source fill most of the surroundings."""
    logarithm = local_mean(np.log(rate + 0.01 / image.usual_exposure()), _APERTURE)
    return 1 / np.cbrt(local_mean(np.exp(-3 * logarithm), _WIDEST) + np.float32(1e-37))


def _glare(
    image: Counts, rate: np.ndarray, sky: np.ndarray, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The light that disturbs an estimate: all of it, and that of points and lines."""
    excess = rate - _GLARE * sky
    points = np.maximum(np.minimum(excess, rate - _POINT * mean), 0)
    return np.maximum(excess - _BROAD_PHOTONS / image.usual_exposure(), points), points


def _disturbed(image: Counts, sky: np.ndarray, glare: np.ndarray) -> np.ndarray:
    """From 0 to 1: how much better the sky's mean is than the estimate."""
    source = local_mean(image.expected(glare), _APERTURE)
    near = rising(source / (_GLARE_PHOTONS * (1 + image.expected(sky))))
    near = np.minimum(_SPREAD * local_mean(local_mean(near, _NEARBY), _NEARBY), 1)
    near *= near * (3 - 2 * near)  # No edge shows, on any stretch.
    near *= rising(_GLARE * local_mean(local_mean(glare, _NEARBY), _NEARBY) / (sky + TINY))
    # The brighter a source, the further its ripples reach.
    far = local_mean(glare, _WIDEST) / (_GLARE * sky + 1 / image.usual_exposure())
    uneven = local_mean(np.abs(sky - local_mean(sky, _NEARBY)), _APERTURE) / (_EVEN * sky + TINY)
    return np.maximum(near, rising(far)) / (1 + np.square(np.minimum(uneven, 1e4)))


def _spared(image: Counts, rate: np.ndarray, variance: np.ndarray) -> np.ndarray:
    dark, mean = _dark_level(image, rate), local_mean(rate, _WIDEST)
    if not (_glare(image, rate, dark, mean)[0].any() or (rate < _HIGHEST_RIM * mean).any()):
        return rate
    sky = weighted_mean(image, 1 - rising(rate / (_SOURCE * dark)))
    glare, points = _glare(image, rate, np.maximum(dark, sky), mean)
    doubt = variance + 2 * sky / image.usual_exposure() + TINY  # Of an excess over the sky.
    doubt += np.square(_SPILL * local_mean(glare, _APERTURE))
    stays = rising(np.square(np.maximum(rate - sky, 0)) / doubt)
    # Faint stars raise the mean, so where photons abound the estimate may differ a little from it.
    leeway = _LEEWAY * sky * (sky / (sky + _AMPLE))
    pull = _disturbed(image, sky, glare) * (1 - stays)
    rate = rate + pull * (np.clip(rate, sky - leeway, sky + leeway) - rate)
    # Dim objects ring too. Beside them the estimate is better than the mean, but for a dark rim.
    rate = np.maximum(rate, _RIM * sky * rising(_SHADE * mean / (sky + TINY)))
    # Close to a point, what the estimate leaves of the counts is shared in proportion to it.
    source, around = (local_mean(image.expected(light), _APERTURE) for light in (points, rate))
    close = np.minimum(2 * source / (around + TINY), 1) * rising(source / _MANY_PHOTONS)
    surplus = close * (local_mean(image.values, _APERTURE) / (around + TINY) - 1)
    return rate * np.maximum(1 + local_mean(surplus, _APERTURE), 0)


def fit_weights(patch: Patch) -> np.ndarray:
    """The patch's weights, less its few brightest sources, whose noise would drown a fit."""
    level = local_mean(np.maximum(patch.observation.variance, 0), _APERTURE)
    usual = np.quantile(level.ravel()[::3], _MOST_OF_IMAGE) + 1
    return patch.weights * (1 - rising(level / (_GLARE * np.float32(usual))))
