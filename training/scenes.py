"""Draws clean patches, in photons: pictures from the corpus, star fields and empty fields."""

from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from training.corpus import SHARES
from training.synthetic import clouds, filaments, labyrinth, log_uniform

Corpus = dict[str, list[np.ndarray]]

# Stars in training breed false stars on empty sky, so empty fields balance them.
_EMPTY, _STAR_FIELDS, _STARS_ON_PICTURES = 0.06, 0.15, 0.04
_SPARSE = ("nuclei", "fluorescence")
_OVERSAMPLED = (*_SPARSE, "cells", "filaments")


def load(path: Path, split: str) -> Corpus:
    with np.load(path) as stored:
        return {
            kind: [stored[name] for name in stored.files if name.startswith(f"{split}/{kind}/")]
            for kind in SHARES
        }


def _crop(rng: Generator, corpus: Corpus, kind: str, size: int) -> np.ndarray:
    picture = corpus[kind][rng.integers(len(corpus[kind]))]
    # Microscopes often have several pixels to their finest detail.
    enlarged = rng.random() < (0.5 if kind in _OVERSAMPLED else 0.08)
    side = min(int(size / rng.uniform(1.2, 2.6)) if enlarged else size, *picture.shape)
    # Between cells there is only the source's own noise, so take the liveliest of a few places.
    places = rng.integers(np.array(picture.shape) - side + 1, size=(4 if kind in _SPARSE else 1, 2))
    patches = (picture[y : y + side, x : x + side].astype(np.float32) for y, x in places)
    patch = max(patches, key=np.std)
    if side < size:
        patch = np.maximum(ndimage.zoom(patch, size / side, mode="reflect", grid_mode=True), 0)
    patch = np.rot90(patch, rng.integers(4))
    return patch if rng.random() < 0.5 else patch.T


def _picture(rng: Generator, corpus: Corpus, size: int) -> np.ndarray:
    patch = _crop(rng, corpus, rng.choice(list(SHARES), p=list(SHARES.values())), size)
    if rng.random() < 0.08:
        patch = 1.05 * patch.max() - patch
    return patch ** rng.uniform(0.7, 2.2) if rng.random() < 0.3 else patch


def _sky(rng: Generator, size: int, structured: bool) -> np.ndarray:
    """Flat or gently sloping; if `structured`, with clouds or waves of any size."""
    slopes = rng.normal(0, 0.25, 2) * (rng.random() < 0.35)
    logarithm = np.tensordot(slopes, np.indices((size, size)) / size, 1)
    if structured:
        pattern = (clouds, clouds, clouds, labyrinth, filaments)[rng.integers(5)](rng)
        zoom = log_uniform(rng, 1, 2.5)
        pattern = pattern[: int(size / zoom) + 2, : int(size / zoom) + 2]
        pattern = ndimage.zoom(pattern, zoom, order=1)[:size, :size]
        logarithm += rng.uniform(0.5, 1.5) * np.log(pattern / pattern.mean() + 0.3)
    return np.exp(logarithm)


def _sources(rng: Generator, size: int, sky: float) -> np.ndarray:
    """Stars and lines under one blur, from barely visible to 10^5 times the sky."""
    light, (rows, columns) = np.zeros((size, size)), np.indices((size, size))
    width, wings = log_uniform(rng, 0.2, 2.5), rng.choice([1.4, 1.8, 2.5, 4, 50, 50])
    faintest = 3 * (1 + width) * np.sqrt(1 + 4 * sky) * log_uniform(rng, 1, 8)
    if rng.random() < 0.15:  # Hot pixels have no blur, so faint ones are just like the noise.
        width, wings, faintest = 0.04, 50, 2 * faintest
    brightest = max(faintest * log_uniform(rng, 1.2, 3000), 1e5 * sky * (rng.random() < 0.1))
    for number in range(int(log_uniform(rng, 2, 50))):
        y, x = rng.uniform(0, size - 1, 2)
        square, flux = (rows - y) ** 2 + (columns - x) ** 2, log_uniform(rng, faintest, brightest)
        if number < 2 and rng.random() < 0.12:
            angle, length = rng.uniform(0, np.pi), log_uniform(rng, 2, size)
            along = (rows - y) * np.cos(angle) + (columns - x) * np.sin(angle)
            square = square - along**2 + np.maximum(abs(along) - length, 0) ** 2
            flux *= length / 2
        profile = (1 + square / (2 * wings * width**2)) ** -float(wings)  # Moffat's.
        light += flux / profile.sum() * profile
    return light


