"""Fits and applies the paper's rules, exactly so under an exposure map."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from skellamctl.core import weighted
from skellamctl.core.haar import Band, Haar
from skellamctl.methods.bands import band_samples, holding_all_bands
from skellamctl.methods.interface import Estimate, Fitted, Patch, Sample, Settings
from skellamctl.methods.paper import rules
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace

# (band, y, t, each coefficient's weight) -> the band's rule.
FitBand = Callable[[Band, np.ndarray, np.ndarray, np.ndarray], rules.ShrinkageRule]
_LEAST_EXPOSURE = 0.03  # Below this a rule keeps next to nothing, and its table would be vast.


@dataclass(frozen=True)
class _UnderExposureMap:
    haar: Haar
    by_band: Mapping[Band, rules.ShrinkageRule]
    fitted_at: float  # The exposure for which the rules are right as they stand.

    def _rule(self, band: Band, y: np.ndarray, t: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """A detail's prior shrinks with the exposure, and its noise only as the root."""
        exposure = np.maximum(exposure / self.fitted_at, _LEAST_EXPOSURE)
        if isinstance(self.by_band[band], rules.SoftThreshold):
            return rules.band_rule(self.by_band, band, y, t / exposure, t)
        return exposure * rules.band_rule(self.by_band, band, y / exposure, t / exposure**2, t)

    def __call__(self, observation: Observation, _: Workspace) -> Estimate:
        counts, exposure = observation.as_poisson()
        exposure = np.ones_like(counts) if exposure is None else exposure
        rate = weighted.shrink(counts, exposure, self.haar.levels, self._rule)
        return Estimate(observation.without_pedestal(rate))


def _less_exposure(counts: Sample, exposures: Sample, haar: Haar, step: int) -> Iterator[tuple]:
    """Each band's sample, less the details that exposure alone would give."""
    both = (band_samples(sample, haar, step=step) for sample in (counts, exposures))
    for (band, y, t, weight), (_, lean, exposed, _) in zip(*both, strict=True):
        yield band, y - t * lean / np.maximum(exposed, 1e-20), t, weight


def fit_rules(fit_band: FitBand, sample: Sample, settings: Settings, step: int = 5) -> Fitted:
    haar = settings.haar
    if not settings.exposure_map or haar.kind != "undecimated":
        bands = band_samples(sample, haar, step=step)
        return rules.fitted({band: fit_band(band, *data) for band, *data in bands}, settings)
    counts, exposures = list[Patch](), list[Patch]()
    for patch in sample:
        values, exposure = patch.observation.as_poisson()
        counts.append(replace(patch, given=values))
        exposures.append(
            replace(patch, given=np.ones_like(values) if exposure is None else exposure)
        )
    squares = sum(p.weight * float(np.square(p.counts, dtype=float).sum()) for p in exposures)
    typical = math.sqrt(
        squares / (sum(p.weight * np.count_nonzero(p.counts) for p in exposures) or 1)
    )
    bands = _less_exposure(counts, exposures, haar, step)
    by_band = {band: fit_band(band, *data) for band, *data in bands}
    return holding_all_bands(_UnderExposureMap(haar, by_band, typical or 1.0), settings)
