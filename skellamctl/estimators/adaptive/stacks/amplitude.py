"""Gives changes their full size back. The least error wants them shrunk; measurements do not."""

import numpy as np
from scipy import ndimage

from skellamctl.core.binning import bin_sums
from skellamctl.estimators.adaptive.stacks import motion, resampling
from skellamctl.estimators.adaptive.stacks.tree import Footage

_CELL, _REGION = 4, 1.5  # Pixels, and the deviation in cells of the window in which size is judged.
_USUAL_LOSS = 0.1  # Of a change's size: the deviation of the prior.
_MOST_LOSS = 0.2  # What seems to lack more is mostly noise that got through.


def restore_amplitude(footage: Footage, rate: np.ndarray) -> None:
    """Scale each region's departures from its mean to fit the photons of all frames, in place."""
    mean, sums = rate.mean(0), np.zeros((3, *rate.shape[2:]), np.float32)
    for number, frame in enumerate(rate):
        photons = footage.photons(number)
        change, expected = photons.exposure * (frame - mean), photons.exposure * frame
        sums[0] += (change * (photons.light - expected)).sum(0)
        sums[1] += (change * change).sum(0)
        sums[2] += (expected + photons.floor).mean(0) / len(rate)
    cells = np.array([bin_sums(each, _CELL) for each in sums])
    missed, energy, noise = ndimage.gaussian_filter(cells, _REGION, axes=(1, 2))
    # The sums are those of a window of this many pixels, and the noise is that of one.
    noise *= motion.noise_spread(footage.seen.correlation) / (4 * np.pi * (_REGION * _CELL) ** 2)
    loss = missed / (energy + np.maximum(noise, 0) / _USUAL_LOSS**2 + 1e-12)
    loss = np.clip(loss, 0, _MOST_LOSS)[None].astype(np.float32)
    loss = resampling.enlarge(loss, _CELL, *rate.shape[2:])
    for frame in rate:
        frame[...] = np.maximum(frame + loss * (frame - mean), np.minimum(frame, frame / 2))
