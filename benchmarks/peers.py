"""Other denoisers, each from counts to intensity. They are never part of the product."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, stats
from skimage import restoration

Denoiser = Callable[[np.ndarray], np.ndarray]

# Azzari and Foi's settings by mean count: passes, the counts' last share, the first bin size.
_SCHEDULES = {
    0.01: (4, 0.08, 9),
    0.04: (4, 0.02, 7),
    0.14: (4, 0.1, 7),
    0.3: (3, 0.2, 5),
    0.63: (3, 0.4, 5),
    1.3: (3, 0.3, 3),
    2.7: (3, 0.52, 3),
    5.4: (2, 0.62, 1),
    11: (2, 0.7, 1),
    22: (2, 0.8, 1),
}


def stabilised(denoiser: Denoiser, mix: np.ndarray, share: float = 1) -> np.ndarray:
    """For ``share * counts + (1 - share) * truth``, with the exact inverse of its expectation."""
    means = np.concatenate([[0], np.geomspace(1e-4, 2 * mix.max() + 10, 400)])[:, None]
    counts = np.floor(np.maximum(means - 8 * means**0.5, 0)) + np.arange(
        int(16 * means.max() ** 0.5) + 30
    )
    roots = 2 * np.sqrt((share * counts + (1 - share) * means) / share**2 + 0.375)
    expected = (stats.poisson.pmf(counts, means) * roots).sum(1)
    return np.interp(
        denoiser(2 * np.sqrt(np.maximum(mix, 0) / share**2 + 0.375)), expected, means[:, 0]
    )


def _bm3d(image: np.ndarray) -> np.ndarray:
    import bm3d

    low, span = image.min(), np.ptp(image)
    return low + span * bm3d.bm3d((image - low) / span, 1 / span)


def anscombe_bm3d(counts: np.ndarray) -> np.ndarray:
    return stabilised(_bm3d, counts)


def _bin(image: np.ndarray, size: int) -> np.ndarray:
    return image.reshape(len(image) // size, size, -1, size).sum((1, 3))


def iterative_bm3d(counts: np.ndarray) -> np.ndarray:
    """A rebuild of Azzari and Foi's iterative VST + BM3D (2016)."""
    passes, last, first = _SCHEDULES[
        min(_SCHEDULES, key=lambda mean: abs(np.log(mean / counts.mean())))
    ]
    estimate = counts.astype(float)
    for number, share in enumerate(np.linspace(1, last, passes)):
        size = max(first - 2 * number, 1)
        mix = np.pad(
            share * counts + (1 - share) * estimate,
            [(0, -n % size) for n in counts.shape],
            "symmetric",
        )
        sums, estimate = stabilised(_bm3d, _bin(mix, size), share), np.zeros(mix.shape)
        for _ in range(1 if size == 1 else 9):
            residual = (sums - _bin(estimate, size)) / size**2
            estimate = np.maximum(
                estimate + ndimage.zoom(residual, size, mode="reflect", grid_mode=True), 0
            )
        estimate = estimate[: counts.shape[0], : counts.shape[1]]
    return estimate


def ndsafir(counts: np.ndarray) -> np.ndarray:
    from ndsafir import denoise_gaussian

    return stabilised(
        lambda a: denoise_gaussian(a.astype(np.float32), axes="YX", noise_std=1, max_iter=5), counts
    )


def binlets(counts: np.ndarray) -> np.ndarray:
    from binlets import binlets as run

    def alike(a: np.ndarray, b: np.ndarray, level: int) -> np.ndarray:
        return ((a - b) ** 2 <= 9 * (a + b))[0]

    return run(counts[None].astype(float), levels=4, test=alike, linear=True)[0]


def scikit_image(counts: np.ndarray) -> np.ndarray:
    def spun(image: np.ndarray) -> np.ndarray:
        settings = {"sigma": 1, "rescale_sigma": False}
        return restoration.cycle_spin(
            image, restoration.denoise_wavelet, 3, func_kw=settings, workers=1
        )

    return stabilised(spun, counts)


def tuned_blur(counts: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The Gaussian blur that is closest to the truth."""
    blurs = (ndimage.gaussian_filter(counts.astype(float), s) for s in np.geomspace(0.3, 12, 24))
    return min(blurs, key=lambda blur: ((blur - truth) ** 2).sum())


PEERS: dict[str, Denoiser] = {
    "Anscombe + BM3D": anscombe_bm3d,
    "iterative VST + BM3D": iterative_bm3d,
    "ndsafir": ndsafir,
    "binlets": binlets,
    "scikit-image, cycle-spun": scikit_image,
}
