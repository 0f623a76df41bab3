"""Draws what a detector would record."""

import numpy as np

from skellamctl.noise.model import NoiseModel


def scale_for_snr(snr_db: float, total: float, energy: float) -> float:
    """Photons per grey level that give this SNR, for an image with that sum and sum of squares."""
    return 10 ** (snr_db / 10) * total / energy


def expose(intensity: np.ndarray, detector: NoiseModel, rng: np.random.Generator) -> np.ndarray:
    """Whole-number pixel values, never clipped."""
    return np.rint(detector.sample(intensity, rng)).astype(np.int64)


def thin(counts: np.ndarray, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Keep each photon with chance `fraction`: the result is truly Poisson at the lower dose."""
    return rng.binomial(counts.astype(np.int64), fraction)
