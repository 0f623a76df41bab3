"""Observes clean patches as real instruments do, and as an imperfect calibration then sees them."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from training.synthetic import log_uniform


class Example(NamedTuple):
    """The network's inputs, and the rate that it should give."""

    counts: np.ndarray
    exposure: np.ndarray
    floor: np.ndarray
    correlation: np.ndarray
    rate: np.ndarray


def _field(rng: Generator, size: int, cells: int) -> np.ndarray:
    return ndimage.zoom(rng.normal(size=(cells, cells)), size / cells, order=2, mode="nearest")


def _exposure(rng: Generator, size: int) -> np.ndarray:
    """Vignetting, overlapping pointings, chip gaps, masks and dead pixels."""
    exposure, grid = np.ones((size, size)), np.indices((size, size))
    for kind in rng.integers(5, size=rng.integers(1, 3)):
        angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.5 else rng.integers(4) * np.pi / 2
        offsets = grid - rng.uniform(0.15, 0.85, (2, 1, 1)) * size
        across = np.tensordot([np.cos(angle), np.sin(angle)], offsets, 1)
        low = log_uniform(rng, 0.03, 0.7) * (rng.random() < 0.6)
        if kind == 0:
            exposure *= np.exp(rng.uniform(0.1, 0.6) * _field(rng, size, rng.integers(2, 12)))
        elif kind == 1:
            exposure *= np.where(across > 0, 1, low)
        elif kind == 2:
            exposure *= np.where(abs(across) > log_uniform(rng, 0.5, 8), 1, low)
        elif kind == 3:
            exposure *= np.where(_field(rng, size, rng.integers(4, 24)) < 1, 1, low)
        else:
            exposure *= np.where(rng.random((size, size)) > log_uniform(rng, 0.003, 0.5), 1, low)
    return exposure / exposure.max() if exposure.any() else exposure + 1


def _taps(rng: Generator) -> np.ndarray:
    """A detector's lag, an interpolation, or a wider blur."""
    offsets = np.arange(-5, 6)
    match rng.integers(3):
        case 0:
            taps = rng.uniform(0, 0.55) ** abs(offsets) * (offsets >= 0)
        case 1:
            taps = (offsets == 0) + rng.uniform(0, 0.5) ** 2 * 2 * (abs(offsets) == 1)
        case _:
            taps = np.exp(-(offsets**2) / (2 * log_uniform(rng, 0.35, 1.6) ** 2))
    return taps / taps.sum()


def _demosaiced(rng: Generator, noise: np.ndarray) -> np.ndarray:
    """One colour of a mosaic, interpolated, with detail borrowed from the other colours."""
    rows, columns = np.indices(noise.shape[1:]) + rng.integers(2, size=(2, 1, 1))
    green = rng.random() < 0.35
    own = (rows + columns) % 2 == 0 if green else (rows % 2 == 0) & (columns % 2 == 0)
    taps = [[0, 1, 0], [1, 4, 1], [0, 1, 0]] if green else np.outer([1, 2, 1], [1, 2, 1])
    plane = ndimage.convolve(noise * own, np.array(taps)[None] / 4, mode="mirror")
    others = noise * ~own
    detail = others - ndimage.gaussian_filter(others, (0, 1, 1))
    return plane + rng.choice([0, 0.2, 0.5]) * detail


def _resampled(
    rng: Generator, noise: np.ndarray, clean: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Correlated noise of the same variance, the scene as blurred with it, and the correlation."""
    fields = np.array([noise, rng.standard_normal(noise.shape)])  # The second measures the filter.
    if rng.random() < 0.45:
        fields = _demosaiced(rng, fields)
        clean = ndimage.gaussian_filter(clean, rng.uniform(0.6, 1.4))
        if rng.random() < 0.6:  # A camera's smoothing of colour leaves a long tail.
            width = rng.uniform(1.2, 3)
            tail = ndimage.gaussian_filter(fields, (0, width, width))
            fields = fields + rng.uniform(0.1, 1.2) * tail
    else:
        taps, blurs_scene = _taps(rng), rng.random() < 0.8
        for axis in ((-2,), (-1,), (-2, -1), (-2, -1))[rng.integers(4)]:
            fields = ndimage.convolve1d(fields, taps, axis)
            clean = ndimage.convolve1d(clean, taps, axis) if blurs_scene else clean
    noise, white = fields / fields[1].std()
    lags = [(white[1:] * white[:-1]).mean(), (white[:, 1:] * white[:, :-1]).mean()]
    return noise, clean, np.clip(lags + rng.normal(0, 0.02, 2), 0, 0.92)


def _photon_noise(rng: Generator, mean: np.ndarray) -> np.ndarray:
    kind = rng.random()
    if kind < 0.03:  # Pixels differ a little in sensitivity.
        excess = rng.uniform(0.05, 0.4)
        return rng.poisson(rng.gamma(mean / excess + 1e-9, excess)) - mean
    if kind < 0.09:  # A multiplier gives each photon a gain of its own.
        spread = rng.uniform(0.1, 1)
        bursts = rng.gamma(rng.poisson(mean * (1 + spread)) / spread + 1e-9, spread)
        return bursts / (1 + spread) - mean
    return rng.poisson(mean) - mean


def observe(rng: Generator, clean: np.ndarray) -> Example:
    """Read noise and background come as the product passes them on: a floor under the rate."""
    size, correlation, floor = len(clean), np.zeros(2), 0.0
    resampled = rng.random() < 0.19 and np.median(clean) > 0.3
    uneven = rng.random() < (0.04 if resampled else 0.11)
    exposure = _exposure(rng, size) if uneven else np.ones_like(clean)
    noise = _photon_noise(rng, clean * exposure)
    if rng.random() < (0.5 if resampled else 0.15):
        floor = min(float(np.median(clean)), 100) * log_uniform(rng, 0.05, 8)
        read = rng.standard_normal(clean.shape)
        if rng.random() < 0.25:  # Heavy tails.
            freedom = rng.uniform(5, 15)
            read = rng.standard_t(freedom, clean.shape) * np.sqrt(1 - 2 / freedom)
        noise = noise + np.sqrt(floor * exposure) * read
    if resampled:
        noise, clean, correlation = _resampled(rng, noise, clean)
    counts, rate = (clean + floor) * exposure + noise * (exposure > 0), clean + floor
    # Calibration is never exact, least of all of resampled data. It may miss the read noise.
    # Noise that is spread over pixels passes in part for the scene, and so is measured low.
    chance, bias, spread = (0.9, 0.15, 0.3) if resampled else (0.14, 0, 0.2)
    gain = np.exp(rng.normal(bias, spread)) if rng.random() < chance else 1
    floor *= rng.choice([0, rng.uniform(0.5, 1), 1, 1])
    floors = np.full((1, 1), gain * floor)
    return Example(gain * counts, exposure, floors, correlation[:, None, None], gain * rate)
