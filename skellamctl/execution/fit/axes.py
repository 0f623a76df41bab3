"""Chooses the axes along which photons are pooled."""

import itertools
import math
from dataclasses import replace

import numpy as np

from skellamctl.execution.config import Config
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input import sampling
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.methods.registry import find_method
from skellamctl.model.errors import SkellamError
from skellamctl.model.layout import Layout, smoothing_view

_TRIAL_CHANNELS = 4
_LARGEST_SPECTRAL_PLANE = 2048**2  # Pooling along E holds whole planes, some dozens of them.
_SHARED_NOISE = 0.4  # The colours' agreement in their finest detail, above what a scene explains.
_ONE_SCENE = 0.75  # The correlation of the colours' detail. Most photographs have 0.8 to 0.95.


def smoothing_choices(
    layout: Layout, options: Config, mosaic: bool = False
) -> list[tuple[int, ...]]:
    """The axes to smooth together; after the first entry, what `auto` may try instead, E last."""
    method = find_method(options.method)
    if options.cfa or mosaic:
        if options.along is not None and layout.along(options.along) != layout.plane:
            raise SkellamError("a colour mosaic is smoothed along Y and X only; leave out --along")
        return [layout.plane]
    along = layout.plane if options.along is None else layout.along(options.along)
    method.check_dimensions(len(along), options.levels, options.transform)
    if "C" in layout.names(along) and not method.shares_channels:
        raise SkellamError(
            f"method {method.name} cannot share structure among channels; "
            "leave C out of --along, or use method auto"
        )
    # An axis of one pixel would only be mirrored onto itself.
    wide = tuple(axis for axis in along if layout.shape[axis] > 1) or along[-1:]
    if len(wide) in method.dimensions and (len(wide) > 2 or "C" not in layout.names(wide)):
        along = wide
    if not method.chooses_axes or len(along) != 2:
        return [_time_first(layout, along)]
    stacks = layout.stack_axes if options.along is None else ()
    extra = [*itertools.combinations(stacks, 1), *itertools.combinations(stacks, 2)]
    if layout.colour_axis is not None:
        extra.append((layout.colour_axis,))
    spectral, pixels = layout.spectral_axis, math.prod(layout.shape[axis] for axis in along)
    free = options.along is None and pixels <= _LARGEST_SPECTRAL_PLANE
    if free and spectral is not None and layout.shape[spectral] > 1:
        extra.append((spectral,))
    return [along, *(_time_first(layout, (*axes, *along)) for axes in extra)]


def _time_first(layout: Layout, along: tuple[int, ...]) -> tuple[int, ...]:
    """Volumes are pooled in time, and not movies in depth."""
    return (*sorted(along[:-2], key=lambda axis: "TQZ".find(layout.axes[axis])), *along[-2:])


def is_cube(layout: Layout, options: Config, along: tuple[int, ...]) -> bool:
    """Whether the method takes these axes as images with a spectrum in each pixel."""
    spectral = len(along) == 3 and along[0] == layout.spectral_axis
    return spectral and find_method(options.method).shares_channels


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


def _colours_agree(data: Acquisition, plan: Plan) -> bool:
    """As a photograph's do. Merged fluorescence channels differ, and would leak into each other."""
    from skellamctl.methods.channels.agreement import least_likeness

    sample = plan.sample(data, next(data.layout.regions(data.layout.others(plan.along))))
    return least_likeness([patch.observation for patch in sample]) > _ONE_SCENE


def _planes_are_alike(data: Acquisition, plan: Plan) -> bool:
    """Whether the planes along the first of `plan`'s axes show one scene, in some channel."""
    from skellamctl.methods.time import survey

    regions = list(data.layout.regions(data.layout.channel_axes))
    return any(
        survey.survey(plan.sample(data, region)).is_one_scene
        for region in regions[:: math.ceil(len(regions) / _TRIAL_CHANNELS)]
    )


def choose(data: Acquisition, choices: list[tuple[int, ...]], apart: Plan) -> tuple[int, ...]:
    """The best of `smoothing_choices`. The estimator decides again, region by region."""
    layout, (plane, *pooled) = data.layout, choices
    stacks = [along for along in pooled if along[0] in layout.stack_axes]
    alike = {
        along[0]
        for along in stacks
        if len(along) == 3 and _planes_are_alike(data, replace(apart, along=along))
    }
    if usable := [along for along in stacks if alike.issuperset(along[:-2])]:
        return max(usable, key=lambda along: math.prod(layout.shape[axis] for axis in along))
    colours = (along for along in pooled if along[0] == layout.colour_axis)
    apt = (own for own in colours if colours_are_independent(data, own))
    shared = (own for own in apt if _colours_agree(data, replace(apart, along=own)))
    return next(shared, plane)
