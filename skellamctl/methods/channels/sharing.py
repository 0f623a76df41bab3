"""Finds each channel a guide among the others, and estimates it under that guide's detail."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skellamctl.methods import blocks
from skellamctl.methods.channels import agreement
from skellamctl.methods.channels.agreement import Kinship, Light
from skellamctl.methods.interface import (
    Estimate,
    Estimator,
    Fit,
    Fitted,
    Patch,
    Sample,
    Settings,
)
from skellamctl.methods.plane.counts import TINY, Counts
from skellamctl.methods.plane.flux import keep_flux
from skellamctl.model.image import Shape
from skellamctl.noise.observation import Level, Observation
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import Workspace

# Of the photons that a channel and its guide have together. Below the first, the channel would
# add nothing to the guide; above the second, it has nothing to gain.
_NEGLIGIBLE, _SELF_SUFFICIENT = 0.1, 0.75
_ALIKE = 0.5  # Of the best correlation: channels from here up are tried as one guide.
_AS_GOOD = 0.75  # Of that too: a sum is preferred, as it shows detail too faint for any one.
_CLEAR = 0.3  # A correlation whose sign can be trusted.
_LEAST_COMPLEMENT = 0.1  # Of the ceiling: a small difference of large numbers is mostly error.
_GUIDES_SAY = 0.75  # In its channels' total, against their own estimates, which err differently.
_BYTES_PER_PIXEL = 120  # For the maps of one channel's agreement.

Group = tuple[int, ...]  # Channels that are summed.


@dataclass(frozen=True)
class _Loan:
    lenders: Group
    guide: Group  # Those, and perhaps the borrower too.
    kinship: Kinship
    ceiling: float | None = None  # If it is dark where they are bright: their rate at its 0.


def _summed(seen: Observation, group: Group, brightness: np.ndarray) -> Observation:
    """One image of these channels' photons."""
    chosen, shape = list(group), seen.counts.shape

    def total(level: Level) -> Level:
        if np.size(level) in (1, shape[0]) and np.size(level) < seen.counts.size:
            return float(np.broadcast_to(np.ravel(level), shape[0])[chosen].sum())
        return np.broadcast_to(level, shape)[chosen].sum(0)

    summed = Observation(
        seen.counts[chosen].sum(0),
        read_variance=total(seen.read_variance),
        background=total(seen.background),
        correlation=seen.correlation,
        tail=seen.tail,
        typical_pedestal=seen.typical_pedestal and seen.typical_pedestal * len(group),
    )
    if seen.weight is None:
        return summed
    # A pixel that lacks a channel is less exposed, by that channel's share of the light.
    shares = (brightness[chosen] / brightness[chosen].sum()).astype(np.float32)
    summed = replace(summed, weight=np.tensordot(shares, seen.weight[chosen], 1))
    if len(group) == 1 or not np.any(seen.read_variance + seen.background):
        return summed
    read, known = (
        total((seen.weight > 0) * np.asarray(a, np.float32))
        for a in (seen.read_variance, seen.background)
    )
    return replace(
        summed,
        read_variance=read,
        background=known,
        typical_pedestal=float(np.mean(summed.pedestal)),
    )


def _guided(seen: Observation, factor: np.ndarray) -> Observation:
    weight = factor if seen.weight is None else factor * seen.weight
    return replace(seen, weight=weight)


def _loans(sample: Sample, brightness: np.ndarray) -> list[_Loan | None]:
    contrasts: dict[Group, list[np.ndarray]] = {}

    def contrast(group: Group) -> list[np.ndarray]:
        if group not in contrasts:
            images = (_summed(patch.observation, group, brightness) for patch in sample)
            contrasts[group] = [Light.of(image).contrast() for image in images]
        return contrasts[group]

    def correlation(first: Group, second: Group) -> float:
        a, b = (np.concatenate([c.ravel() for c in contrast(group)]) for group in (first, second))
        return float(a @ b / max(np.linalg.norm(a) * np.linalg.norm(b), 1e-20))

    def loan(own: int) -> _Loan | None:
        each = {n: correlation((own,), (n,)) for n in range(len(brightness)) if n != own}
        best = max(each, key=lambda n: abs(each[n]))
        alike = tuple(n for n in each if each[n] / (each[best] or 1) >= _ALIKE) or (best,)
        lenders = alike if abs(correlation((own,), alike)) > _AS_GOOD * abs(each[best]) else (best,)
        share = brightness[own] / brightness[[own, *lenders]].sum()
        if share > _SELF_SUFFICIENT:
            return None
        guide = (
            tuple(sorted((own, *lenders)))
            if share > _NEGLIGIBLE and each[best] > _CLEAR
            else lenders
        )
        bands = zip(contrast((own,)), contrast(lenders), contrast(guide), strict=True)
        found = agreement.kinship([*bands])
        if found.correlation > -_CLEAR or guide != lenders:
            return _Loan(lenders, guide, found)
        # Where one element takes another's place, the guide is the lenders' complement.
        ceiling = float(
            brightness[[*lenders]].sum() * (1 + 1 / max(-found.slope, _LEAST_COMPLEMENT))
        )
        lights = (Light.of(_summed(patch.observation, lenders, brightness)) for patch in sample)
        inverted = [light.below(ceiling).contrast() for light in lights]
        bands = zip(contrast((own,)), inverted, inverted, strict=True)
        return _Loan(lenders, guide, agreement.kinship([*bands]), ceiling)

    return [loan(own) if len(brightness) > 1 else None for own in range(len(brightness))]


