"""How noisy each pixel is, and how its noise is shared with others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skellamctl.core.correlation import WHITE, Correlation
from skellamctl.model.image import Shape, Window, whole
from skellamctl.model.record import PerChannel

Level = np.ndarray | float


def hats(knots: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The weights (places, knots) of linear interpolation, which is level beyond the ends."""
    return np.stack([np.interp(places, knots, unit) for unit in np.eye(len(knots))], -1)


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """One channel's noise. A plain camera needs only the first three fields.

    A pixel whose mean is ``gain * photons + offset`` has the variance

        (gain² * photons + read_noise²) * exp(curve(mean) + level(plane) + field(y, x)).

    The line is the Poisson-Gaussian model of Foi, Trimeche, Katkovnik and Egiazarian (IEEE Trans.
    Image Processing 17, 2008). The rest is what processing does to it.
    """

    gain: float = 1.0  # Pixel units a photon.
    offset: float = 0.0
    read_noise: float = 0.0  # A standard deviation, in pixel units.
    source: str = "counts"  # Of the gain: flag, calibration, record, counts or fit.
    correlation: Correlation = WHITE  # Within a plane.
    tail: float = 0.0  # The photon noise's third cumulant is (1 + tail) times Poisson's.
    curve: np.ndarray | None = None  # (2, knots): means, and the logarithms there.
    # The rest are for an image of `shape`, and have its number of axes.
    shape: Shape = ()
    levels: np.ndarray | None = None  # A logarithm for each plane.
    field: np.ndarray | None = None  # Logarithms on an even grid, from edge to edge of a plane.
    lags: tuple[int, ...] = ()  # By axis: planes up to this many apart share noise.

    def to_photons(self, values: Level) -> Level:
        return (values - self.offset) / self.gain

    def to_pixels(self, photons: Level) -> Level:
        return self.gain * photons + self.offset

    @property
    def is_even(self) -> bool:
        """Whether the line alone gives the variance."""
        return self.curve is None and self.levels is None and self.field is None

    def for_shape(self, shape: Shape) -> Self:
        """Without what holds only for the image that was measured, if `shape` is another's."""
        return self if shape == self.shape else replace(self, levels=None, field=None)

    @cached_property
    def factors(self) -> tuple[float, float]:
        """Bounds on `factor`, from below and above."""
        given = (None if self.curve is None else self.curve[1], self.levels, self.field)
        parts = [part for part in given if part is not None]
        return math.exp(sum(map(np.min, parts))), math.exp(sum(map(np.max, parts)))

    def factor(self, mean: Level, window: Window | None = None) -> Level:
        """The variance over the line's. Without a `window`, that of the curve alone."""
        logarithm = 0.0 if self.curve is None else np.interp(mean, *self.curve)
        if window is not None and self.levels is not None:
            parts = zip(window, self.levels.shape, strict=True)
            logarithm = logarithm + self.levels[tuple(p if n > 1 else slice(1) for p, n in parts)]
        if window is not None and (field := self.field) is not None:
            for axis, (part, knots) in enumerate(zip(window, field.shape, strict=True)):
                if knots > 1:
                    grid = np.linspace(0, self.shape[axis] - 1, knots)
                    weights = hats(grid, np.arange(part.start, part.stop))
                    field = np.moveaxis(np.tensordot(weights, field, (1, axis)), 0, axis)
            logarithm = logarithm + field
        return np.exp(logarithm)

    def variance(self, mean: Level, window: Window | None = None) -> Level:
        """In squared pixel units, of pixels with this `mean` that fill `window`."""
        return (self.gain * (mean - self.offset) + self.read_noise**2) * self.factor(mean, window)

    def sample(self, photons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Pixel values, not rounded, for a whole image that expects these `photons`.

        Planes are independent, whatever the `lags`. They lie along the last two axes.
        """
        factor = self.factor(self.to_pixels(photons), whole(photons.shape))
        if self.tail:  # Each photon has a gamma-distributed gain; the limit is a gamma variate.
            spread = min(self.tail, 0.99) / (1 - min(self.tail, 0.99))
            arrived = rng.poisson(photons / factor * (1 + spread))
            counts = factor * rng.gamma(arrived / spread, spread) / (1 + spread)
        else:
            counts = (
                rng.poisson(photons) if self.is_even else factor * rng.poisson(photons / factor)
            )
        if (self.gain, self.offset, self.read_noise, self.correlation) == (1, 0, 0, WHITE):
            return counts
        values = np.asarray(self.to_pixels(counts))
        if self.read_noise:
            values = values + np.sqrt(factor) * rng.normal(0, self.read_noise, photons.shape)
        if not self.correlation:
            return values
        mean, response = self.to_pixels(photons), self.correlation.spectrum(photons.shape[-2:])
        return mean + np.fft.ifft2(np.fft.fft2(values - mean) * np.sqrt(response)).real


def per_channel(models: Sequence[NoiseModel], name: str) -> PerChannel:
    """One number where all channels agree, else one for each."""
    values = tuple(float(getattr(model, name)) for model in models)
    return values[0] if len(set(values)) == 1 else values
