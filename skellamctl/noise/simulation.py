"""Draws what a detector would record."""

import numpy as np

from skellamctl.data.detector import Detector


def scale_for_snr(snr_db: float, total: float, energy: float) -> float:
    """Photons per grey level that give this SNR, for an image with that sum and sum of squares."""
    return 10 ** (snr_db / 10) * total / energy


def expose(intensity: np.ndarray, detector: Detector, rng: np.random.Generator) -> np.ndarray:
    """Whole-number pixel values, never clipped."""
    counts = rng.poisson(intensity)
    if (detector.gain, detector.offset, detector.read_noise) == (1, 0, 0):
        return counts
    values = detector.gain * counts + detector.offset
    if detector.read_noise:
        values = values + rng.normal(0, detector.read_noise, counts.shape)
    return np.rint(values).astype(np.int64)


def thin(counts: np.ndarray, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Keep each photon with chance `fraction`: the result is truly Poisson at the lower dose."""
    return rng.binomial(counts.astype(np.int64), fraction)
