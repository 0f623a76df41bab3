"""Observes clean patches as real instruments do, and as an imperfect calibration then sees them."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from skellamctl.core.correlation import BANDS, Correlation
from skellamctl.methods.network.conditioning import conditions
from training import noise, scenes
from training.synthetic import log_uniform


class Example(NamedTuple):
    """The network's inputs, and the rate that it should give."""

    counts: np.ndarray
    exposure: np.ndarray
    pedestal: np.ndarray
    scales: np.ndarray
    spectrum: np.ndarray
    rate: np.ndarray
    emphasis: np.ndarray  # From 0 to 1, where there are faint features that the counts prove.


def field(rng: Generator, size: int, cells: int) -> np.ndarray:
    return ndimage.zoom(rng.normal(size=(cells, cells)), size / cells, order=2, mode="nearest")


def _exposure(rng: Generator, clean: np.ndarray, smooth: bool) -> np.ndarray:
    """Vignetting, overlapping pointings, chip gaps, masks and dead pixels."""
    if rng.random() < (0.7 if smooth else 0.15):  # Noise that bends with the light comes as this.
        level = ndimage.gaussian_filter(clean, 2.5) + 0.3 * clean.mean()
        exposure = level ** rng.uniform(-1, 1.3)
        return exposure / exposure.max()
    size = len(clean)
    exposure, grid = np.ones((size, size)), np.indices((size, size))
    for kind in rng.integers(1 if smooth else 5, size=rng.integers(1, 3)):
        angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.5 else rng.integers(4) * np.pi / 2
        offsets = grid - rng.uniform(0.15, 0.85, (2, 1, 1)) * size
        across = np.tensordot([np.cos(angle), np.sin(angle)], offsets, 1)
        low = log_uniform(rng, 0.03, 0.7) * (rng.random() < 0.6)
        if kind == 0:
            exposure *= np.exp(rng.uniform(0.1, 0.6) * field(rng, size, rng.integers(2, 12)))
        elif kind == 1:
            exposure *= np.where(across > 0, 1, low)
        elif kind == 2:
            exposure *= np.where(abs(across) > log_uniform(rng, 0.5, 8), 1, low)
        elif kind == 3:
            exposure *= np.where(field(rng, size, rng.integers(4, 24)) < 1, 1, low)
        else:
            exposure *= np.where(rng.random((size, size)) > log_uniform(rng, 0.003, 0.5), 1, low)
    return exposure / exposure.max() if exposure.any() else exposure + 1


def _noisy_pixels(rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Pixels with more read noise than the rest, which the product weighs as less exposed."""
    noisy = rng.random(shape) < log_uniform(rng, 0.005, 0.2)
    return np.where(noisy, np.exp(rng.uniform(np.log(0.01), np.log(0.8), shape)), 1)


def _as_measured(rng: Generator, reading: noise.Reading) -> tuple[Correlation, float]:
    """No measurement is exact, least of all of coarse noise, which looks like the scene."""
    tail = reading.tail * rng.uniform(0.6, 1.3) + rng.normal(0, 0.15)
    tail = tail if rng.random() < (0.8 if reading.tail else 0.1) else 0.0
    if not reading.correlation:
        return reading.correlation, tail
    coarseness = np.minimum.outer(*[np.linspace(1, 0, BANDS)] * 2)
    error = rng.normal(0, 0.35) * coarseness + rng.normal(0, 0.08, coarseness.shape)
    return Correlation.of_bands(reading.correlation.table * np.exp(error)), tail


def observe(rng: Generator, clean: np.ndarray) -> Example:
    """Read noise and background come as the product passes them on: a pedestal under the rate."""
    typical, correlated = float(np.median(clean)), rng.random() < 0.3
    correlated &= typical > 0.15
    uneven = rng.random() < (0.12 if correlated else 0.11)
    exposure = _exposure(rng, clean, smooth=correlated) if uneven else np.ones_like(clean)
    pedestal = min(typical, 100) * log_uniform(rng, 0.05, 12)
    if not correlated and rng.random() < 0.07:
        uneven, exposure = True, exposure * _noisy_pixels(rng, clean.shape)
    else:
        pedestal *= rng.random() < (0.55 if correlated else 0.15)
    emphasis = np.zeros_like(clean)
    if rng.random() < 0.4:
        added, emphasis = scenes.faint_features(rng, clean, pedestal, 3.0 if correlated else 1.0)
        # In the dark, favouring features would make blobs of any few photons.
        emphasis *= (not correlated and not uneven) * typical / (typical + 1)
        clean = clean + added
    reading = noise.of_photons(rng, clean * exposure, correlated)
    rate = reading.mean / exposure if correlated else clean
    if pedestal:
        reading = noise.with_read_noise(rng, reading, pedestal * exposure)
    counts = reading.values + pedestal * exposure
    if correlated and not uneven and typical > 5 and rng.random() < 0.15:
        counts = noise.compressed(rng, counts, np.sqrt(typical + pedestal))
        left = (counts - rate - pedestal) / np.sqrt(reading.variance + 0.1 * typical)
        reading = reading._replace(correlation=noise.measured_correlation(left))
    # Calibration is never exact, and may miss the read noise.
    chance, spread = (0.9, 0.15) if correlated else (0.14, 0.2)
    gain = np.exp(rng.normal(0, spread)) if rng.random() < chance else 1
    pedestals = np.full((1, 1), gain * pedestal * rng.choice([0, rng.uniform(0.5, 1), 1, 1]))
    told = conditions(*_as_measured(rng, reading))
    return Example(gain * counts, exposure, pedestals, *told, gain * (rate + pedestal), emphasis)