def _bodies(rng: Generator, size: int, sky: float) -> np.ndarray:
    """Discs, boxes and bars with sharp edges, from 20 to 10^4 times as bright as the sky."""
    light, grid = np.zeros((size, size)), np.indices((size, size))
    level, largest = (sky + 0.3) * log_uniform(rng, 20, 1e4), log_uniform(rng, 1.5, size / 4)
    for _ in range(rng.integers(1, 3 + int(size / largest / 3))):
        y, x = abs(grid - rng.integers(size, size=(2, 1, 1)) - rng.choice([0, 0.5], (2, 1, 1)))
        radius, narrow = largest * rng.uniform(0.5, 1), log_uniform(rng, 0.6, largest)
        y, x = (y, x) if rng.random() < 0.5 else (x, y)
        inside = np.hypot(y, x) < radius if rng.random() < 0.6 else (y < radius) & (x < narrow)
        light[inside] = level * rng.uniform(0.4, 1)
    return ndimage.gaussian_filter(light, rng.choice([0, 0, 0.7, 1.5]))


def _outline(rng: Generator, width: float, is_line: bool) -> np.ndarray:
    """A spot or a stretch of filament, of height 1, in a square of its own."""
    length = log_uniform(rng, 5, 22) if is_line else width * rng.choice([0, 0, 0.7])
    half, angle = int(length + 3 * width) + 1, rng.uniform(0, np.pi)
    y, x = np.indices((2 * half + 1,) * 2) - half - rng.uniform(-0.5, 0.5, (2, 1, 1))
    along, across = y * np.cos(angle) + x * np.sin(angle), x * np.cos(angle) - y * np.sin(angle)
    across += rng.choice([0, 0.01]) * rng.normal() * along**2
    return np.exp(-(across**2 + np.maximum(abs(along) - length, 0) ** 2) / (2 * width**2))


def faint_features(
    rng: Generator, scene: np.ndarray, pedestal: float, inflation: float
) -> tuple[np.ndarray, np.ndarray]:
    """Spots and filaments that the counts just prove, and where they lie.

    Each has a significance drawn for its own matched filter. Filaments have more shapes to be
    mistaken for, and so need more.
    """
    size, added, where = len(scene), np.zeros_like(scene), np.zeros_like(scene)
    heights = np.geomspace(1e-3, 1e3, 20)[:, None]
    for _ in range(int(log_uniform(rng, 1, 1 + size**2 / 1500))):
        is_line = rng.random() < 0.5
        shape = _outline(rng, log_uniform(rng, 0.7, 2 if is_line else 4), is_line)
        if len(shape) >= size:
            continue
        box = tuple(slice(a, a + len(shape)) for a in rng.integers(size - len(shape), size=2))
        source, under = heights * shape[shape > 0.02], scene[box][shape > 0.02] + pedestal + 1e-4
        reached = np.sqrt(2 * ((source + under) * np.log1p(source / under) - source).sum(1).clip(0))
        wanted = (log_uniform(rng, 5.5, 13) + 1.5 * is_line) * np.sqrt(inflation)
        height = np.exp(np.interp(np.log(wanted), np.log(reached + 1e-9), np.log(heights[:, 0])))
        is_dark = height < (scene + added)[box].min() / 2 and rng.random() < 0.3
        added[box] += (-height if is_dark else height) * shape
        where[box] = np.maximum(where[box], np.sqrt(shape))
    return added, where


def draw(rng: Generator, corpus: Corpus, size: int, levels: tuple[float, float]) -> np.ndarray:
    """A patch whose mean, stars aside, lies within `levels`."""
    kind = rng.random()
    on_sky = kind < _EMPTY + _STAR_FIELDS
    structured = kind > _EMPTY and rng.random() < 0.6
    patch = (_sky(rng, size, structured) if on_sky else _picture(rng, corpus, size)) + 1e-6
    level = log_uniform(rng, *levels)
    patch = patch * (level / patch.mean())
    if _EMPTY < kind < _EMPTY + _STAR_FIELDS + _STARS_ON_PICTURES:
        patch = patch + (_sources if rng.random() < 0.7 else _bodies)(rng, size, level)
    return np.minimum(patch, 1e7)
