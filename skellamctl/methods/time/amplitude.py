"""Gives changes their full size back. The least error wants them shrunk; measurements do not."""

import numpy as np
from scipy import ndimage

from skellamctl.core.binning import bin_sums
from skellamctl.methods.plane.sky import rising
from skellamctl.methods.time import motion, resampling
from skellamctl.methods.time.tree import Footage

_CELL, _REGION = 4, 1.5  # Pixels, and the deviation in cells of the window in which size is judged.
_USUAL_LOSS = 0.1  # Of a change's size: the deviation of the prior.
_MOST_LOSS = 0.2
_MOSTLY_NOISE = 0.8  # A change that seems to lack this share is mostly noise that got through.


def _changes(rate: np.ndarray, links: list[np.ndarray]) -> np.ndarray:
    """Departures from the mean, in step with the whole scene: amplified drift is a ghost."""
    shape = rate.shape[1:]
    places = np.cumsum([(0, 0), *(np.median(link[:2], (1, 2)) for link in links)], 0)
    places -= places[len(places) // 2]
    places, plane = places.astype(np.float32)[..., None, None], np.ones(shape[1:], np.float32)
    total, seen = np.zeros(shape, np.float32), np.zeros(shape[1:], np.float32)
    for frame, place in zip(rate, places, strict=True):
        shifts = place * plane
        total += (inside := resampling.inside(shifts)) * resampling.cubic(frame, shifts)
        seen += inside
    mean, changes = total / seen, np.empty_like(rate)
    for number, place in enumerate(places):
        shifts = -place * plane
        changes[number] = resampling.inside(shifts) * (
            rate[number] - resampling.cubic(mean, shifts)
        )
    return changes


def restore_amplitude(footage: Footage, rate: np.ndarray, links: list[np.ndarray]) -> None:
    """Scale each region's changes to fit the photons of all frames, in place."""
    changes, sums = _changes(rate, links), np.zeros((3, *rate.shape[2:]), np.float32)
    for number, frame in enumerate(rate):
        photons = footage.photons(number)
        change, expected = photons.exposure * changes[number], photons.exposure * frame
        sums[0] += (change * (photons.light - expected)).sum(0)
        sums[1] += (change * change).sum(0)
        sums[2] += (expected + photons.floor).mean(0) / len(rate)
    cells = np.array([bin_sums(each, _CELL) for each in sums])
    missed, energy, noise = ndimage.gaussian_filter(cells, _REGION, axes=(1, 2))
    # The sums are those of a window of this many pixels, and the noise is that of one.
    noise *= motion.noise_spread(footage.seen.correlation) / (4 * np.pi * (_REGION * _CELL) ** 2)
    loss = missed / (energy + np.maximum(noise, 0) / _USUAL_LOSS**2 + 1e-12)
    trust = 1 - rising(np.maximum(missed, 0) / (_MOSTLY_NOISE * energy + 1e-12))
    loss = (trust * np.clip(loss, 0, _MOST_LOSS))[None].astype(np.float32)
    loss = resampling.enlarge(loss, _CELL, *rate.shape[2:])
    for frame, change in zip(rate, changes, strict=True):
        frame[...] = np.maximum(frame + loss * change, np.minimum(frame, frame / 2))
