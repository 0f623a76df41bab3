"""Mixes estimates of a movie, region by region, by their estimated risk."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from skellamctl.core.binning import bin_sums
from skellamctl.core.risk import PERTURBED_SHARE, perturbation
from skellamctl.methods.time import motion, resampling
from skellamctl.methods.time.tree import Footage

Movie = Sequence[np.ndarray] | np.ndarray  # A rate for each frame.
_CELL = 8
_REGION = 1.2  # Cells: the deviation of the Gaussian window in which risks are compared.
_LEEWAY = 0.15  # By how much a region's shares are expected to differ from the whole plane's.
_STEADYING = 0.5  # The same for the whole plane's, from taking the first estimate alone.


def _in_cells(values: np.ndarray) -> np.ndarray:
    return bin_sums(values.sum(0), _CELL).astype(float)


def _differences(estimates: Sequence[Movie], frame: int) -> np.ndarray:
    return np.array([other[frame] - estimates[0][frame] for other in estimates[1:]])


def _shares(
    gram: np.ndarray, slope: np.ndarray, usual: np.ndarray, firmness: np.ndarray
) -> np.ndarray:
    """Least squares, drawn to `usual`. No share is negative, and they add up to at most 1."""
    shares = np.broadcast_to(usual, slope.shape).copy()
    for _ in range(20):  # One share at a time, which makes the bounds easy to keep.
        for k in range(len(shares)):
            pull = slope[k] - (gram[k] * shares).sum(0) + firmness * (usual[k] - shares[k])
            room = 1 - shares.sum(0) + shares[k]
            shares[k] = np.clip(shares[k] + pull / (gram[k, k] + firmness), 0, room)
    return shares


def mixed(
    footage: Footage, estimates: Sequence[Movie], again: Callable[[Footage], Sequence[Movie]]
) -> np.ndarray:
    """`again` makes the same `estimates` of other footage, to see how they follow its noise."""
    seen, frames = footage.seen, range(len(footage))
    pedestal = float(np.mean(seen.read_variance))
    variance = seen.variance
    removed = np.array(
        [
            perturbation(variance[n], seen.correlation, seed=1000 + n, read_variance=pedestal)
            for n in frames
        ]
    )
    disturbed = again(replace(footage, seen=seen.thinned(removed, PERTURBED_SHARE)))
    gram = slope = noise = np.zeros(())
    for n in frames:
        photons = footage.photons(n)
        changes = photons.exposure * _differences(estimates, n)
        response = changes - (1 + PERTURBED_SHARE) * photons.exposure * _differences(disturbed, n)
        residual = photons.light - photons.exposure * estimates[0][n]
        terms = changes * residual - response * removed[n].reshape(residual.shape) / PERTURBED_SHARE
        gram = gram + np.array([[_in_cells(a * b) for a in changes] for b in changes])
        slope = slope + np.array([*map(_in_cells, terms)])
        noise = noise + _in_cells(photons.light + photons.pedestal) / (residual.size * len(frames))
    del disturbed
    # A pixel's variance, doubled for the scatter of the perturbation, says how sure the sums are.
    noise = 2 * motion.noise_spread(seen.correlation) * np.maximum(noise, 0) + 1e-12
    weight = 1 / np.maximum(noise / np.median(noise), 1)  # Or a star would decide for its sky.
    whole = (weight * gram).sum((2, 3), keepdims=True), (weight * slope).sum((1, 2), keepdims=True)
    usual = _shares(*whole, np.zeros((len(slope), 1, 1)), (weight * noise).sum() / _STEADYING**2)
    gram, slope, noise = (
        4 * np.pi * _REGION**2 * ndimage.gaussian_filter(a, _REGION, axes=(-2, -1))
        for a in (gram, slope, noise * noise.size / (4 * np.pi * _REGION**2))
    )
    shares = _shares(gram, slope, usual, noise / _LEEWAY**2).astype(np.float32)
    shares = resampling.enlarge(shares, _CELL, *seen.counts.shape[-2:])[:, None]
    return np.array(
        [estimates[0][n] + (shares * _differences(estimates, n)).sum(0) for n in frames]
    )
