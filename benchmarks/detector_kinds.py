"""Random scenes, and detectors that record them, each with the noise model that is true of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from numpy.random import Generator
from scipy import ndimage

from skellamctl.core.correlation import Correlation
from skellamctl.noise.model import NoiseModel

SIDE, PLANES = 128, 8
PICTURES = sorted((Path(__file__).parents[1] / "sample_images/clean").glob("*.png"))
_FY, _FX = np.meshgrid(*[np.fft.fftfreq(SIDE)] * 2, indexing="ij")
_RADIUS = np.hypot(_FY, _FX)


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
    mean: np.ndarray  # What the pixels would average.
    model: NoiseModel
    good: np.ndarray | None = None  # Where they are data.
    axes: str = "YX"


def _drawn(rng: Generator, light: np.ndarray, model: NoiseModel) -> Frame:
    model = replace(model, shape=light.shape)
    return Frame(
        np.rint(model.sample(light, rng)).astype(np.int32),
        np.asarray(model.to_pixels(light)),
        model,
    )


def _camera(rng: Generator) -> NoiseModel:
    gain = between(rng, 0.5, 16)
    read = gain * between(rng, 0.5, 3)
    return NoiseModel(gain, round(between(rng, 50, 1000) + 8 * read), read, "flag")


def counter(rng: Generator, light: np.ndarray) -> Frame:
    return _drawn(rng, light, NoiseModel())


def camera(rng: Generator, light: np.ndarray) -> Frame:
    return _drawn(rng, light, _camera(rng))


def negative_offset(rng: Generator, light: np.ndarray) -> Frame:
    return _drawn(rng, light, replace(_camera(rng), offset=-round(between(rng, 20, 2000))))


def _shifted(frame: Frame, by: float) -> Frame:
    model = replace(frame.model, offset=frame.model.offset + by)
    return Frame((frame.pixels + by).astype(np.float32), frame.mean + by, model)


def sky_subtracted(rng: Generator, light: np.ndarray) -> Frame:
    frame = camera(rng, light)
    return _shifted(frame, -float(np.median(frame.mean)) - 0.37)


def clipped_at_zero(rng: Generator, light: np.ndarray) -> Frame:
    frame = _drawn(rng, light, replace(_camera(rng), offset=0))
    return replace(frame, pixels=np.maximum(frame.pixels, 0))


def multiplier(rng: Generator, light: np.ndarray) -> Frame:
    """An EMCCD or a photomultiplier, whose photons differ in size; it is used for dim light."""
    gain, tail = between(rng, 15, 150), rng.choice([0.5, 0.23])
    read, offset = gain * between(rng, 0.03, 0.25), round(between(rng, 200, 1000))
    return _drawn(rng, light / 12, NoiseModel(gain, offset, read, "flag", tail=tail))


def zero_fill(rng: Generator, light: np.ndarray) -> Frame:
    frame, (y, x) = camera(rng, light), np.indices(light.shape)
    inside = [
        (y >= rng.integers(1, 6)) & (x < SIDE - rng.integers(6)),
        x > y * rng.uniform(0.05, 0.6),
        np.hypot(y - SIDE / 2, x - SIDE / 2) < rng.uniform(0.45, 0.65) * SIDE,
    ][rng.integers(3)]
    return replace(frame, pixels=frame.pixels * inside, good=inside)


def gap_markers(rng: Generator, light: np.ndarray) -> Frame:
    frame, good = counter(rng, light), rng.random(light.shape) > 0.002
    good[(top := rng.integers(SIDE - 8)) : top + rng.integers(2, 8)] = False
    marker, kind = [(2**32 - 1, np.uint32), (-1, np.int32), (9.96921e36, np.float32)][
        rng.integers(3)
    ]
    return replace(
        frame, pixels=np.where(good, frame.pixels.astype(float), marker).astype(kind), good=good
    )


def saturating(rng: Generator, light: np.ndarray) -> Frame:
    frame = camera(rng, light)
    ceiling = int(np.quantile(frame.pixels, rng.uniform(0.9, 0.995)))
    return replace(
        frame, pixels=np.minimum(frame.pixels, ceiling), mean=np.minimum(frame.mean, ceiling)
    )


def hot_pixels(rng: Generator, light: np.ndarray) -> Frame:
    """They are kept, as stars would be."""
    frame, hot = camera(rng, light), rng.random(light.shape) < between(rng, 3e-4, 3e-3)
    heights = np.rint(hot * frame.model.gain * rng.uniform(30, 1000, light.shape)).astype(np.int32)
    return replace(frame, pixels=frame.pixels + heights, mean=frame.mean + heights)


def row_noise(rng: Generator, light: np.ndarray) -> Frame:
    frame, power = camera(rng, light), np.ones(light.shape)
    deviation = frame.model.read_noise * rng.uniform(0.2, 0.8)
    power[:, 0] += SIDE * deviation**2 / np.median(frame.model.variance(frame.mean))
    read = float(np.hypot(frame.model.read_noise, deviation))
    model = replace(frame.model, read_noise=read, correlation=Correlation.of_spectrum(power))
    pixels = np.rint(frame.pixels + rng.normal(0, deviation, (SIDE, 1))).astype(np.int32)
    return Frame(pixels, frame.mean, model)


def _filtered(rng: Generator, light: np.ndarray, response: np.ndarray) -> Frame:
    gain = between(rng, 1, 300)
    pixels, mean = (
        gain * np.fft.ifft2(np.fft.fft2(a) * response).real for a in (rng.poisson(light), light)
    )
    power = np.square(abs(response))
    model = NoiseModel(gain * power.mean(), 0, 0, "flag", Correlation.of_spectrum(power))
    return Frame(pixels.astype(np.float32), mean, model)


def _gaussian(width: float) -> np.ndarray:
    return np.exp(-2 * np.square(np.pi * width * _RADIUS))


def smoothed(rng: Generator, light: np.ndarray) -> Frame:
    """As in PET and SPECT: no offset, and a filter that correlates the noise."""
    return _filtered(rng, light, _gaussian(rng.uniform(0.4, 1.2)))


def scintillator(rng: Generator, light: np.ndarray) -> Frame:
    halo = rng.uniform(0.3, 0.8)
    response = (1 - halo) * _gaussian(rng.uniform(0.3, 0.7)) + halo * _gaussian(rng.uniform(2, 5))
    return _filtered(rng, light, response)


def scanner(rng: Generator, light: np.ndarray) -> Frame:
    lag = rng.uniform(0.2, 0.6)
    return _filtered(rng, light, (1 - lag) / (1 - lag * np.exp(-2j * np.pi * _FX)))


def tomograph(rng: Generator, light: np.ndarray) -> Frame:
    """A ramp filter leaves even noise that is weak at large scales."""
    width = rng.uniform(0.5, 1)
    spectrum = Correlation.of_spectrum((_RADIUS + 0.01) * _gaussian(width) ** 2)
    model = NoiseModel(10, 1000, 10 * float(np.sqrt(8 * np.median(light))), "flag", spectrum)
    return _drawn(rng, ndimage.gaussian_filter(light, width), model)


def flat_fielded(rng: Generator, light: np.ndarray) -> Frame:
    y, x = (np.indices((9, 9)) - rng.uniform(3, 5, (2, 1, 1))) / 4
    return _drawn(
        rng, light, replace(_camera(rng), field=np.log1p(rng.uniform(0.5, 2) * (y * y + x * x)))
    )


def tone_curve(rng: Generator, light: np.ndarray) -> Frame:
    """Gamma-encoded, and perhaps inverted, as a negative is."""
    light, power, sign = 3 * light + 5, rng.uniform(0.4, 0.7), rng.choice([1, 1, -1])
    scale = sign * 200 / np.quantile(light, 0.99) ** power
    levels = np.geomspace(light.min(), light.max(), 24)
    values = scale * rng.poisson(levels, (20_000, len(levels))) ** power
    means, variances = values.mean(0), values.var(0)
    gain = float(np.sqrt(np.median(variances)) / 20)
    line = NoiseModel(gain, float(means.min() - 400 * gain), 0, "calibration")
    curve = np.array([means, np.log(variances / line.variance(means))])[:, ::sign]
    pixels = (scale * rng.poisson(light) ** power).astype(np.float32)
    return Frame(pixels, np.interp(light, levels, means), replace(line, curve=curve))


def _movie(rng: Generator, light: np.ndarray, planes: int = PLANES) -> np.ndarray:
    step = rng.integers(-1, 2, 2) * rng.integers(2)
    return np.array([np.roll(light, n * step, (0, 1))[32:96, 32:96] for n in range(planes)])


def movie(rng: Generator, light: np.ndarray) -> Frame:
    return replace(camera(rng, _movie(rng, light)), axes="TYX")


def unequal_frames(rng: Generator, light: np.ndarray) -> Frame:
    """Rates, from frames of different lengths."""
    seconds = np.geomspace(1, between(rng, 4, 60), PLANES)[:, None, None]
    model = NoiseModel(between(rng, 20, 500), 0, 0, "flag", levels=np.log(seconds.mean() / seconds))
    return replace(_drawn(rng, _movie(rng, light), model), axes="TYX")


def rolling_mean(rng: Generator, light: np.ndarray) -> Frame:
    count = int(rng.integers(2, 5))
    frame = camera(rng, _movie(rng, light, PLANES + count - 1))
    pixels, mean = (
        np.mean([a[n : n + PLANES] for n in range(count)], 0) for a in (frame.pixels, frame.mean)
    )
    gain, read = frame.model.gain / count, frame.model.read_noise / count**0.5
    model = replace(frame.model, gain=gain, read_noise=read, lags=(count - 1, 0, 0))
    return Frame(pixels.astype(np.float32), mean, model, axes="TYX")


SCENES = (picture, picture, cells, stars, crowd, lattice)
DETECTORS: tuple[Callable[[Generator, np.ndarray], Frame], ...] = (
    *(counter, camera, negative_offset, sky_subtracted, clipped_at_zero, multiplier, zero_fill),
    *(gap_markers, saturating, hot_pixels, row_noise, smoothed, scintillator, scanner, tomograph),
    *(flat_fielded, tone_curve, movie, unequal_frames, rolling_mean),
)
