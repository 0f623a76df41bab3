"""A local mean that is as wide as the counts allow."""

import numpy as np

from skellamctl.core.haar import local_mean, window_pixels
from skellamctl.methods.plane.counts import TINY, Counts

_WIDEST = 5  # Levels of `local_mean`.
_BLACK = 0.01  # Photons.
_SOURCE = 16.0  # Times the dark's level, from which a pixel is left out of the dark's mean.
_GLARE = 3.0  # Times that mean: light nearby from which an estimate rings.
_LEEWAY = 1.25  # The factor by which the dark may differ from its mean there.
_CERTAIN = 25.0  # The deviance at which a narrower mean overrules half of a wider one.


def rising(ratio: np.ndarray) -> np.ndarray:
    """From 0 to 1, steeply, as a non-negative `ratio` passes 1."""
    power = np.square(np.square(np.minimum(ratio, 1e4)))
    return power / (1 + power)


def adaptive_mean(image: Counts, weight: np.ndarray | float = 1.0) -> np.ndarray:
    """The rate, as a mean over the widest surroundings that narrower ones do not contradict."""
    rate, photons, exposure = None, weight * image.values, weight * image.full_exposure
    for levels in range(_WIDEST, 0, -1):
        exposed = local_mean(exposure, levels)
        own = np.maximum(local_mean(photons, levels), 0) / (exposed + TINY)
        if rate is not None:
            each = own * (np.log(own + TINY) - np.log(rate + TINY)) - own + rate
            deviance = 2 * window_pixels(levels) * exposed * each
            certain = _CERTAIN * image.correlation.of_box(2**levels)
            own = rate + (own - rate) * rising(deviance / certain)
        rate = own
    return np.asarray(rate)


def _dark_level(image: Counts, rate: np.ndarray) -> np.ndarray:
    """That of the darkest parts nearby, though a source fill most of the surroundings."""
    logarithm = np.log(local_mean(rate, 2) + _BLACK / image.usual_exposure())
    return 1 / np.cbrt(local_mean(np.exp(-3 * logarithm), _WIDEST) + np.float32(1e-37))


def without_ringing(image: Counts, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Haar details ring in the dark beside what is far brighter, so there it keeps near its mean.

    Gives that rate, and from 0 to 1 where it does so.
    """
    dark = _dark_level(image, adaptive_mean(image))
    counted = np.maximum(image.values, 0) + 1
    borne_out = np.minimum(rate, (counted + 2 * np.sqrt(counted)) / (image.full_exposure + 1e-6))
    dim = 1 - rising(borne_out / (_SOURCE * dark))
    sky = adaptive_mean(image, dim) + TINY
    glare = np.max([local_mean(rate, levels) for levels in (2, 4, _WIDEST + 1)], 0)
    pull = dim * rising(glare / (_GLARE * sky))
    return rate + pull * (np.clip(rate, sky / _LEEWAY, sky * _LEEWAY) - rate), pull
