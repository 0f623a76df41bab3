"""Random planes of many kinds, on any scale. None of these generators made training data."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import ndimage

SIDE = 192
_Y, _X = np.indices((SIDE, SIDE)).astype(float)


def _field(rng: Generator, width: float) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.normal(size=_Y.shape), width)
    return field / field.std()


def foam(rng: Generator) -> np.ndarray:
    """Walls between cells of unequal brightness."""
    seeds = rng.uniform(0, SIDE, (rng.integers(15, 120), 2, 1, 1))
    distances = np.hypot(_Y - seeds[:, 0], _X - seeds[:, 1])
    first, second = np.sort(distances, 0)[:2]
    walls = np.exp(-np.square((second - first) / rng.uniform(1.5, 4)))
    return rng.uniform(0.2, 1, len(seeds))[distances.argmin(0)] + 2 * walls


def rings(rng: Generator) -> np.ndarray:
    """A powder's diffraction pattern, round a beam stop."""
    radius = np.hypot(_Y - rng.uniform(0, SIDE), _X - rng.uniform(0, SIDE))
    peaks = rng.uniform((20, 0.7, 0.2), (220, 3, 3), (14, 3))
    light = 0.3 + sum(
        height * np.exp(-np.square((radius - at) / width)) for at, width, height in peaks
    )
    return light / (1 + radius / 40) * (0.02 + (radius > 12))


def lattice(rng: Generator) -> np.ndarray:
    """A strained crystal."""
    turn, step = rng.uniform(0, np.pi), 2 * np.pi / rng.uniform(4, 14)
    y, x = _Y + 1.5 * _field(rng, 30), _X + 1.5 * _field(rng, 30)
    return np.exp(
        sum(
            0.5 * np.cos(step * (y * np.cos(a) + x * np.sin(a)))
            for a in turn + np.pi / 3 * np.arange(3)
        )
    )


def fibres(rng: Generator) -> np.ndarray:
    fields = (_field(rng, rng.uniform(8, 25)) for _ in range(3))
    across = (field / np.hypot(*np.gradient(field)) for field in fields)
    return 0.2 + sum(rng.uniform(0.2, 1) * np.exp(-np.square(own / 1.5)) for own in across)


def cluster(rng: Generator) -> np.ndarray:
    """Stars of a steep luminosity function, with wings, on clouds."""
    points = np.zeros(_Y.shape)
    np.add.at(
        points, tuple(rng.integers(SIDE, size=(2, 40))), 30 * rng.pareto(0.6, 40).clip(0, 300)
    )
    width = rng.uniform(0.6, 1.6)
    stars = 0.9 * ndimage.gaussian_filter(points, width) + 0.1 * ndimage.gaussian_filter(
        points, 3 * width
    )
    return np.exp(0.3 * _field(rng, 8)) + stars


def colonies(rng: Generator) -> np.ndarray:
    """Bright bodies on a dark ground."""
    inside = _field(rng, rng.uniform(5, 14)) > rng.uniform(0, 1)
    return 0.02 + ndimage.gaussian_filter(inside * np.exp(0.3 * _field(rng, 2)), 0.8)


def rock(rng: Generator) -> np.ndarray:
    """A texture as fine as the pixels."""
    return np.exp(0.3 * _field(rng, 12) + rng.uniform(0.2, 0.6) * _field(rng, 0.3))


def haze(rng: Generator) -> np.ndarray:
    return np.exp(0.3 * _field(rng, rng.uniform(10, 30)))


KINDS: tuple[Callable[[Generator], np.ndarray], ...] = (
    foam,
    rings,
    lattice,
    fibres,
    cluster,
    colonies,
    rock,
    haze,
)


def faint_features(rng: Generator, light: np.ndarray) -> list[np.ndarray]:
    """Six oval spots and a trail, each at 6 to 10 standard deviations on `light`."""
    shapes = []
    for number in range(7):
        y, x = _Y - rng.uniform(16, SIDE - 16), _X - rng.uniform(16, SIDE - 16)
        turn, (long, short) = rng.uniform(0, np.pi), rng.uniform(0.8, 3, 2) if number else (40, 0.9)
        along, across = y * np.cos(turn) + x * np.sin(turn), x * np.cos(turn) - y * np.sin(turn)
        shapes.append(np.exp(-(np.square(along / long) + np.square(across / short)) / 2))
    features = []
    for shape in shapes:
        heights, near = np.geomspace(1e-3, 1e4, 200)[:, None], shape > 0.01
        source, under = heights * shape[near], light[near]
        scores = np.sqrt(2 * ((source + under) * np.log1p(source / under) - source).sum(1))
        features.append(shape * np.interp(rng.uniform(6, 10), scores, heights[:, 0]))
    return features