def _factor(
    seen: Observation, own: int, loan: _Loan, guide: np.ndarray, brightness: np.ndarray
) -> np.ndarray:
    borrower, lenders = (Light.of(_summed(seen, g, brightness)) for g in ((own,), loan.lenders))
    if loan.ceiling is not None:
        guide = np.maximum(loan.ceiling - guide, 0) + _LEAST_COMPLEMENT * loan.ceiling
    return agreement.exposure(borrower, lenders.below(loan.ceiling), guide, loan.kinship)


def _adding_up(
    seen: list[Observation], rates: np.ndarray, total: np.ndarray, flux_levels: int
) -> list[np.ndarray]:
    """Channels' rates, brought near their sum's estimate. Each keeps its own flux.

    Counts are a Poisson total, shared out at random. So the sum knows the brightness best, and
    the channels only add the proportions.
    """
    images = [Counts.of(channel) for channel in seen]
    lit = [np.maximum(rate + image.pedestal, 0) for rate, image in zip(rates, images, strict=True)]
    factor = 1 + _GUIDES_SAY * (total - rates.sum(0)) / (sum(lit) + TINY)
    return [
        keep_flux(image, own * factor, flux_levels) - np.float32(image.pedestal)
        for image, own in zip(images, lit, strict=True)
    ]


@dataclass(frozen=True)
class _Sharing:
    brightness: np.ndarray
    loans: Sequence[_Loan | None]
    plain: dict[Group, Estimator]  # For the guides, and for channels that borrow nothing.
    guided: dict[int, Estimator]
    mutual: list[Group]  # Each of these channels has the sum of them all for its guide.
    flux_levels: int

    def __call__(self, observation: Observation, workspace: Workspace) -> Estimate:
        guides = {
            group: estimator(_summed(observation, group, self.brightness), workspace).rate
            for group, estimator in self.plain.items()
        }
        rate = np.empty_like(observation.counts)
        for own, loan in enumerate(self.loans):
            if loan is None:
                rate[own] = guides[own,]
                continue
            factor = _factor(observation, own, loan, guides[loan.guide], self.brightness)
            seen = _guided(_summed(observation, (own,), self.brightness), factor)
            rate[own] = factor * self.guided[own](seen, workspace).rate
        for group in self.mutual:
            alone = [_summed(observation, (own,), self.brightness) for own in group]
            rate[[*group]] = _adding_up(alone, rate[[*group]], guides[group], self.flux_levels)
        return Estimate(rate)


def _brightness(sample: Sample) -> np.ndarray:
    """Each channel's mean rate."""
    lights = [Light.of(patch.observation) for patch in sample]
    counts, weights = (
        sum(image.reshape(len(image), -1).sum(1, float) for image in images)
        for images in ([light.counts for light in lights], [light.weight for light in lights])
    )
    return np.maximum(counts / np.maximum(weights, 1e-20), 1e-9)


def _receptive_field(of_rest: ReceptiveField, shape: Shape) -> ReceptiveField:
    """All channels of a block. One that fades into its neighbours needs their guides too."""
    own = blocks.of_plane(shape[1:], shape[0]) if len(shape) == 3 else of_rest
    halo = (np.add(own.grid, own.overlap) * np.greater(own.fade, 0)).tolist()
    margin = own.margin or (0,) * len(halo)
    return ReceptiveField(
        (shape[0], *halo), (1, *own.grid), (0, *margin), (0, *own.overlap), (0, *own.fade)
    )


def fit(fit_rest: Fit, sample: Sample, settings: Settings) -> Fitted:
    brightness = _brightness(sample)
    loans = _loans(sample, brightness)

    def images(group: Group) -> list[Observation]:
        return [_summed(patch.observation, group, brightness) for patch in sample]

    def fit_images(seen: list[Observation]) -> Fitted:
        patches = [Patch(image, p.weight) for image, p in zip(seen, sample, strict=True)]
        return fit_rest(patches, settings.rest)

    groups = dict.fromkeys(loan.guide if loan else (own,) for own, loan in enumerate(loans))
    plain, guided = {group: fit_images(images(group)) for group in groups}, {}
    guides = {
        group: [plain[group].apply(image, Workspace()).rate for image in images(group)]
        for group in dict.fromkeys(loan.guide for loan in loans if loan)
    }
    for own, loan in enumerate(loans):
        if loan is not None:
            pairs = zip(sample, guides[loan.guide], strict=True)
            factors = (_factor(p.observation, own, loan, guide, brightness) for p, guide in pairs)
            guided[own] = fit_images([*map(_guided, images((own,)), factors)])
    guide_of = [loan and loan.guide for loan in loans]
    planes = guides if len(settings.shape) == 3 else ()  # A stack keeps its flux by other rules.
    mutual = [group for group in planes if all(guide_of[own] == group for own in group)]
    fits = [*plain.values(), *guided.values()]
    return Fitted(
        _Sharing(
            brightness,
            loans,
            {group: each.apply for group, each in plain.items()},
            {own: each.apply for own, each in guided.items()},
            mutual,
            settings.flux_levels,
        ),
        _receptive_field(ReceptiveField.widest(*(f.receptive_field for f in fits)), settings.shape),
        fits[0].levels,
        bytes_per_pixel=12
        + (_BYTES_PER_PIXEL + max(f.bytes_per_pixel for f in fits)) // len(loans),
        bytes_per_thread=max(each.bytes_per_thread for each in fits),
        weights=fits[0].weights,
        bytes_per_block=max(each.bytes_per_block for each in fits),
        facts=fits[0].facts,
    )


def widest_field(of_rest: ReceptiveField, settings: Settings) -> ReceptiveField:
    return _receptive_field(of_rest, settings.shape)
