"""An observation as the stages take it: counts ~ Poisson(exposure * rate)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skellamctl.core.binning import bin_sums
from skellamctl.core.correlation import WHITE, Correlation
from skellamctl.core.haar import local_mean
from skellamctl.model.image import Window
from skellamctl.noise.observation import ROUGH_LEVELS, Observation

TINY = np.float32(1e-20)


@dataclass(frozen=True)
class Counts:
    values: np.ndarray
    exposure: np.ndarray | None = None  # None where it is 1 throughout.
    pedestal: float = 0.0  # The part of the rate that stands for read noise and background.
    correlation: Correlation = WHITE
    tail: float = 0.0

    @classmethod
    def of(cls, seen: Observation) -> Self:
        return cls(*seen.as_poisson(), float(np.mean(seen.pedestal)), seen.correlation, seen.tail)

    def __getitem__(self, window: Window) -> Self:
        exposure = None if self.exposure is None else self.exposure[window]
        return replace(self, values=self.values[window], exposure=exposure)

    @property
    def full_exposure(self) -> np.ndarray:
        return np.ones_like(self.values) if self.exposure is None else self.exposure

    def expected(self, rate: np.ndarray) -> np.ndarray:
        return rate if self.exposure is None else rate * self.exposure

    def precision(self, rate: np.ndarray, usual: float) -> np.ndarray:
        """One over a rate's variance. The `usual` rate is added, lest the black count for all."""
        return (1 if self.exposure is None else self.exposure) / (rate + np.float32(usual + 1e-9))

    def usual_exposure(self) -> np.ndarray | float:
        """That of the pixels nearby which have any."""
        if self.exposure is None:
            return 1.0
        squares, sums = (local_mean(self.exposure**n, ROUGH_LEVELS) + TINY for n in (2, 1))
        return squares / sums

    def around(self, pilot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's own rate, and its variance over the rate, for stages that take no weights.

        Only a pixel with far less exposure than its neighbours leans on `pilot`.
        """
        assert self.exposure is not None
        exposure = np.maximum(self.exposure, self.usual_exposure() / 2)
        return pilot + (self.values - self.exposure * pilot) / exposure, 1 / exposure

    def binned(self, factor: int) -> tuple[Self, float]:
        """In square bins; and their rate over the sum of their pixels' rates."""
        scale = 1 / self.correlation.of_box(factor)  # So that the bins' variance is their mean.
        binned = replace(
            self,
            values=scale * bin_sums(self.values, factor),
            exposure=None if self.exposure is None else bin_sums(self.exposure, factor) / factor**2,
            pedestal=scale * factor**2 * self.pedestal,
            correlation=self.correlation.binned(factor),
        )
        return binned, scale
