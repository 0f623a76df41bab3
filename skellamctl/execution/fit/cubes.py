"""Hands spectral cubes to their estimator piece by piece, and asks whether pooling them pays."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skellamctl.core.risk import PERTURBED_SHARE, image_risk, perturbation
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input import sampling
from skellamctl.execution.input.acquisition import Acquisition, pass_windows
from skellamctl.execution.input.observing import observe
from skellamctl.methods.cube import Cube
from skellamctl.methods.interface import Fitted, Settings
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Window
from skellamctl.model.sizes import format_size
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import thread_count
from skellamctl.runtime.tiling import extent_of
from skellamctl.runtime.workspace import Workspace

_SURVEYED_CUBES = 8  # Of a series, which shares one basis.
_TRIAL_CHANNELS = 4
_TRIAL = sampling.Budget(2**19, 96, whole_depth=True)
_HELD_SHARE = 0.25  # Of the memory, for a cube's own pixels.
_PIECE_BYTES, _WEIGHTED_PIECE_BYTES = 28, 56  # A voxel, at the peak.
_MOST_STAGE_BYTES = 400  # A pixel, for planes smaller than the tiles that stages cut.


def held(data: Acquisition, memory: int) -> Acquisition:
    """In memory if there is room: files keep planes together, and a piece cuts across them all."""
    pixels = data.pixels
    size = math.prod(pixels.shape) * pixels.dtype.itemsize
    if isinstance(pixels, np.ndarray) or size > _HELD_SHARE * memory:
        return data
    values = np.empty(pixels.shape, pixels.dtype)
    for window in pass_windows(pixels):
        values[window] = pixels[window]
    return replace(data, pixels=values)


def placed(region: Window, along: tuple[int, ...], piece: Window) -> Window:
    """A piece of the cube at `region`, in the image's axes."""
    parts = dict(zip(along[1:], piece, strict=True))
    return tuple(parts.get(axis, part) for axis, part in enumerate(region))


def cube_at(data: Acquisition, plan: Plan, region: Window, workspace: Workspace) -> Cube:
    detectors = plan.models

    def read(piece: Window) -> Observation:
        workspace.checkpoint()
        return observe(data, detectors, plan.along, placed(region, plan.along, piece))[0]

    return Cube(tuple(data.layout.shape[axis] for axis in plan.along), read)


def fit_cubes(
    data: Acquisition, plan: Plan, region: Window, settings: Settings, workspace: Workspace
) -> Fitted:
    regions = list(data.layout.regions(data.layout.others(plan.along), region))
    chosen = regions[:: math.ceil(len(regions) / _SURVEYED_CUBES)]
    cubes = [cube_at(data, plan, each, workspace) for each in chosen]
    return plan.method.fit_cubes(cubes, replace(settings, correlation=cubes[0].noise.correlation))


def threads_for(data: Acquisition, cube: Cube, fitted: Fitted, memory: int) -> int:
    """As many as have room beside the cube's maps."""
    assert fitted.streaming is not None
    channels, *sides = cube.shape
    pixels = math.prod(sides)
    voxels = channels * math.prod(extent_of(cube.pieces[0]))
    each = max(
        voxels * (_WEIGHTED_PIECE_BYTES if data.may_have_weights else _PIECE_BYTES),
        min(fitted.bytes_per_thread, _MOST_STAGE_BYTES * pixels),
    )
    maps = fitted.streaming.bytes_per_spectrum * pixels
    if maps + each > memory:
        raise SkellamError(
            f"pooling along E needs {format_size(maps + each)} of memory here; raise "
            "--max-memory, or give --along YX to take each channel alone"
        )
    return min((memory - maps) // each, thread_count())


def pooling_pays(
    data: Acquisition, pooled: Plan, fit_alone: Callable[[Window], Fitted], workspace: Workspace
) -> bool:
    """By the risk in a few channels, each as a share of its own noise."""
    layout, axis = data.layout, pooled.along[0]
    region = next(layout.regions(layout.others(pooled.along)))
    fitted = pooled.fit_at(region)
    if fitted.streaming is None or fitted.streaming.surely_pays:
        return True
    window = sampling.choose(data, region, pooled.along, _TRIAL)[0][0]
    seen = observe(data, pooled.models, pooled.along, window)[0]
    steady = float(np.mean(seen.read_variance))
    removed = perturbation(seen.variance, seen.correlation, seed=3, read_variance=steady)

    def runs(fit: Fitted, seen: Observation, removed: np.ndarray) -> list[np.ndarray]:
        thinned = seen.thinned(removed, PERTURBED_SHARE)
        plain, disturbed = (fit.apply(each, workspace).rate for each in (seen, thinned))
        return [
            seen.variance,
            seen.expected(plain),
            removed,
            seen.expected((1 + PERTURBED_SHARE) * disturbed),
        ]

    together, saving = runs(fitted, seen, removed), 0.0
    for number in np.unique(np.linspace(0, len(removed) - 1, _TRIAL_CHANNELS).round().astype(int)):
        whole, part = (
            (*w[:axis], slice(number, number + 1), *w[axis + 1 :]) for w in (region, window)
        )
        plane = observe(data, pooled.models, pooled.along[1:], part)[0]
        apart = image_risk(*runs(fit_alone(whole), plane, removed[number]))
        shared = image_risk(*(run[number] for run in together))
        saving += (apart.unbiased - shared.unbiased) / max(float(plane.variance.sum()), 1)
    return saving > 0
