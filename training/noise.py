"""Draws noise as instruments make it, in units where the photons' variance equals their mean.

This is wider than the product's `NoiseModel`, which has to describe it as well as it can.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

from skellamctl.core.correlation import WHITE, Correlation
from training.synthetic import log_uniform


class Reading(NamedTuple):
    values: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    correlation: Correlation = WHITE
    tail: float = 0.0  # The third cumulant is (1 + tail) * mean.


def _counted(
    rng: Generator, mean: np.ndarray, multiplied: bool = False
) -> tuple[np.ndarray, float]:
    """Independent noise of variance `mean`, and its tail."""
    kind = 0.1 if multiplied else rng.random()
    if kind < 0.02:  # Pixels differ a little in sensitivity.
        excess = rng.uniform(0.05, 0.4)
        return rng.poisson(rng.gamma(mean / excess * (1 + excess) + 1e-9, excess)) / (
            1 + excess
        ) - mean, excess / (1 + excess)
    if kind < 0.13:  # A multiplier gives each photon a gain of its own.
        spread = rng.uniform(0.1, 1.3)
        bursts = rng.gamma(rng.poisson(mean * (1 + spread)) / spread + 1e-9, spread)
        return bursts / (1 + spread) - mean, spread / (1 + spread)
    if kind < 0.21 and np.median(mean) > 2:  # Iterative reconstruction multiplies its errors.
        if rng.random() < 0.3:
            return rng.gamma(mean + 1e-9) - mean, 1.0
        spread = np.sqrt(np.log1p(1 / np.maximum(mean, 0.5)))
        return mean * np.expm1(spread * rng.standard_normal(mean.shape) - spread**2 / 2), 2.1
    return rng.poisson(mean) - mean, 0.0


def _blur(rng: Generator, fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
    """The response of a lag, an interpolation, a smoothing or a cut-off, along one axis or both."""
    kind, axes = rng.integers(4), ((fy,), (fx,), (fy, fx), (fy, fx), (fy, fx))[rng.integers(5)]
    lag, side = rng.uniform(0.05, 0.75 if len(axes) == 1 else 0.5), rng.uniform(0.1, 0.7) ** 2
    width, cut, order = log_uniform(rng, 0.35, 1.8), rng.uniform(0.15, 0.45), rng.integers(2, 8)
    response = np.ones((len(fy), len(fy)), complex)
    for f in axes:
        if kind == 0:
            response *= (1 - lag) / (1 - lag * np.exp(-2j * np.pi * f))
        elif kind == 1:
            response *= (1 + 2 * side * np.cos(2 * np.pi * f)) / (1 + 2 * side)
        elif kind == 2:
            taps = np.exp(-np.square(len(fy) * f / width) / 2)
            response *= fft.fftn(taps).real / taps.sum()
    if kind == 3:
        response /= np.sqrt(1 + (np.hypot(fy, fx) / cut) ** (2 * order))
    return response


def _responses(rng: Generator, size: int) -> tuple[np.ndarray, np.ndarray | None]:
    """What a filter does to the noise; and to the scene, unless that is the same."""
    fy, fx = fft.fftfreq(size)[:, None], fft.fftfreq(size)[None]
    radius = np.hypot(fy * log_uniform(rng, 0.8, 1.25), fx)

    def gaussian(width: float) -> np.ndarray:
        return np.exp(-2 * np.square(np.pi * width * radius))

    kind = rng.random()
    if kind < 0.2:
        return gaussian(log_uniform(rng, 0.4, 1.6)), None
    if kind < 0.46:
        response = _blur(rng, fy, fx)
        return response, None if rng.random() < 0.8 else np.ones_like(response)
    if kind < 0.7:  # A scintillator spreads each event: a core, and a halo.
        width, share = log_uniform(rng, 1, 7), rng.uniform(0.2, 0.93)
        halo = gaussian(width) if rng.random() < 0.4 else 1 / (1 + (5 * width * radius) ** 2)
        return gaussian(rng.uniform(0, 1.1)) * (1 - share + share * halo), None
    if kind < 0.87:  # Tomography's ramp filter, with streaks where the object is long.
        window, bearing = gaussian(rng.uniform(0.2, 1.4)), np.arctan2(fy, fx) + rng.uniform(0, 7)
        streaks = np.sqrt(1 + rng.choice([0, 0.4, 0.8]) * np.cos(2 * bearing))
        ramp = (radius + log_uniform(rng, 0.002, 0.1)) ** rng.uniform(0.25, 0.8)
        return ramp * window * streaks, window
    if kind < 0.93:  # Sharpening, or deconvolution.
        lost = 1 - gaussian(rng.uniform(0.7, 3))
        return gaussian(rng.uniform(0, 1)) * (1 + rng.uniform(0.3, 2) * lost), None
    # A camera's own noise reduction, which spares edges and so the scene.
    slope = (1 + (radius / log_uniform(rng, 0.01, 0.2)) ** 2) ** -rng.uniform(0.15, 0.8)
    return slope, gaussian(rng.uniform(0, 0.8))


def _through(response: np.ndarray, image: np.ndarray) -> np.ndarray:
    return fft.ifft2(fft.fft2(image.astype(np.float32)) * response.astype(np.complex64)).real


def _filtered(rng: Generator, light: np.ndarray) -> Reading:
    response, on_scene = _responses(rng, len(light))
    if rng.random() < 0.22:  # Often an instrument has only a trace of it.
        share = rng.uniform(0.15, 0.7)
        response = 1 - share + share * response
    kernel = fft.ifft2(response).real
    passed = float(np.square(kernel).sum())
    # A blur averages photons, so fewer of them give the same noise.
    dose = passed if on_scene is None else log_uniform(rng, 1, 10)
    noise, tail = _counted(rng, dose * light)
    mean = np.maximum(_through(response if on_scene is None else on_scene, light), 0)
    variance = np.maximum(_through(fft.fft2(np.square(kernel) / passed), light), 0)
    values = mean + _through(response, noise) / np.sqrt(dose * passed)
    tail = (1 + tail) * float((kernel**3).sum()) / np.sqrt(dose * passed**3) - 1
    return Reading(values, mean, variance, Correlation.of_spectrum(abs(response) ** 2), tail)


def measured_correlation(noise: np.ndarray) -> Correlation:
    """That of evenly strong noise. The coarsest bands hold few samples, and so are pooled."""
    table = Correlation.of_spectrum(abs(fft.fft2(noise - noise.mean())) ** 2 + 1e-12).table.copy()
    table[:2], table[:, :2] = table[:2].mean(0), table[:, :2].mean(1, keepdims=True)
    table[:2, :2] = (table[:2, :2].mean() + table[2, :2].mean()) / 2
    return Correlation.of_bands(table)


def _demosaiced(rng: Generator, noise: np.ndarray) -> np.ndarray:
    """One colour of a mosaic, interpolated, with detail borrowed from the other colours."""
    rows, columns = np.indices(noise.shape[1:]) + rng.integers(2, size=(2, 1, 1))
    green = rng.random() < 0.45
    own = (rows + columns) % 2 == 0 if green else (rows % 2 == 0) & (columns % 2 == 0)
    taps = [[0, 1, 0], [1, 4, 1], [0, 1, 0]] if green else np.outer([1, 2, 1], [1, 2, 1])
    plane = ndimage.convolve(noise * own, np.array(taps)[None] / 4, mode="mirror")
    others = noise * ~own
    detail = others - ndimage.gaussian_filter(others, (0, 1, 1))
    plane = plane + rng.choice([0, 0.2, 0.5]) * detail
    if rng.random() < 0.6:  # A camera's smoothing of colour leaves a long tail.
        width = rng.uniform(1.2, 4)
        plane = plane + log_uniform(rng, 0.1, 3) * ndimage.gaussian_filter(plane, (0, width, width))
    return plane


def _enlarged(rng: Generator, images: np.ndarray) -> np.ndarray:
    size = images.shape[-1]
    order = rng.choice([0, 1, 1, 3])
    factor = 2 if order == 0 or rng.random() < 0.3 else rng.uniform(1.02, 3)
    small = images[:, : int(size / factor) + 2, : int(size / factor) + 2]
    zoom = {"zoom": factor, "order": order, "mode": "reflect", "grid_mode": True}
    return np.array([ndimage.zoom(image, **zoom)[:size, :size] for image in small])


def _interpolated(rng: Generator, light: np.ndarray) -> Reading:
    """By a rule that differs from pixel to pixel, so its effect is measured on plain noise."""
    noise, tail = _counted(rng, light)
    fields = np.array([noise, rng.standard_normal(light.shape), light], np.float32)
    if rng.random() < 0.6:
        noise, plain = _demosaiced(rng, fields[:2])
        mean = ndimage.gaussian_filter(light, rng.uniform(0.6, 1.4))
    else:
        noise, plain, mean = _enlarged(rng, fields)
    mean = np.maximum(mean, 0)
    values = mean + noise / plain.std()
    return Reading(values, mean, mean, measured_correlation(plain), 0.7 * (1 + tail) - 1)


def reconstructed(rng: Generator, light: np.ndarray, power: float = 1.0) -> Reading:
    """Iterative reconstruction multiplies its errors. Their variance is the mean to a `power`."""
    response, share = _responses(rng, len(light))[0], rng.uniform(0.1, 1)
    response = 1 - share + share * response / abs(response).max()
    plain = _through(response, rng.standard_normal(light.shape)) / np.sqrt(
        np.mean(abs(response) ** 2)
    )
    light = ndimage.gaussian_filter(light, rng.uniform(0.5, 1.5)) + 1e-9
    relative = np.minimum(light ** (power - 2) * light.mean() ** (1 - power), 3)
    spread = np.sqrt(np.log1p(relative))
    values = light * np.exp(spread * plain - spread**2 / 2)
    correlation = Correlation.of_spectrum(abs(response) ** 2)
    return Reading(values, light, relative * light**2, correlation, 2.1)


def of_photons(
    rng: Generator, light: np.ndarray, correlated: bool, multiplied: bool = False
) -> Reading:
    if not correlated:
        noise, tail = _counted(rng, light, multiplied)
        return Reading(light + noise, light, light, WHITE, tail)
    if (kind := rng.random()) < 0.1 and np.median(light) > 1.5:
        return reconstructed(rng, light)
    return _interpolated(rng, light) if kind > 0.78 else _filtered(rng, light)


def with_read_noise(
    rng: Generator, reading: Reading, variance: np.ndarray | float, in_rows: bool = True
) -> Reading:
    """Mostly white, added after any blur; or filtered like the rest; or partly in whole rows."""
    shape, kind = reading.values.shape, rng.random()
    read, own = rng.standard_normal(shape), WHITE
    if rng.random() < 0.2:  # Heavy tails.
        freedom = rng.uniform(5, 15)
        read = rng.standard_t(freedom, shape) * np.sqrt(1 - 2 / freedom)
    if reading.correlation and kind < 0.5:
        own = reading.correlation
        read = _through(np.sqrt(own.spectrum(shape)), read)
    elif kind > 0.8 and in_rows:  # A row's offset may drift along it.
        share, length = log_uniform(rng, 0.01, 0.4), log_uniform(rng, 6, 3000)
        along = 1 / (1 + np.square(2 * np.pi * length * fft.fftfreq(shape[1])))
        power = np.tile(1 - share + share * along / along.mean(), (shape[0], 1))
        power = power if rng.random() < 0.7 else power.T
        read, own = _through(np.sqrt(power), read), Correlation.of_spectrum(power)
    total, correlation = reading.variance + variance, reading.correlation
    if own != correlation:
        share = float(np.mean(variance / (total + 1e-12)))
        correlation = Correlation.of_bands(share * own.table + (1 - share) * correlation.table)
    values = reading.values + np.sqrt(variance) * read
    return reading._replace(values=values, variance=total, correlation=correlation)


def compressed(rng: Generator, values: np.ndarray, noise: float) -> np.ndarray:
    """As JPEG leaves planes: the cosines of 8x8 blocks are rounded, fine ones more coarsely."""
    *planes, size, _ = values.shape
    shift = rng.integers(8, size=2)
    blocks = np.roll(values, shift, (-2, -1)).reshape(*planes, size // 8, 8, size // 8, 8)
    fineness = np.hypot(*np.indices((8, 8)))[:, None]
    steps = noise * log_uniform(rng, 0.15, 1.5) * (1 + 0.16 * fineness**2)
    cosines = fft.dctn(blocks, axes=(-3, -1), norm="ortho")
    blocks = fft.idctn(np.rint(cosines / steps) * steps, axes=(-3, -1), norm="ortho")
    return np.roll(blocks.reshape(values.shape), -shift, (-2, -1))
