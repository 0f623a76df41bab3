"""Fits a cube's estimator: the basis from a survey of all of it, and the rest from two patches."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skellamctl.core.risk import PERTURBED_SHARE, perturbation
from skellamctl.methods.cube import Cube
from skellamctl.methods.interface import Fit, Fitted, Patch, Settings, Streaming
from skellamctl.methods.spectral.basis import MOST_COMPONENTS, find_basis
from skellamctl.methods.spectral.estimator import CubeEstimator, Interleaved, Projection
from skellamctl.methods.spectral.shares import fit_shares
from skellamctl.methods.spectral.survey import Survey, survey
from skellamctl.model.image import Shape, Window
from skellamctl.noise.observation import Observation
from skellamctl.runtime.tiling import ReceptiveField, windows
from skellamctl.runtime.workspace import Workspace

_PATCH_SIDE, _PATCH_VOXELS = 112, 2**24
_FEW = 3  # With this many channels to a component, pooling them cannot lose.
_PLANE_BYTES, _COMPONENT_BYTES = 140, 40  # For each pixel, at the peak.


def _patches(seen: Survey, shape: Shape) -> list[Window]:
    """The brightest part of the first cube, and a typical one."""
    side = min(_PATCH_SIDE, math.isqrt(_PATCH_VOXELS // shape[0]))
    size = [math.ceil(extent / max(round(extent / side), 1)) for extent in shape[1:]]
    parts, image = windows(tuple(slice(0, n) for n in shape[1:]), size), seen.light.sum(0)

    def photons(part: Window) -> float:
        cells = (slice(p.start // seen.cell, (p.stop - 1) // seen.cell + 1) for p in part)
        return float(image[*cells].mean())

    lit = sorted((part for part in parts if photons(part) > 0), key=photons) or parts[:1]
    return lit if len(lit) <= 2 else [lit[-1], lit[len(lit) // 2]]


def _thinned(cube: Cube) -> Cube:
    def read(window: Window) -> Observation:
        seen, origin = cube.read(window), (0, *(part.start for part in window))
        steady = float(np.mean(seen.read_variance))
        removed = perturbation(
            seen.variance, seen.correlation, origin, seed=4, read_variance=steady
        )
        return seen.thinned(removed, PERTURBED_SHARE)

    return Cube(cube.shape, read)


def _fit_independent(
    fit_plane: Fit, cubes: Sequence[Cube], settings: Settings
) -> tuple[CubeEstimator, Fitted]:
    """And the fit for the sum of the channels."""
    seen = survey(cubes)
    basis = find_basis(seen)
    projection = Projection(basis, seen.levels, settings.correlation, cubes[0].noise.tail)
    patches = [cubes[0].part(window) for window in _patches(seen, settings.shape)]
    del seen

    def fit_images(images: list[Observation], in_bulk: bool = False) -> Fitted:
        return fit_plane([*map(Patch, images)], replace(settings.rest, in_bulk=in_bulk))

    plain = [projection.planes(patch) for patch in patches]
    total, count, shares = fit_images([*map(projection.summed, plain)]), len(basis.scores), None
    if count:
        scaled_down = projection.scaled_down(1 + PERTURBED_SHARE)
        votes = []
        for patch, planes in zip(patches, plain, strict=True):
            votes.append(projection.votes(planes, total.apply, Workspace())[0])
            votes.append(
                scaled_down.votes(scaled_down.planes(_thinned(patch)), total.apply, Workspace())[0]
            )
        shares = fit_shares(
            lambda maps: fit_images(maps, in_bulk=True).apply, votes, basis, settings.correlation
        )
    return CubeEstimator(projection, total.apply, shares, cubes[0].shape), total


def fit(fit_plane: Fit, cubes: Sequence[Cube], settings: Settings) -> Fitted:
    step = min(cubes[0].noise.lag + 1, settings.shape[0])
    parts = ([cube.strided(first, step) for cube in cubes] for first in range(step))
    each, (total, *_) = zip(
        *(_fit_independent(fit_plane, own, settings) for own in parts), strict=True
    )
    estimator, count = Interleaved(each), max(len(own.projection.basis.scores) for own in each)
    return Fitted(
        estimator,
        ReceptiveField(
            settings.shape, (1, 1, 1)
        ),  # Each channel's flux is kept over the whole cube.
        total.levels,
        bytes_per_pixel=12,
        bytes_per_thread=total.bytes_per_thread,
        weights=total.weights,
        facts={"components": count + 1},
        streaming=Streaming(
            estimator.prepare,
            _PLANE_BYTES + _COMPONENT_BYTES * count + 4 * (count + 1) * (step - 1),
            surely_pays=count < MOST_COMPONENTS and _FEW * (count + 1) * step <= settings.shape[0],
        ),
    )


def widest_field(_: ReceptiveField, settings: Settings) -> ReceptiveField:
    return ReceptiveField(settings.shape, (1, 1, 1))
