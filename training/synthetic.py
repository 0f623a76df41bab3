"""Noise-free synthetic scenes, each a non-negative SIZE x SIZE array."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

SIZE = 256
_ROWS, _COLUMNS = np.mgrid[:SIZE, :SIZE].astype(np.float32)
_FREQUENCY = np.hypot(fft.fftfreq(SIZE)[:, None], fft.rfftfreq(SIZE))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _coloured_noise(rng: Generator, spectrum: np.ndarray) -> np.ndarray:
    field = fft.irfft2(fft.rfft2(rng.standard_normal((SIZE, SIZE), np.float32)) * spectrum)
    return ((field - field.mean()) / field.std()).astype(np.float32)


def _smooth_field(rng: Generator, width: float) -> np.ndarray:
    return _coloured_noise(rng, np.exp(-2 * (np.pi * width * _FREQUENCY) ** 2))


def _fractal(rng: Generator) -> np.ndarray:
    return _coloured_noise(rng, (_FREQUENCY + 1 / SIZE) ** -rng.uniform(1, 2.2))


def _turned(rng: Generator, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    angle = rng.uniform(0, np.pi) if rng.random() < 0.75 else rng.integers(4) * np.pi / 4
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    return cos * y + sin * x, cos * x - sin * y


def _window(rng: Generator, radius: float) -> tuple[tuple[slice, slice], np.ndarray, np.ndarray]:
    """A randomly placed box, and turned coordinates about its centre."""
    y, x = rng.uniform(0, SIZE, 2).tolist()
    box = tuple(slice(max(int(c - radius), 0), int(c + radius) + 2) for c in (y, x))
    return (box[0], box[1]), *_turned(rng, _ROWS[box] - y, _COLUMNS[box] - x)


def _wave(rng: Generator, phase: np.ndarray, period: float) -> np.ndarray:
    """A periodic profile in [0, 1], between a sine and a square wave of any duty cycle."""
    sharpness = log_uniform(rng, 0.5, max(period / 2, 0.6))
    level = rng.uniform(-0.8, 0.8) * (rng.random() < 0.5)
    return 0.5 + 0.5 * np.tanh(sharpness * (np.cos(2 * np.pi / period * phase) - level))


def _pattern(rng: Generator, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    period = log_uniform(rng, 2.6, 36)
    bend = rng.normal(0, 0.004, 3) * (rng.random() < 0.6)
    pattern = _wave(rng, u + float(bend[0]) * v * v + float(bend[1]) * u * v, period)
    if rng.random() < 0.25:
        pattern = pattern * _wave(rng, v, period * rng.uniform(0.8, 2))
    return pattern


def dead_leaves(rng: Generator) -> np.ndarray:
    """Overlapping discs, boxes and bars: flat, shaded, grainy or striped."""
    scene = np.full((SIZE, SIZE), rng.random(), np.float32)
    grain, smallest = _fractal(rng), log_uniform(rng, 3, 40)
    striped, grainy = rng.choice([0, 0.2, 0.6]), rng.choice([0, 0.3, 0.8])
    for _ in range(int(rng.uniform(0.3, 1) * 700 / smallest)):
        radius = min(smallest / np.sqrt(rng.uniform(0.002, 1)), 130)
        box, u, v = _window(rng, 1.42 * radius)
        narrow = radius / log_uniform(rng, 1, 12) if rng.random() < 0.5 else radius
        if rng.random() < 0.5:
            depth = np.minimum(radius - abs(u), narrow - abs(v))
        else:
            depth = narrow * (1 - np.hypot(u / radius, v / narrow))
        paint = rng.random() * (1 + rng.normal(0, 0.2) * u / radius)
        if rng.random() < striped:
            paint = paint * (1 + rng.uniform(0.2, 1) * (2 * _pattern(rng, u, v) - 1))
        if rng.random() < grainy:
            paint = paint * (1 + rng.uniform(0, 0.25) * grain[box])
        scene[box] += np.clip(depth + 0.5, 0, 1) * (np.maximum(paint, 0) - scene[box])
    return ndimage.gaussian_filter(scene, rng.choice([0, 0.5, 0.8, 1.3]))


def stripes(rng: Generator) -> np.ndarray:
    """Gratings, lattices and rings, straight or warped, in up to three regions."""
    scene = np.zeros((SIZE, SIZE), np.float32)
    for layer in range(rng.integers(1, 4)):
        _, u, v = _window(rng, 2 * SIZE)
        phase = np.hypot(u, v) if rng.random() < 0.15 else u
        warp = rng.choice([0, 0, 2, 6]) * _smooth_field(rng, rng.uniform(12, 40))
        envelope = np.exp(rng.choice([0, 0.2, 0.5]) * _smooth_field(rng, 35))
        paint = envelope * _pattern(rng, phase + warp, v) + log_uniform(rng, 0.02, 2)
        cover = np.clip(v + rng.uniform(-60, 60), 0, 1) if layer else 1
        scene += cover * (paint / paint.mean() * rng.uniform(0.3, 1) - scene)
    return scene


def crystal(rng: Generator) -> np.ndarray:
    """Lattices as fine as the pixels allow, in one or two grains, with faint and missing sites."""
    scene, period = np.zeros((SIZE, SIZE), np.float32), log_uniform(rng, 2.2, 12)
    for grain in range(rng.integers(1, 3)):
        _, u, v = _window(rng, 2 * SIZE)
        u, v = (a + rng.choice([0, 0, 0.5]) * _smooth_field(rng, 25) for a in (u, v))
        steps = np.array([u, (v + rng.uniform(-0.6, 0.6) * u) / rng.uniform(1, 2)]) / period
        cosines = np.cos(2 * np.pi * steps)
        sites = np.exp(log_uniform(rng, 0.1, period / 4) * (cosines.sum(0) - 2))
        strengths = np.exp(rng.choice([0, 0, 0.1, 0.3]) * rng.normal(size=(SIZE, SIZE)))
        strengths *= rng.random((SIZE, SIZE)) > rng.choice([0, 0.002, 0.02])
        paint = (sites - sites.min()) * strengths[tuple(steps.round().astype(int) % SIZE)]
        paint = paint / paint.mean() + log_uniform(rng, 0.05, 3)
        paint *= np.exp(rng.choice([0, 0.1, 0.4]) * _smooth_field(rng, 35))
        cover = np.clip(v + rng.uniform(-60, 60), 0, 1) if grain else 1
        scene += cover * (paint / paint.mean() - scene)
    return scene


def labyrinth(rng: Generator) -> np.ndarray:
    """Ridges of one spacing that wander, end and fork."""
    period = log_uniform(rng, 4, 20)
    flow = np.pi * rng.random() + rng.uniform(0.3, 1) * _smooth_field(rng, rng.uniform(20, 45))
    fy, fx = fft.fftfreq(SIZE)[:, None], fft.rfftfreq(SIZE)
    ring = np.exp(-(((_FREQUENCY * period - 1) / rng.uniform(0.1, 0.3)) ** 2))
    bearing, field = np.arctan2(fy, fx), np.zeros((SIZE, SIZE), np.float32)
    for angle in np.arange(8) * np.pi / 8:
        sector = ring * np.exp(-((np.sin(bearing - angle) / 0.2) ** 2))
        field += _coloured_noise(rng, sector) * np.exp(-((np.sin(flow - angle) / 0.25) ** 2))
    grain = rng.uniform(0, 0.1) * _fractal(rng)
    return np.maximum(rng.uniform(1.1, 2.5) + np.tanh(rng.uniform(0.7, 2.5) * field) + grain, 0)


def clouds(rng: Generator) -> np.ndarray:
    """Nebulae, gradients and flat fields."""
    field = _fractal(rng) if rng.random() < 0.5 else _smooth_field(rng, log_uniform(rng, 2, 50))
    return np.exp(rng.choice([0, 0.1, 0.4, 0.8, 1.2]) * field)


def spots(rng: Generator) -> np.ndarray:
    """Stars, beads and galaxies on a dim background."""
    scene = clouds(rng) * log_uniform(rng, 0.003, 0.5)
    width, spread = log_uniform(rng, 0.3, 6), rng.choice([0, 0.3, 0.8])
    contrast = rng.choice([0.2, 0.8, 1.6])
    for _ in range(int(log_uniform(rng, 15, 1500) / max(width, 1))):
        sigma = min(width * np.exp(spread * rng.normal()), 20)
        box, u, v = _window(rng, 6 * sigma)
        square = (u * u + (v * (1 + spread * rng.random())) ** 2) / (2 * sigma**2)
        power = 1 if spread == 0 else rng.uniform(0.6, 2.5)
        scene[box] += np.exp(contrast * rng.normal() - square**power)
    return scene


def filaments(rng: Generator) -> np.ndarray:
    """Straight and curling fibres with out-of-focus haze."""
    lines, curl = np.zeros((SIZE, SIZE), np.float32), rng.choice([0, 0.003, 0.01, 0.03])
    heading, disorder = rng.uniform(0, np.pi), rng.choice([0, 0.15, 3, 3])
    for _ in range(int(log_uniform(rng, 6, 150))):
        angle = heading + disorder * rng.normal() + np.cumsum(rng.normal(0, curl, 1200))
        path = np.cumsum([np.sin(angle), np.cos(angle)], axis=1) / 4
        path = path - path[:, 600:601] + rng.uniform(0, SIZE, (2, 1))
        path = path[:, : rng.integers(650, 1200)] + rng.uniform(-0.5, 0.5, (2, 1))
        rows, columns = path[:, ((path >= 0) & (path < SIZE)).all(axis=0)].astype(int)
        np.add.at(lines, (rows, columns), log_uniform(rng, 0.2, 1))
    sharp = ndimage.gaussian_filter(lines, log_uniform(rng, 0.8, 3.5))
    haze = rng.choice([0, 0.5, 2]) * ndimage.gaussian_filter(lines, 6)
    return sharp + haze + sharp.mean() * log_uniform(rng, 0.03, 2)


def cells(rng: Generator) -> np.ndarray:
    """Grainy bodies with bright rims and organelles, as a microscope blurs them."""
    outline = _smooth_field(rng, log_uniform(rng, 5, 25)) - rng.uniform(-0.5, 1)
    body = 0.5 + 0.5 * np.tanh(outline * log_uniform(rng, 2, 20))
    rim = rng.choice([0, 0.5, 2]) * np.exp(-((outline * rng.uniform(4, 12)) ** 2))
    inner = (clouds, spots, filaments)[rng.integers(3)](rng)
    grain = np.exp(rng.uniform(0, 0.5) * _fractal(rng))
    scene = body * (rng.random() + inner / inner.mean()) * grain + rim
    return ndimage.gaussian_filter(scene, rng.uniform(0.6, 2)) + log_uniform(rng, 0.005, 0.4)


SCENES: dict[str, Callable[[Generator], np.ndarray]] = {
    scene.__name__: scene
    for scene in (dead_leaves, stripes, labyrinth, clouds, spots, filaments, cells, crystal)
}
