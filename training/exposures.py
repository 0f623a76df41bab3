"""Draws patches as instruments and their software leave them, with the truth about their noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from skellamctl.core.correlation import Correlation
from skellamctl.noise.measuring.statistics import CELL, cell_means, describe
from training import noise, scenes
from training.detectors import field
from training.synthetic import log_uniform

Curve = Callable[[np.ndarray], np.ndarray]
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(6)
_NODE_WEIGHTS /= _NODE_WEIGHTS.sum()


class Exposure(NamedTuple):
    values: np.ndarray  # NaN where missing.
    mean: np.ndarray
    variance: np.ndarray
    correlation: Correlation
    step: float  # Between possible values; 0 if there is none.
    line: float | None  # Where the variance is a line of slope 1 in the mean, its read variance.
    tail: float | None  # None after a tone curve.


def _crowd(rng: Generator, size: int) -> np.ndarray:
    points, number = np.zeros((size, size)), int(size**2 * log_uniform(rng, 0.002, 0.2))
    fluxes = np.minimum(rng.pareto(rng.uniform(0.8, 2.5), number) + 1, log_uniform(rng, 10, 3000))
    np.add.at(points, tuple(rng.integers(size, size=(2, number))), fluxes)
    stars = ndimage.gaussian_filter(points, log_uniform(rng, 0.25, 1.8))
    return 1 + log_uniform(rng, 1, 100) * stars


def _waves(rng: Generator, size: int) -> np.ndarray:
    """A few fine gratings of high contrast, added or multiplied, under a slow change of light."""
    grid, period, count = np.indices((size, size)), log_uniform(rng, 2.1, 9), rng.integers(1, 5)
    angles = rng.uniform(0, np.pi) * (rng.random() < 0.7) + np.pi * np.arange(count) / count
    steps = np.array([np.sin(angles), np.cos(angles)]).T * rng.choice([1, 1, 0.83], (count, 1))
    waves = np.cos(
        2 * np.pi / period * np.tensordot(steps, grid, 1) + rng.uniform(0, 7, (count, 1, 1))
    )
    pattern = waves.mean(0) if rng.random() < 0.6 else waves.prod(0)
    return (1 + rng.uniform(0.2, 1) * pattern) * np.exp(rng.uniform(0, 0.4) * field(rng, size, 3))


def _light(rng: Generator, corpus: scenes.Corpus, size: int) -> np.ndarray:
    levels = ((0.01, 0.5), (0.3, 10), (3, 300), (100, 5000))[
        rng.choice(4, p=(0.15, 0.3, 0.44, 0.11))
    ]
    if (kind := rng.random()) < 0.33:  # These are the scenes that look most like noise.
        light = _crowd(rng, size) if kind < 0.17 else _waves(rng, size)
        return light * (log_uniform(rng, *levels) / np.median(light))
    light = scenes.draw(rng, corpus, size, levels)
    if rng.random() < 0.25:  # Optics blur the scene, and not the noise.
        light = ndimage.gaussian_filter(light, log_uniform(rng, 0.5, 3))
    if rng.random() < 0.25:  # In transmission, contrast is low.
        contrast = log_uniform(rng, 0.02, 0.7)
        light = contrast * light + (1 - contrast) * np.median(light)
    if rng.random() < 0.25:  # An object on black, as a body is in a tomograph.
        outline = field(rng, size, rng.integers(2, 6))
        inside = 1.0 * (outline < np.quantile(outline, rng.uniform(0.25, 0.85)))
        inside = ndimage.gaussian_filter(inside, log_uniform(rng, 0.2, 2))
        light = light * (inside + log_uniform(rng, 1e-6, 0.1))
    return light


def _signal(rng: Generator, corpus: scenes.Corpus, size: int) -> np.ndarray:
    """A trace or a spectrum: a picture's rows, to and fro, with lines on it."""
    rows = _light(rng, corpus, size)
    rows[1::2] = rows[1::2, ::-1].copy()
    stretch, lines = log_uniform(rng, 1, 60), np.zeros(size**2)
    trace = np.interp(np.arange(size**2) / stretch, np.arange(size**2), rows.ravel())
    count = int(log_uniform(rng, 1, 100))
    lines[rng.integers(size**2, size=count)] = np.exp(rng.normal(3, 1.5, count)) * trace.mean()
    return (trace + ndimage.gaussian_filter1d(lines, log_uniform(rng, 0.5, 12))).reshape(size, -1)


