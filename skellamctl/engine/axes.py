"""Chooses the axes along which photons are pooled."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skellamctl.core.risk import PROBE_SHARE, image_risk
from skellamctl.engine import sampling
from skellamctl.engine.acquisition import Acquisition
from skellamctl.engine.options import Options
from skellamctl.engine.plan import Plan
from skellamctl.estimators.interface import Fitted, Patch
from skellamctl.estimators.registry import find_method
from skellamctl.model.errors import SkellamError
from skellamctl.model.layout import Layout, smoothing_view
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace

# Pooling is tried on this much, as it costs four runs.
_TRIAL_SIDE, _TRIAL_PLANES, _TRIAL_CHANNELS = 96, 6, 4
_SHARED_NOISE = 0.4  # The colours' agreement in their finest detail, above what a scene explains.


def smoothing_choices(layout: Layout, options: Options) -> list[tuple[int, ...]]:
    """The axes to smooth together; after the first entry, what `auto` may try instead."""
    method = find_method(options.method)
    if options.cfa:
        if options.along is not None and layout.along(options.along) != layout.plane:
            raise SkellamError("a colour mosaic is smoothed along Y and X only; leave out --along")
        return [layout.plane]
    along = layout.plane if options.along is None else layout.along(options.along)
    method.check_dimensions(len(along), options.levels, options.transform)
    # An axis of one pixel would only be mirrored onto itself.
    wide = tuple(axis for axis in along if layout.shape[axis] > 1) or along[-1:]
    along = wide if len(wide) in method.dimensions else along
    if not method.chooses_axes or len(along) != 2:
        return [along]
    if layout.colour_axis is not None:
        return [along, (layout.colour_axis, *along)]
    return [along, *((axis, *along) for axis in layout.stack_axes if options.along is None)]


def colours_are_independent(data: Acquisition, along: tuple[int, ...]) -> bool:
    """Whether each colour has noise of its own, unlike grey saved as RGB, or a JPEG."""
    region = next(data.layout.regions(data.layout.others(along)))
    agreement = []
    for window, _ in sampling.choose(data, region, along, sampling.Budget(2**18, 128), False):
        colours = smoothing_view(data.read_with_gaps(window), along)
        signs = np.sign(np.nan_to_num(np.diff(np.diff(colours, axis=1), axis=2)))
        pairs = signs * np.roll(signs, 1, axis=0)
        agreement.append((pairs.sum(), np.count_nonzero(pairs)))
    same, compared = np.sum(agreement, axis=0)
    return bool(same < _SHARED_NOISE * compared)


def _saving(apart: Fitted, pooled: Fitted, patch: Patch, workspace: Workspace) -> float:
    """The estimated squared error that pooling saves, in the middle of a few planes."""
    half = _TRIAL_SIDE // 2
    middle = (
        slice(None),
        *(slice(max(n // 2 - half, 0), n // 2 + half) for n in patch.counts.shape[1:]),
    )
    counts = np.ascontiguousarray(patch.counts[middle])
    planes = np.unique(np.linspace(0, len(counts) - 1, _TRIAL_PLANES).round().astype(int))
    weights = np.broadcast_to(patch.weights, patch.counts.shape)[middle][planes]
    removed, floor = patch.probe(counts, seed=3), patch.read_variance
    plain = Observation(counts - floor, None, floor, correlation=patch.observation.correlation)

    def risk(rate: Callable[[Observation], np.ndarray]) -> float:
        disturbed = (1 + PROBE_SHARE) * rate(plain.thinned(removed, PROBE_SHARE))
        estimates = rate(plain) + floor, removed[planes], disturbed + floor
        return image_risk(counts[planes], *estimates, weights).unbiased

    def plane_by_plane(stack: Observation) -> np.ndarray:
        each = (replace(stack, counts=plane) for plane in stack.counts[planes])
        return np.array([apart.apply(plane, workspace).rate for plane in each])

    return risk(plane_by_plane) - risk(lambda stack: pooled.apply(stack, workspace).rate[planes])


def pooling_gain(data: Acquisition, apart: Plan, pooled: Plan, workspace: Workspace) -> float:
    regions = list(data.layout.regions(pooled.fixed))
    return sum(
        _saving(apart.fit_at(region), pooled.fit_at(region), patch, workspace)
        for region in regions[:: math.ceil(len(regions) / _TRIAL_CHANNELS)]
        for patch in pooled.sample(data, region)
    )
