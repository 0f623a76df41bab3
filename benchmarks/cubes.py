"""Spectra and channels, beside what their users do now."""

from collections.abc import Iterator

import numpy as np
import tifffile
from astropy.io import fits
from scipy import ndimage

from benchmarks import cube_scenes
from benchmarks.common import data, snr, table
from skellamctl import denoise

_DRAWS = 2


def blur_and_pca(counts: np.ndarray) -> Iterator[np.ndarray]:
    """The peer, a blur and then Poisson-weighted PCA, at each of its settings."""
    for width in (0.7, 1, 1.5, 2, 3, 5):
        rows = ndimage.gaussian_filter(counts.astype("f4"), (0, width, width))
        rows = rows.reshape(len(counts), -1)
        noise = np.sqrt(np.outer(rows.sum(1) + 1e-9, rows.sum(0) + 1e-9))
        rows /= noise
        vectors = np.linalg.eigh(rows @ rows.T)[1][:, ::-1]
        for rank in (1, 2, 3, 4, 6, 12):
            kept = vectors[:, :rank] @ (vectors[:, :rank].T @ rows)
            yield (kept * noise).reshape(counts.shape)


def _draws(clean: np.ndarray) -> Iterator[np.ndarray]:
    return (np.random.default_rng(seed).poisson(clean) for seed in range(1, _DRAWS + 1))


def simulated_cubes() -> None:
    """The peer is given the best of its settings, by the answer."""

    def row(name: str, clean: np.ndarray) -> list[object]:
        scores = [
            (
                max(snr(clean, estimate) for estimate in blur_and_pca(counts)),
                snr(clean, denoise(counts, axes="EYX")),
            )
            for counts in _draws(clean)
        ]
        return [name, f"{clean.sum(0).mean():.2g}", *np.mean(scores, axis=0)]

    rows = (row(name, scene()) for name, scene in cube_scenes.CUBES.items())
    table("Simulated cubes, SNR in dB", ["scene", "photons a pixel", "blur and PCA", "auto"], rows)


def real_cubes() -> None:
    """Half of the photons are denoised, and the other half score it."""

    def row(name: str, counts: np.ndarray) -> list[object]:
        first = np.random.default_rng(1).binomial(counts.astype(int), 0.5)
        second, flat = counts - first, first.mean((1, 2), keepdims=True) + 1e-5

        def bits(estimate: np.ndarray) -> float:
            safe = 0.99 * np.maximum(estimate, 0) + 0.01 * flat
            gained = (second * np.log(safe / flat) - safe + flat).sum()
            return float(gained / second.sum() / np.log(2))

        return [name, max(map(bits, blur_and_pca(first))), bits(denoise(first, axes="EYX"))]

    cubes = {
        "FLIM": tifffile.imread(data("field/flim_cube.tif")),
        "EDS": tifffile.imread(data("field/eds_cube.tif")),
        "Fermi": fits.getdata(data("real/counts_fermi_gc_cube.fits.gz")),
    }
    title = "Real cubes, bits gained for each held-out photon over a flat cube"
    table(title, ["cube", "blur and PCA", "auto"], (row(*item) for item in cubes.items()), 3)


def weak_channel() -> None:
    """At 1 photon a pixel, beside one at 20."""

    def row(name: str, clean: np.ndarray) -> list[object]:
        scores = [
            [snr(clean[1], denoise(counts, axes="CYX", along=along)[1]) for along in ("YX", "CYX")]
            for counts in _draws(clean)
        ]
        return [name, *np.mean(scores, axis=0)]

    rows = (row(*item) for item in cube_scenes.channel_pairs().items())
    table("A weak channel, SNR in dB", ["the strong one is", "alone", "along CYX"], rows)