def _curve(rng: Generator, reading: noise.Reading) -> Curve:
    """A tone curve, a logarithm, a square, an inversion, or a black level set too high."""
    top, kind = float(np.quantile(reading.values, 0.99)) + 1e-3, rng.integers(7)
    power, toe = log_uniform(rng, 0.35, 0.8), top * log_uniform(rng, 0.005, 0.3)
    sign = -1 if rng.random() < 0.2 else 1
    if kind < 2:
        cut = np.quantile(reading.values, rng.uniform(0.02, 0.5)) if kind else 0
        return lambda values: np.maximum(values - min(cut, np.median(reading.mean)), 0)
    if kind == 6:  # A camera's curve has a shoulder too.
        knee = top * log_uniform(rng, 0.1, 1)
        return lambda values: sign * top * (1 - knee / (knee + np.maximum(values, -knee / 2))) / 2
    power = (power, power, rng.uniform(1.2, 2), 0.05)[kind - 2]
    return lambda values: sign * top / power * (np.maximum(values + toe, toe / 3) / top) ** power


def _bent(curve: Curve, reading: noise.Reading) -> noise.Reading:
    """Gaussian noise through the curve gives the moments; their size is then measured."""
    nodes = curve(reading.mean + np.multiply.outer(_NODES, np.sqrt(reading.variance)))
    mean = np.tensordot(_NODE_WEIGHTS, nodes, 1)
    variance = np.tensordot(_NODE_WEIGHTS, np.square(nodes - mean), 1)
    return reading._replace(values=curve(reading.values), mean=mean, variance=variance)


def _remeasured(reading: noise.Reading) -> noise.Reading:
    least = 0.05 * np.median(reading.variance) + 1e-9
    scores = (reading.values - reading.mean) / np.sqrt(reading.variance + least)
    factor = np.square(scores).mean() / np.mean(reading.variance / (reading.variance + least))
    return reading._replace(variance=factor * reading.variance)


def expose(rng: Generator, light: np.ndarray, plain: bool = False) -> Exposure:
    """With `plain`, nothing is done that goes by the rows and columns."""
    size, typical = len(light), float(np.median(light[light > 0.05 * np.quantile(light, 0.85)]))
    # Multipliers are for light so dim that single photons stand out from the read noise.
    multiplied = typical < 1 and rng.random() < 0.35
    correlated = not plain and typical > 0.03 and rng.random() < 0.46
    flat = np.ones_like(light)
    if not plain and rng.random() < 0.1:
        flat = np.exp(log_uniform(rng, 0.1, 0.6) * field(rng, size, 3))
    reading, read = noise.of_photons(rng, light * flat, correlated, multiplied), 0.0
    if bends := not plain and typical > 1 and rng.random() < 0.06:
        reading = noise.reconstructed(rng, light * flat, rng.uniform(1, 2))
    elif multiplied or rng.random() < 0.55:
        read = log_uniform(rng, 0.01, 20) if rng.random() < 0.6 else 0.0
        read = read or (typical + 0.1) * log_uniform(rng, 0.03, 10)
        read = log_uniform(rng, 0.001, 0.2) if multiplied else read
        noisy = rng.random(light.shape) < log_uniform(rng, 0.005, 0.08) * (rng.random() < 0.2)
        own = read * np.where(noisy, rng.uniform(2, rng.uniform(4, 12), light.shape) ** 2, 1)
        reading = noise.with_read_noise(rng, reading, own, in_rows=not plain)
        reading = reading._replace(variance=reading.variance - own + read)
    values, mean, variance = reading.values / flat, reading.mean / flat, reading.variance / flat**2
    reading = reading._replace(values=values, mean=mean, variance=variance)
    line, tail = read if flat.min() == 1 and not bends else None, reading.tail
    step = float(line == 0 and not tail and not reading.correlation)

    if typical + read > 1 and rng.random() < 0.24:
        reading = _remeasured(_bent(_curve(rng, reading), reading))
        line, tail, step = None, None, 0.0
    deviation = float(np.sqrt(np.median(reading.variance)))
    if not plain and typical > 10 and deviation and rng.random() < (0.2 if correlated else 0.03):
        values = noise.compressed(rng, reading.values, deviation)
        scores = (values - reading.mean) / np.sqrt(reading.variance + 0.1 * deviation**2)
        reading = reading._replace(values=values, correlation=noise.measured_correlation(scores))
        reading, line, step = _remeasured(reading), None, 0.0
    values, variance = reading.values, reading.variance
    if rng.random() < (0.15 if step else 0.7):
        step = log_uniform(rng, 0.01, 1.5) * (np.sqrt(read) or max(deviation, 0.3) / 2)
        values = step * np.rint(values / step + rng.random() * bool(read))
        variance = variance + np.minimum(step**2 / 12, variance)
    elif rng.random() < 0.1:
        step = 0.0  # As if each pixel had been corrected a little.
    if rng.random() < 0.06:
        hot = rng.random(light.shape) < log_uniform(rng, 1e-4, 5e-3)
        values = values + hot * (deviation + 1) * np.exp(rng.normal(3, 1, light.shape))
    return Exposure(
        _with_gaps(rng, values), reading.mean, variance, reading.correlation, step, line, tail
    )


