"""Writes the map of significance, plane by plane, through the same tiles as any result."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skellamctl.core.binning import bin_sums
from skellamctl.execution.apply.cropping import PartSink
from skellamctl.execution.apply.tiler import Advance, Tiler, unwatched
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.methods.interface import Estimate, Fitted, Sample
from skellamctl.model.image import Sink, Window
from skellamctl.noise.observation import Observation
from skellamctl.runtime.tiling import ReceptiveField, extent_of
from skellamctl.runtime.workspace import Workspace
from skellamctl.statistics import significance

_BYTES_PER_PIXEL = 170  # As measured.
_BACKGROUND_PHOTONS, _LARGEST_BIN = 30, 64  # In a bin whose median is near its mean; in pixels.
_MOST_CHANNELS = 16


@dataclass(frozen=True)
class Detection:
    threshold: float  # Standard deviations.
    limits: dict[float, float]  # By a spot's width in pixels, the photons that reach the threshold.
    background: float  # Photons a pixel, on which the limits hold.


def _map(seen: Observation, _: Workspace) -> Estimate:
    return Estimate(significance.significance(seen))


def _by_plane(data: Acquisition, plan: Plan) -> Plan:
    along = data.layout.plane
    receptive_field = ReceptiveField.uniform(len(along), significance.HALO)
    fitted = Fitted(_map, receptive_field, None, _BYTES_PER_PIXEL)
    return replace(plan, along=along, fixed=(), fits={(): fitted}, strength=1.0)


def store_significance(
    data: Acquisition,
    plan: Plan,
    memory: int,
    sink: Sink,
    region: Window | None = None,
    advance: Advance = unwatched,
) -> None:
    """`sink` holds `region`, or all. Pixels that are not data get NaN."""
    tiler = Tiler(data, _by_plane(data, plan), memory, unitless=True)
    tiler.store(sink if region is None else PartSink(sink, region), region, advance)


def _background(sample: Sample) -> float:
    """The median rate, from bins that hold enough photons to have one."""
    mean = np.mean([patch.counts.mean() for patch in sample])
    ndim, side = sample[0].counts.ndim, 1
    while mean * side**ndim < _BACKGROUND_PHOTONS and side < _LARGEST_BIN:
        side *= 2
    bins = [bin_sums(patch.counts, side).ravel() / side**ndim for patch in sample]
    read = np.mean([patch.read_variance for patch in sample])
    return float(np.median(np.concatenate(bins)) - read)


def detection(data: Acquisition, plan: Plan, region: Window | None = None) -> Detection:
    """For the whole map, and for the background of the channel in the middle by brightness."""
    layout, planes = data.layout, _by_plane(data, plan)
    level = significance.threshold(
        math.prod(extent_of(region or layout.photons)), len(planes.along)
    )
    channels = list(layout.regions(layout.channel_axes))
    samples = [planes.sample(data, own) for own in channels[:: -(-len(channels) // _MOST_CHANNELS)]]
    sample = sorted(samples, key=_background)[len(samples) // 2]
    like, rate = sample[0].observation, _background(sample)
    limits = {w: significance.detection_limit(like, rate, w, level) for w in significance.WIDTHS}
    return Detection(level, limits, max(rate, 0.0))
