"""Draws a noisy copy of a clean image, or a dimmer copy of real counts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skellamctl.execution.input.acquisition import pass_windows, read_values
from skellamctl.model.errors import SkellamError, check_number
from skellamctl.model.image import Pixels, Sink, Window
from skellamctl.model.layout import Layout
from skellamctl.noise import simulation
from skellamctl.noise.model import NoiseModel

_MOST_PHOTONS = 1e15


@dataclass(frozen=True)
class Dose:
    """How much light to give: exactly one of the three."""

    snr_db: float | None = None
    peak: float | None = None
    thin: float | None = None

    def __post_init__(self) -> None:
        if [self.snr_db, self.peak, self.thin].count(None) != 2:
            raise SkellamError("give exactly one of snr, peak and thin")
        if self.snr_db is not None and abs(check_number("snr", self.snr_db)) > 150:
            raise SkellamError("snr must lie between -150 and 150 dB")
        if self.peak is not None:
            check_number("peak", self.peak, above=0)
        if self.thin is not None and check_number("thin", self.thin, above=0) > 1:
            raise SkellamError(f"thin is the share of photons kept: at most 1, not {self.thin:g}")


class Simulation:
    """Draws window by window. Each window has its own stream, so a rerun gives the same values."""

    def __init__(
        self,
        pixels: Pixels,
        layout: Layout,
        dose: Dose,
        detector: NoiseModel,
        seed: tuple[int, ...],
    ) -> None:
        self._pixels, self._layout, self._dose = pixels, layout, dose
        self._detector, self._seed = detector, seed
        self._windows = pass_windows(pixels, layout.photons)
        self.scale = self._find_scale()

    def _clean(self, window: Window) -> np.ndarray:
        return read_values(self._pixels, window).astype(float)

    def _find_scale(self) -> float:
        total = energy = top = 0.0
        for window in self._windows:
            clean = np.nan_to_num(self._clean(window))
            if clean.min() < 0:
                raise SkellamError("it has negative values, which no light gives; clip them first")
            if self._dose.thin is not None and (clean != np.rint(clean)).any():
                raise SkellamError(
                    "thinning needs whole counts; use --snr or --peak for this image"
                )
            total, top = total + clean.sum(), max(top, clean.max())
            energy += np.square(clean).sum()
        if self._dose.thin is not None:
            scale = self._dose.thin
        elif not energy:
            raise SkellamError(
                "it is black, so no scale gives it that much light; use another image"
            )
        elif self._dose.snr_db is not None:
            scale = simulation.scale_for_snr(self._dose.snr_db, total, energy)
        else:
            scale = (self._dose.peak or 0) / top
        if (
            not top * scale * max(self._detector.gain, 1) + abs(self._detector.offset)
            < _MOST_PHOTONS
        ):
            raise SkellamError(f"values would pass {_MOST_PHOTONS:g}; ask for less light or gain")
        return float(scale)

    def _draws(self) -> Iterator[tuple[Window, np.ndarray]]:
        for number, window in enumerate(self._windows):
            rng, clean = np.random.default_rng([*self._seed, number]), self._clean(window)
            if self._dose.thin is not None:
                noisy = simulation.thin(np.nan_to_num(clean), self.scale, rng)
            else:
                noisy = simulation.expose(self.scale * np.nan_to_num(clean), self._detector, rng)
            missing = np.isnan(clean)
            yield window, np.where(missing, np.nan, noisy) if missing.any() else noisy
        if self._layout.alpha:
            for window in pass_windows(self._pixels, self._layout.opacity):
                yield window, np.asarray(self._pixels[window])

    def survey(self) -> tuple[np.dtype, np.ndarray | None]:
        """The smallest type that holds the values; and the values, if they are one window."""
        low, high, fractional = 0.0, 0.0, False
        for _, values in self._draws():
            fractional |= values.dtype.kind == "f"
            low = min(low, float(np.fmin.reduce(values, axis=None, initial=0)))
            high = max(high, float(np.fmax.reduce(values, axis=None, initial=0)))
        if fractional:  # Only floats can mark missing pixels.
            dtype = np.dtype(np.float32 if max(high, -low) <= 2**24 else np.float64)
        else:
            dtype = np.min_scalar_type(int(min(low, -high - 1) if low < 0 else high))
        return dtype, values.astype(dtype) if values.shape == self._layout.shape else None

    def store(self, sink: Sink) -> None:
        for window, values in self._draws():
            sink[window] = values

    def draw(self) -> np.ndarray:
        dtype, counts = self.survey()
        if counts is None:
            counts = np.empty(self._layout.shape, dtype)
            self.store(counts)
        return counts


def camera(dose: Dose, gain: float, offset: float, read_noise: float) -> NoiseModel:
    if dose.thin is not None and (gain, offset, read_noise) != (1, 0, 0):
        raise SkellamError("thinning takes and gives plain counts; leave out the camera options")
    return NoiseModel(
        check_number("gain", gain, above=0),
        check_number("offset", offset),
        check_number("read_noise", read_noise, at_least=0),
    )