def _with_gaps(rng: Generator, values: np.ndarray) -> np.ndarray:
    kind, size = rng.random(), len(values)
    if kind < 0.04:
        gaps = rng.random(values.shape) < log_uniform(rng, 0.002, 0.6)
    elif kind < 0.08:
        gaps = field(rng, size, rng.integers(3, 12)) > rng.uniform(-0.3, 1.5)
    elif kind < 0.11:
        gaps = abs(np.indices(values.shape)[rng.integers(2)] - rng.integers(size)) < rng.uniform(
            1, 8
        )
    elif kind < 0.16:  # Saturated.
        gaps = values > np.quantile(values, rng.uniform(0.85, 0.998))
    else:
        return values
    return np.where(gaps, np.nan, values)


def example(rng: Generator, corpus: scenes.Corpus, size: int, kind: str) -> dict[str, np.ndarray]:
    """The network's inputs and targets, for an "image", a "pair" of frames or a "signal"."""
    light = _signal(rng, corpus, size) if kind == "signal" else _light(rng, corpus, size)
    if kind == "pair":  # Side by side, so that one instrument takes both.
        moved = ndimage.shift(
            light, rng.normal(0, 1, 2) * rng.choice([0, 0, 0.3, 3]), order=1, mode="mirror"
        )
        light = np.tile(np.hstack([light, moved * np.exp(rng.normal(0, 0.03))]), (2, 1))
    seen, change = expose(rng, light, plain=kind == "signal"), None
    layers = np.array([seen.values, seen.mean, seen.variance])
    if kind == "pair":
        first, second = layers[:, :size, :size], layers[:, :size, size:]
        layers, change = (first + second) / 2, (first[:1] - second[:1]) / np.sqrt(2)
    elif kind == "signal":
        layers = layers.reshape(3, -1, CELL)
    found = describe(layers[:1], seen.step, change)
    known = ~np.isnan(layers[:1])
    mean, variance = (
        cell_means(known * layers[n : n + 1]) / (found.present + 1e-9) for n in (1, 2)
    )
    if seen.line is not None:  # The fit goes by the mean that was observed.
        variance = np.maximum(variance + found.mean - mean, 0)
    typical = float(found.typical.item()) or 1.0
    read, tail = seen.line or 0, seen.tail or 0
    usable = (found.present > 0.25) * bool(found.typical.item())
    return {
        "pixels": found.pixels[0],
        "cells": found.cells[0],
        "patch": found.patch[0],
        "variance": np.log((variance + found.floor) / found.power + 1e-5)[0] * usable[0],
        "usable": usable[0],
        "spectrum": seen.correlation.table.ravel(),
        "correlated": np.array(bool(seen.correlation)),
        "line": np.array([-np.log(typical) / 2, np.log(read / typical + 0.03), tail]),
        "tail_known": np.array(seen.tail is not None),
        "is_line": np.array(seen.line is not None),
    }
