"""Photon counts, with all that is known of their noise:

counts ~ Poisson(weight * rate + background) + Normal(0, read_variance).

Read noise of variance v is absorbed by adding v photons: the mean and the variance then agree
again, so every rule holds to second order. Risk estimates are told v, and take it as Gaussian.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from skellamctl.core.correlation import WHITE, Correlation
from skellamctl.core.haar import local_mean
from skellamctl.noise import exposure
from skellamctl.runtime.workspace import Workspace

ROUGH_LEVELS = 3  # Of the local mean that gives a rough rate.
_TINY = np.float32(1e-20)
Level = np.ndarray | float  # A number, or a map that broadcasts over the counts.


def _plus(values: np.ndarray, level: Level) -> np.ndarray:
    return values + np.asarray(level, np.float32) if np.any(level) else values


@dataclass(frozen=True)
class Observation:
    counts: np.ndarray  # float32, in 1, 2 or 3 dimensions; 0 where missing.
    weight: np.ndarray | None = None  # Exposure, from 0 (missing) to 1; None if all are 1.
    read_variance: Level = 0.0
    background: Level = 0.0
    correlation: Correlation = WHITE
    # Where those are maps: their typical sum, the same in every tile of an image.
    typical_pedestal: float | None = None
    colour: bool = False  # The first axis is red, green and blue.
    tail: float = 0.0  # The photon noise's third cumulant is (1 + tail) times its variance.
    lag: int = 0  # Planes along the first axis that are up to this many apart share noise.

    @property
    def pedestal(self) -> Level:
        """The even level that estimators add to the rate, for read noise and background."""
        if self.typical_pedestal is not None:
            return self.typical_pedestal
        return self.read_variance + self.background

    @property
    def maps(self) -> dict[str, np.ndarray]:
        """By name, the counts and all else that varies by pixel, in the counts' shape."""
        shape = self.counts.shape
        return {
            name: value if value.shape == shape else np.broadcast_to(value, shape)
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray) and value.ndim
        }

    def with_maps(self, maps: dict[str, Any]) -> "Observation":
        return replace(self, **maps)

    def __getitem__(
        self, index: int | slice | np.ndarray | tuple[slice | int, ...]
    ) -> "Observation":
        """A part, with its maps."""
        first = index[0] if isinstance(index, tuple) else index
        lag = self.lag // (first.step or 1) if isinstance(first, slice) else 0
        return self.with_maps({"lag": lag, **{name: own[index] for name, own in self.maps.items()}})

    def equals(self, other: "Observation") -> bool:
        return all(
            np.array_equal(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)
        )

    @cached_property
    def is_even(self) -> bool:
        """Whether pixels of one rate have one distribution."""
        return self.typical_pedestal is None and (
            self.weight is None or bool(self.weight.min() == 1)
        )

    @property
    def present(self) -> np.ndarray | None:
        return None if self.weight is None else self.weight > 0

    def _masked(self, values: np.ndarray) -> np.ndarray:
        return values if self.weight is None else values * self.present

    @property
    def variance(self) -> np.ndarray:
        """An unbiased estimate of each count's variance."""
        return self._masked(_plus(self.counts, self.read_variance))

    def mean(self, rate: np.ndarray) -> np.ndarray:
        """What `counts` would average at this rate."""
        return self._masked(
            _plus(rate if self.weight is None else rate * self.weight, self.background)
        )

    def expected(self, rate: np.ndarray) -> np.ndarray:
        """What `variance` would average at this rate."""
        return self._masked(_plus(self.mean(rate), self.read_variance))

    def scaled(self, factor: float) -> "Observation":
        """As if each photon were `factor` photons."""
        if factor == 1:
            return self
        return replace(
            self,
            counts=self.counts * factor,
            read_variance=self.read_variance * factor,
            background=self.background * factor,
            typical_pedestal=self.typical_pedestal and self.typical_pedestal * factor,
        )

    def thinned(self, removed: np.ndarray, share: float) -> "Observation":
        """Less a perturbation with `share` of the noise's variance, dimmed to be Poisson again."""
        return replace(self, counts=self.counts - self._masked(removed)).scaled(1 / (1 + share))

    def as_poisson(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Counts and exposure that are Poisson in mean and variance, for the rate plus `pedestal`.

        A pixel with more read noise or background is like one with less exposure. How much less
        depends on the rate, but weakly, so a rough one serves.
        """
        if self.is_even:
            return self.variance, None
        weight, pedestal = (
            np.ones_like(self.counts) if self.weight is None else self.weight,
            float(np.mean(self.pedestal)),
        )
        if not pedestal:
            return self.counts, weight
        light = self._masked(_plus(self.counts, -self.background))
        rough = np.maximum(local_mean(light, ROUGH_LEVELS), 0)
        rough /= local_mean(weight, ROUGH_LEVELS) + _TINY
        known = np.asarray(self.read_variance + self.background, np.float32)
        factor = weight * ((rough + pedestal) / (weight * rough + known + _TINY))
        return factor * (light + pedestal * weight), factor * weight

    def exposure_corrected(self, workspace: Workspace) -> np.ndarray:
        """What an ideal, evenly exposed detector would count of the rate plus `pedestal`."""
        if self.is_even:
            return _plus(self.counts, self.read_variance)
        weight = np.ones_like(self.counts) if self.weight is None else self.weight
        light = self._masked(_plus(self.counts, -self.background))
        known = self.read_variance + self.background
        exposure_corrected = exposure.complete(
            light, weight, known, self.pedestal, self.colour, workspace
        )
        return _plus(exposure_corrected, self.pedestal)

    def without_pedestal(self, estimate: np.ndarray) -> np.ndarray:
        return _plus(estimate, -self.pedestal)
