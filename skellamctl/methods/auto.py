"""auto: the network with block matching, or `context` where the risk shows the network wrong."""

from dataclasses import replace
from functools import partial

from skellamctl.methods.context import fitting as context
from skellamctl.methods.interface import Fitted, Sample, Settings
from skellamctl.methods.matching import filtering as matching
from skellamctl.methods.network import learned
from skellamctl.methods.plane import one_pass
from skellamctl.methods.plane.candidates import Candidate, effective_photons
from skellamctl.methods.plane.tuning import Tuner
from skellamctl.methods.strategies import fit_axes, fit_spectra

# Of the noise. An unexpected error shows the network's prior to be off, or else wrong.
_SURPRISE, _MISFIT = 0.04, 0.25
_MUCH_LEFT = 0.35  # Of the noise. The network has seen few scenes where it expects more error.
# Of the error: what pays for matching (0.1 dB), and what shows that the network misses repeats.
_LEAST_SAVING, _GREAT_SAVING = 0.025, 0.08
_WIDE_NOISE = 0.5  # A correlation, from which the noise's spectrum is too uncertain for matching.
MATCHING_SHARE = 0.5  # On the whole; its rule gives each group of patches more or less.


def matcher(binning: int) -> Candidate:
    refine = partial(matching.refine, matching.learned)
    return Candidate("matching", refine, matching.FOOTPRINT, 0, MATCHING_SHARE, binning, spread=0)


def _matchers(tuner: Tuner, photons: float, settings: Settings, doubted: bool) -> list[Candidate]:
    """In bins matching costs little, and so is always done."""
    if max(settings.correlation.neighbours) > _WIDE_NOISE:
        return []
    bins = learned.matching_bins(photons, settings)
    binned, fine = [matcher(binning) for binning in bins if binning > 1], matcher(1)
    if 1 not in bins:
        return binned
    if doubted or (saving := tuner.saving(fine)) > _GREAT_SAVING:
        # The rule expects a good pilot. Wiener's filter makes one, and the risk sets the shares.
        plain = replace(context.refiner(1, settings), share=0.0, spread=0.3)
        return [*(replace(c, spread=0.3) for c in binned), plain, replace(fine, spread=0.15)]
    return [*binned, fine] if saving > _LEAST_SAVING else binned


def _fit_plane(sample: Sample, settings: Settings) -> Fitted:
    tuner = Tuner(learned.BASE, sample)
    if (unexplained := tuner.unexplained()) > _MISFIT:
        fitted = context.fit_plane(sample, settings)
    else:
        photons, gates = effective_photons(sample), context.untuned_gates(sample, settings)
        others = learned.reruns(photons, settings.is_small, not settings.is_large)
        if doubted := unexplained > _SURPRISE or tuner.noise_left() > _MUCH_LEFT:
            gates = context.tuned_gates(sample, settings, photons)
            others.append(replace(context.candidate(gates, 0.3), spread=0.4))
        elif settings.levels:  # Else the gates add nothing to the network.
            others.append(context.candidate(gates, 0.0))
        refiners = _matchers(tuner, photons, settings, doubted)
        least_saving = 0.0 if settings.is_small else _LEAST_SAVING
        blend = tuner.blend(others, refiners, settings.flux_levels, least_saving)
        fitted = blend.fitted(len(gates.weights))
    return replace(fitted, weights={"learned": 0.0, "context": 0.0} | fitted.weights)


def _fit_plane_or_many(sample: Sample, settings: Settings) -> Fitted:
    return one_pass.FITTED if settings.in_bulk else _fit_plane(sample, settings)


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    if len(settings.shape) > 1:
        return fit_axes(_fit_plane_or_many, sample, settings)
    return context.fit(name, sample, settings)


fit_cubes = partial(fit_spectra, _fit_plane_or_many)
