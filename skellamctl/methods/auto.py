"""auto: the network, block matching where a sample shows that it pays, the check, and flux."""

from dataclasses import replace
from functools import partial

import numpy as np

from skellamctl.core.ramp import ramp
from skellamctl.methods import strategies
from skellamctl.methods.context import fitting as context
from skellamctl.methods.interface import Fitted, Sample, Settings
from skellamctl.methods.matching import filtering as matching
from skellamctl.methods.network import learned
from skellamctl.methods.plane import stages
from skellamctl.methods.plane.stages import Refiner
from skellamctl.methods.plane.trial import Trial, whole_or

# Of the error: what pays for a pass of matching, and what in all shows that the network misses
# repeats, so that further passes may pay. A saving includes the change's own noise, so on
# photographs the first is worth 0.1 dB, and 0.02 only a third of that.
_LEAST_SAVING, _GREAT_SAVING = 0.025, 0.05
_MOST_MISFIT = 1.25  # Under the right noise model, the network's hardly ever passes 1.2.
MATCHING_SHARE = 0.5  # On the whole; its rule gives each group of patches more or less.


def matcher(binning: int) -> Refiner:
    refine = partial(matching.refine, matching.learned)
    return Refiner("matching", refine, MATCHING_SHARE, binning)


def _further_passes(binning: int) -> list[tuple[Refiner, float]]:
    """The learned rule expects a good pilot, which Wiener's filter makes of a poor one."""
    return [
        (replace(own, share=0.2), 0.5)
        for own in (context.wiener_matcher(binning), matcher(binning))
    ]


def _matched(trial: Trial, binnings: list[int]) -> Trial:
    """With the passes that pay. A pass on bins costs less, and so need save less."""
    savings = {}
    for refiner in map(matcher, binnings):
        savings[refiner.binning] = trial.saving(refiner, changes := trial.changes(refiner))
        # It fades in round the least saving, so that like images get like results.
        worth = savings[refiner.binning] * refiner.binning**2 / _LEAST_SAVING
        if (fade := float(ramp(worth, 0.85, 1.15))) > 0:
            trial = trial.changed(replace(refiner, share=fade * refiner.share), changes)
    # The more of the noise that the estimate still holds, the more is left for them to gain.
    great = max(_GREAT_SAVING * min(trial.misfit(), 1) ** 2, _LEAST_SAVING)
    best = max(binnings, key=savings.__getitem__)
    return trial.tuned(_further_passes(best)) if sum(savings.values()) > great else trial


def _takes_texture_for_noise(trial: Trial) -> bool:
    """A gain that is given too low looks the same, so only whole photons can prove it."""
    if trial.misfit() <= _MOST_MISFIT:
        return False
    counts = np.concatenate([patch.observation.counts.ravel() for patch in trial.sample])
    return bool((counts % 1 == 0).all() and np.gcd.reduce(counts.astype(int)) == 1)


def _fit_plane(sample: Sample, settings: Settings) -> Fitted:
    if settings.in_bulk:
        return learned.one_pass(settings)
    trial = Trial.of(whole_or(sample, settings), learned.NETWORK)
    if not settings.is_part and _takes_texture_for_noise(trial):
        fitted = context.fit_plane(sample, settings)
    else:
        trial = trial.like(_matched(trial.excerpts, stages.binnings(trial.photons(), settings)))
        estimator = trial.estimator(settings, settings.levels)
        fitted = estimator.fitted(settings, estimator.check.levels)
    return replace(fitted, weights={"context": 0.0, "learned": 0.0} | fitted.weights)


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    if len(settings.shape) == 1:
        return context.fit(name, sample, settings)
    return strategies.fit_axes(_fit_plane, sample, settings)


widest_field = context.widest_field
fit_cubes = partial(strategies.fit_spectra, _fit_plane)
