"""Simulated cubes and channels, with channels first."""

import numpy as np
from scipy import ndimage
from skimage import data, transform

SIDE = 96


def _picture(values: np.ndarray, mean: float, side: int = SIDE) -> np.ndarray:
    small = transform.resize(values[: min(values.shape), : min(values.shape)], (side, side))
    return small * (mean / small.mean())


def _lines(channels: int, width: float, lines: dict[float, float]) -> np.ndarray:
    """Peaks at shares of the range, on a continuum; it adds up to 1."""
    place = np.linspace(0, 1, channels)
    peaks = sum(h * np.exp(-(((place - at) / width) ** 2) / 2) for at, h in lines.items())
    spectrum = peaks + 0.1 * place**0.5 * np.exp(-3 * place)
    return spectrum / spectrum.sum()


def minerals(photons: float = 8.0) -> np.ndarray:
    """An X-ray map of grains of four minerals, and a speck of a fifth with a line of its own."""
    rng = np.random.default_rng(5)
    seeds, places = rng.uniform(0, SIDE, (40, 2, 1, 1)), np.indices((SIDE, SIDE))
    labels = np.square(places - seeds).sum(1).argmin(0) % 4
    labels[np.hypot(places[0] - 70, places[1] - 25) < 2.5] = 4
    peaks = (
        {0.1: 1, 0.25: 0.8},
        {0.1: 1, 0.25: 0.3, 0.45: 0.5},
        {0.1: 0.4, 0.62: 0.7, 0.68: 0.15},
        {0.1: 0.9, 0.18: 0.4, 0.25: 0.5},
        {0.1: 0.5, 0.85: 0.8},
    )
    spectra = np.array([_lines(200, 0.009, lines) for lines in peaks])
    yields = np.array([1, 0.9, 1.3, 1.05, 1])
    shares = ndimage.gaussian_filter(np.eye(5)[labels] * yields, (0.5, 0.5, 0))
    return photons * np.einsum("ke,yxk->eyx", spectra, shares)


def lifetimes(photons: float = 25.0) -> np.ndarray:
    """Two decays, mixed by a slow gradient and by which object a pixel is in."""
    coins = data.coins()[:200, :200].astype(float)
    bright, inside = _picture(coins, photons), _picture(1.0 * (coins > 120), 1)
    slow = 0.2 + 0.3 * np.linspace(0, 1, SIDE)[:, None] + 0.35 * inside / inside.max()
    time = np.arange(-4.0, 60)
    decays = ndimage.gaussian_filter1d(np.exp(-time / [[4], [16]]) * (time >= 0), 0.8) + 0.003
    decays /= decays.sum(1, keepdims=True)
    return bright * np.einsum("ke,kyx->eyx", decays, [1 - slow, slow])


def rotation(photons: float = 10.0) -> np.ndarray:
    """A galaxy whose one line shifts by twenty widths across the field: not of low rank."""
    y, x = np.indices((SIDE, SIDE)) - SIDE / 2
    centre = 64 + 24 * x / np.hypot(np.hypot(x, 1.5 * y), 12)
    line = np.exp(-(((np.arange(128)[:, None, None] - centre) / 2.2) ** 2) / 2) + 0.02
    return _picture(np.exp(-np.hypot(x, 1.5 * y) / 25), photons) * line / line.sum(0)


def gamma_rays(photons: float = 0.5) -> np.ndarray:
    """Hard sources on a soft ridge, in twelve bands."""
    rng, points = np.random.default_rng(6), np.zeros((SIDE, SIDE))
    points[tuple(rng.integers(4, SIDE - 4, (2, 8)))] = rng.uniform(1, 8, 8)
    ridge = np.exp(-np.abs(np.arange(SIDE) - SIDE / 2) / 14)[:, None] * np.ones(SIDE)
    parts = [
        _picture(ridge, 0.8 * photons),
        _picture(ndimage.gaussian_filter(points, 1.3), 0.2 * photons),
    ]
    spectra = np.exp(-np.arange(12) / [[1.5], [3.5]])
    return np.einsum("ke,kyx->eyx", spectra / spectra.sum(1, keepdims=True), parts)


CUBES = {scene.__name__: scene for scene in (minerals, lifetimes, rotation, gamma_rays)}


def channel_pairs(side: int = 128) -> dict[str, np.ndarray]:
    """A strong channel and a weak one."""
    other = _picture(data.stereo_motorcycle()[0][100:356, 250:506].mean(2) + 10, 1, side)
    coins = _picture(data.coins().astype(float) ** 2, 1, side)
    weak, spots = coins * np.linspace(1.25, 0.75, side)[:, None], np.zeros((side, side))
    spots[tuple(np.random.default_rng(7).integers(6, side - 6, (2, 10)))] = 1500
    strong = {
        "alike": 20 * coins,
        "alike, with spots of its own": 20 * coins + ndimage.gaussian_filter(spots, 1.6),
        "alike in one half": 20 * np.where(np.arange(side) < side / 2, coins, other),
        "its complement": 8 * (1.1 * coins.max() - coins),
        "unrelated": 20 * other,
    }
    return {name: np.array([image, weak]) for name, image in strong.items()}
