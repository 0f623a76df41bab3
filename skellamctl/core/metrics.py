"""Measures of an estimate against a clean reference."""

import math

import numpy as np

SSIM_HALO = 5  # Of Wang's 11-tap Gaussian window.


def decibels(signal: float, error: float) -> float:
    """Infinite for no error, and NaN when there is no signal either."""
    if error <= 0:
        return math.inf if signal > 0 else math.nan
    return 10 * math.log10(signal / error) if signal > 0 else -math.inf


def ssim_map(reference: np.ndarray, estimate: np.ndarray, data_range: float) -> np.ndarray:
    """Local SSIM with Wang's settings, not scikit-image's defaults. NaN spreads over a window."""
    from skimage.metrics import structural_similarity  # Slow to load, and denoising has no need.

    short = [(0, max(2 * SSIM_HALO + 1 - extent, 0)) for extent in reference.shape]
    _, local = structural_similarity(
        np.pad(reference, short, mode="symmetric"),
        np.pad(estimate, short, mode="symmetric"),
        data_range=data_range,
        gaussian_weights=True,
        sigma=1.5,
        use_sample_covariance=False,
        full=True,
    )
    return local[tuple(map(slice, reference.shape))]
