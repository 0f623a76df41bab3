"""The line of variance against mean, fitted to readings by reweighted least squares."""

from typing import NamedTuple

import numpy as np

from skellamctl.noise.measuring.readings import Guess, Readings

_ROUNDS = 8
# In a typical pixel. Noise that does not rise with the light is that of ever more photons; with
# this many it is as good as even.
_MOST_PHOTONS = 3000


class Line(NamedTuple):
    """``variance = at_anchor + gain * (mean - anchor)``."""

    gain: float
    anchor: float = 0.0
    at_anchor: float = 0.0

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return np.maximum(self.at_anchor + self.gain * (mean - self.anchor), 0)

    def residual(self, readings: Readings, log_factor: np.ndarray | float = 0.0) -> np.ndarray:
        expected = self(readings.mean) * np.exp(log_factor) + readings.floor
        least = np.exp(readings.log_variance - 10)
        return readings.log_variance - np.log(np.maximum(expected, least))


class Bounds(NamedTuple):
    """What is known of the variance at one value."""

    anchor: float
    at_anchor: float | None = None
    # If that is not known, the line still cannot span zero over this many photons above it.
    slack: float = 0.0


def fit_line(
    readings: Readings, bounds: Bounds, prior: Guess, log_factor: np.ndarray | float = 0.0
) -> Line:
    """Of the variance over ``exp(log_factor)``, with a `prior` on the gain's logarithm."""
    unit = float(np.exp(np.median(readings.log_variance - log_factor) / 2))  # A typical deviation.
    x, scale = (readings.mean - bounds.anchor) / unit, np.exp(log_factor) * unit**2
    floor, total = readings.floor / scale, np.exp(readings.log_variance) / scale
    known = None if bounds.at_anchor is None else bounds.at_anchor / unit**2
    expected = np.exp(prior.value - np.log(unit)) if np.isfinite(prior.error) else 1.0
    gain, residual = expected, np.zeros(len(x))
    # The weights allow for the error that cells share, which does not touch the slope.
    of_cells = readings.weights().sum() / np.sum(1 / (readings.error**2 + 4 * readings.shared**2))
    for _ in range(_ROUNDS):
        # The logarithm is made linear about the last fit, and so is the prior.
        target, weight = total * (1 + residual) - floor, readings.weights(residual) / total**2
        off = np.log(expected / gain)
        belief = of_cells * 5 / (4 * (1.5 * prior.error) ** 2 + off**2) / gain**2
        w, wx, wxx = weight.sum(), weight @ x, weight @ (x * x) + belief
        wt, wxt = weight @ target, weight @ (x * target) + belief * gain * (1 + max(off, -0.7))
        gain = max((w * wxt - wx * wt) / max(w * wxx - wx * wx, 1e-12 * w * wxx), 0)
        gain = max(gain, _MOST_PHOTONS**-0.5)
        base = (wt - gain * wx) / w
        if known is not None or base < -bounds.slack * gain**2:
            base = -bounds.slack * gain**2 if known is None else known
            span = np.maximum(x - (bounds.slack * gain if known is None else 0), 0)
            gain = weight @ (span * (target - max(base, 0))) / max(weight @ span**2, 1e-300)
            gain = max(gain, _MOST_PHOTONS**-0.5)
            base = -bounds.slack * gain**2 if known is None else known
        line = Line(gain * unit, bounds.anchor, base * unit**2)
        residual = line.residual(readings, log_factor)
        total = np.exp(readings.log_variance - residual) / scale
        residual = np.clip(residual, -3, 3)
    return line
