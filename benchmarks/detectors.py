"""Seeded pairs of a scene and a detector, denoised with no options and with the true model."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import imageio.v3 as iio
import numpy as np
from numpy.random import Generator
from scipy import ndimage

import skellamctl
from benchmarks.common import snr, table

SIDE, NEAR_DB = 128, 0.3
PICTURES = sorted((Path(__file__).parents[1] / "sample_images/clean").glob("*.png"))


def between(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def picture(rng: Generator) -> np.ndarray:
    clean = iio.imread(PICTURES[rng.integers(len(PICTURES))]).astype(float)
    clean = clean.mean(2) if clean.ndim == 3 else clean
    top, left = (rng.integers(extent - SIDE + 1) for extent in clean.shape)
    return ndimage.gaussian_filter(clean[top : top + SIDE, left : left + SIDE], 0.5) + 2


def cells(rng: Generator) -> np.ndarray:
    coarse, fine = (
        ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), width, mode="wrap")
        for width in (rng.uniform(5, 12), rng.uniform(1.5, 3))
    )
    inside = ndimage.gaussian_filter(1.0 * (coarse > rng.uniform(0, 1) * coarse.std()), 1)
    return between(rng, 0.02, 0.5) + inside * np.exp(0.4 * fine / fine.std())


def stars(rng: Generator, density: float | None = None) -> np.ndarray:
    number = int(SIDE**2 * (density or between(rng, 3e-4, 5e-3)))
    points = np.zeros((SIDE, SIDE))
    fluxes = between(rng, 3, 20) * np.minimum(rng.pareto(rng.uniform(1, 2), number) + 1, 200)
    np.add.at(points, tuple(rng.integers(SIDE, size=(2, number))), fluxes)
    return 1 + ndimage.gaussian_filter(points, between(rng, 0.45, 1.5))


def crowd(rng: Generator) -> np.ndarray:
    return stars(rng, between(rng, 0.02, 0.1))


def lattice(rng: Generator) -> np.ndarray:
    y, x = np.indices((SIDE, SIDE))
    waves, angle, period = rng.integers(1, 4), rng.uniform(0, np.pi), between(rng, 2.4, 8)
    angles = angle + np.pi * np.arange(waves) / waves
    phases = (2 * np.pi / period * (x * np.cos(a) + y * np.sin(a)) for a in angles)
    pattern = sum(np.cos(phase + rng.uniform(0, 7)) for phase in phases) / waves
    return (1 + rng.uniform(0.3, 0.9) * pattern) * (1 + rng.uniform(0, 1) * x / SIDE)


@dataclass(frozen=True)
class Frame:
    pixels: np.ndarray
    light: np.ndarray  # What the pixels average, less the offset.
    offset: float = 0.0
    model: dict[str, Any] = field(default_factory=dict)  # The options that state the truth.


def counter(rng: Generator, light: np.ndarray) -> Frame:
    return Frame(rng.poisson(light).astype(np.int32), light, 0, {"gain": 1})


def camera(rng: Generator, light: np.ndarray, offset: float | None = None) -> Frame:
    gain = between(rng, 0.5, 16)
    read = gain * between(rng, 0.5, 3)
    offset = round(between(rng, 50, 1000) + 8 * read) if offset is None else offset
    pixels = np.rint(gain * rng.poisson(light) + rng.normal(offset, read, light.shape))
    model = {"gain": gain, "offset": offset, "read_noise": read}
    return Frame(pixels.astype(np.int32), gain * light, offset, model)


def negative_offset(rng: Generator, light: np.ndarray) -> Frame:
    return camera(rng, light, -round(between(rng, 20, 2000)))


def sky_subtracted(rng: Generator, light: np.ndarray) -> Frame:
    frame = camera(rng, light, 0)
    sky = float(np.median(frame.light)) + 0.37
    model = frame.model | {"offset": -sky}
    return Frame((frame.pixels - sky).astype(np.float32), frame.light, -sky, model)


def clipped_at_zero(rng: Generator, light: np.ndarray) -> Frame:
    frame = camera(rng, light, 0)
    return replace(frame, pixels=np.maximum(frame.pixels, 0))


def multiplier(rng: Generator, light: np.ndarray) -> Frame:
    """An EMCCD or a photomultiplier, whose photons differ in size; it is used for dim light."""
    light, gain, spread = light / 8, between(rng, 10, 100), rng.choice([1, 0.3])
    read, offset = gain * between(rng, 0.05, 0.4), round(between(rng, 200, 1000))
    bursts = rng.gamma(rng.poisson(light) / spread + 1e-9, gain * spread)
    model = {"gain": gain * (1 + spread), "offset": offset, "read_noise": read}
    pixels = np.rint(bursts + rng.normal(offset, read, light.shape))
    return Frame(pixels.astype(np.int32), gain * light, offset, model)


def zero_fill(rng: Generator, light: np.ndarray) -> Frame:
    frame, (y, x) = camera(rng, light), np.indices(light.shape)
    inside = [
        (y >= rng.integers(1, 6)) & (x < SIDE - rng.integers(6)),
        x > y * rng.uniform(0.05, 0.6),
        np.hypot(y - SIDE / 2, x - SIDE / 2) < rng.uniform(0.45, 0.65) * SIDE,
    ][rng.integers(3)]
    return replace(frame, pixels=frame.pixels * inside, model=frame.model | {"mask": inside})


def gap_markers(rng: Generator, light: np.ndarray) -> Frame:
    good = rng.random(light.shape) > 0.002
    good[(top := rng.integers(SIDE - 8)) : top + rng.integers(2, 8)] = False
    marker, kind = [(2**32 - 1, np.uint32), (-1, np.int32)][rng.integers(2)]
    pixels = np.where(good, rng.poisson(light), marker).astype(kind)
    return Frame(pixels, light, 0, {"gain": 1, "mask": good})


def saturating(rng: Generator, light: np.ndarray) -> Frame:
    frame = camera(rng, light)
    ceiling = int(np.quantile(frame.pixels, rng.uniform(0.9, 0.995)))
    return replace(frame, pixels=np.minimum(frame.pixels, ceiling))


def reconstructed(rng: Generator, light: np.ndarray) -> Frame:
    """As in PET and SPECT: no offset, and a filter that correlates the noise."""
    gain, width = between(rng, 1, 300), rng.uniform(0.4, 1.2)
    pixels, light = (
        gain * ndimage.gaussian_filter(a * 1.0, width) for a in (rng.poisson(light), light)
    )
    passed = np.square(ndimage.gaussian_filter(np.pad([[1.0]], 8), width)).sum()
    return Frame(pixels.astype(np.float32), light, 0, {"gain": gain * passed})


def hot_pixels(rng: Generator, light: np.ndarray) -> Frame:
    frame, hot = camera(rng, light), rng.random(light.shape) < between(rng, 3e-4, 3e-3)
    heights = np.rint(hot * frame.model["gain"] * rng.uniform(30, 1000, light.shape))
    return replace(frame, pixels=frame.pixels + heights.astype(np.int32))


def row_noise(rng: Generator, light: np.ndarray) -> Frame:
    frame = camera(rng, light)
    rows = rng.normal(0, frame.model["read_noise"] * rng.uniform(0.2, 0.8), (SIDE, 1))
    return replace(frame, pixels=np.rint(frame.pixels + rows).astype(np.int32))


SCENES = (picture, picture, cells, stars, crowd, lattice)
DETECTORS: tuple[Callable[[Generator, np.ndarray], Frame], ...] = (
    counter,
    camera,
    negative_offset,
    sky_subtracted,
    clipped_at_zero,
    multiplier,
    zero_fill,
    gap_markers,
    saturating,
    reconstructed,
    hot_pixels,
    row_noise,
)


def draw(seed: int) -> tuple[str, Frame]:
    """Successive seeds go through every pairing."""
    rng, (turn, kind) = np.random.default_rng(seed), divmod(seed, len(DETECTORS))
    scene, detector = SCENES[(turn + kind) % len(SCENES)], DETECTORS[kind]
    clean, level = scene(rng), between(rng, 1, 100)
    frame = detector(rng, clean * level / np.quantile(clean, 0.6))
    return f"{scene.__name__}, {detector.__name__.replace('_', ' ')}, {level:.0f} photons", frame


@dataclass(frozen=True)
class Outcome:
    seed: int
    name: str
    gained: float  # dB over the input.
    lost: float  # dB against the true model.
    warnings: tuple[str, ...]


def run(seed: int, method: str = "auto") -> Outcome:
    name, frame = draw(seed)
    data = frame.model.get("mask", ...)

    def score(pixels: np.ndarray) -> float:
        return snr(frame.light[data], pixels[data].astype(float) - frame.offset)

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        blind = score(skellamctl.denoise(frame.pixels, method=method))
        texts = tuple(str(each.message) for each in said)
        told = score(skellamctl.denoise(frame.pixels, method=method, **frame.model))
    return Outcome(seed, name, blind - score(frame.pixels), told - blind, texts)


def no_options(seeds: range = range(90_000, 90_504), method: str = "auto") -> list[Outcome]:
    outcomes = [run(seed, method) for seed in seeds]
    worse = [outcome for outcome in outcomes if outcome.gained < 0]
    near = np.mean([outcome.lost <= NEAR_DB for outcome in outcomes])
    table(
        "Scenes and detectors, with no options",
        ["pairs", "worse than the input", "of those, with no warning", f"within {NEAR_DB} dB"],
        [[len(outcomes), len(worse), sum(not each.warnings for each in worse), f"{near:.1%}"]],
    )
    table(
        "The five furthest from the true model",
        ["seed", "pair", "dB lost", "dB over the input", "warning"],
        (
            [o.seed, o.name, o.lost, o.gained, "; ".join(w.partition(":")[0] for w in o.warnings)]
            for o in sorted(outcomes, key=lambda outcome: -outcome.lost)[:5]
        ),
    )
    return outcomes
