"""Judges an estimate on real noisy data, by the photons that were kept from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skellamctl.core.metrics import decibels
from skellamctl.execution.config import Config
from skellamctl.execution.describe import summary
from skellamctl.execution.estimation import Estimation, measure_noise
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.observing import observe
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import load
from skellamctl.model.layout import smoothing_view
from skellamctl.statistics import held_out

DB = 10 / math.log(10)  # Decibels to a small relative change.
_RESOLVED = 2.0  # Standard errors.
_UNRESOLVED = (
    "too few pixels: the error that is left is too small for the held-out photons to measure, "
    "so the true figure in dB may well be higher"
)


@dataclass(frozen=True)
class Loss:
    """Squared errors in photons: an estimate's, cell by cell, and the noisy input's in all."""

    cells: np.ndarray
    noise: float
    signal: float  # The true intensity's sum of squares.

    def figures(self) -> dict[str, Any]:
        error, spread = held_out.positive_total(self.cells)
        return {
            "snr_db": decibels(self.signal, error),
            "gained_db": decibels(self.noise, error),
            "gained_db_error": DB * spread / error if error else math.nan,
            "warnings": [_UNRESOLVED] * bool(self.cells.sum() < _RESOLVED * spread),
        }

    def lead_over(self, other: "Loss") -> tuple[float, float]:
        """In dB, with a standard error from which the noise that they share has cancelled."""
        own, theirs = (held_out.positive_total(loss.cells)[0] for loss in (self, other))
        if not (own and theirs):
            return math.nan, math.nan
        spread = held_out.standard_error(self.cells / own - other.cells / theirs)
        return decibels(theirs, own), DB * spread


class Halves:
    """An image that is held whole, and dealt into two with half of its photons each."""

    def __init__(self, data: Acquisition, config: Config, memory: int) -> None:
        # As for the default method, so that every method meets the same halves.
        self._data, self._noise = measure_noise(data, config, memory)
        self._memory, layout = memory, self._data.layout
        self.facts = summary.of_noise(self._data, self._noise)
        self._stored = load(data.pixels)
        self._planes = list(layout.regions(layout.others(layout.plane)))
        self.counts, self._variance, self._read, self._photon, self._offset = np.zeros(
            (5, *layout.shape), np.float32
        )
        for window in self._planes:
            seen, units = self._observe(window)
            weight = np.float32(1) if seen.weight is None else seen.weight
            self._at(self.counts, window)[...] = seen.counts
            self._at(self._variance, window)[...] = seen.variance
            self._at(self._read, window)[...] = seen.read_variance * (weight > 0)
            self._at(self._photon, window)[...] = units.scale / np.where(weight > 0, weight, np.inf)
            self._at(self._offset, window)[...] = units.offset
        if not self._variance.sum() > 0:
            raise SkellamError("it has no photons to split; give a noisy image")

    def _at(self, array: np.ndarray, window: Any) -> np.ndarray:
        return smoothing_view(array[window], self._data.layout.plane)

    def _observe(self, window: Any) -> Any:
        detectors = [fit.model for fit in self._noise]
        return observe(self._data, detectors, self._data.layout.plane, window)

    def denoised(self, config: Config, half: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """By one of our methods, with the noise model of the whole. In photons, as `half` is."""
        data, step = self._data, self._photon
        if data.exposure is not None:
            step = step * np.nan_to_num(data.exposure.read(data.layout.photons))
        pixels = self._stored + step * (half - self.counts)
        if self._stored.dtype.kind != "f" and abs(pixels - np.rint(pixels)).max() < 1e-3:
            pixels = np.rint(pixels).astype(self._stored.dtype)
        run = Estimation.fit_to(replace(data, pixels=pixels), self._noise, config, self._memory)
        light = run.in_memory(run.store) - self._offset
        present = self._photon > 0
        return np.divide(light, self._photon, np.zeros_like(light), where=present), run.report()

    def loss(self, estimate: Callable[[np.ndarray], np.ndarray], seed: tuple[int, ...]) -> Loss:
        """`estimate` takes each half in turn, and the other half judges it."""
        rng, (e, read) = np.random.default_rng(seed), np.zeros((2, *self.counts.shape))
        present = self._photon > 0
        for window in self._planes:
            parts = held_out.split(self._observe(window)[0], rng)
            self._at(e, window)[...], self._at(read, window)[...] = parts
        errors = np.zeros_like(e)
        for each in (e * present, -e * present):  # Over both, h cancels, so any will do.
            doubled = 2.0 * estimate((self.counts - each) / 2 + read * present) * present
            errors += held_out.squared_errors(doubled, self.counts, self._variance, each, 0 * e) / 2
        # In the whole's photons, a half's error is twice the photons' and four times read noise's.
        noise = 2 * float((self._variance + self._read).sum(dtype=float))
        signal = float((np.square(self.counts, dtype=float) - self._variance).sum())
        return Loss(held_out.cell_sums(errors, self._data.layout.plane), noise, signal)
