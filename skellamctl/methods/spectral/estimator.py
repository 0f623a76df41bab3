"""Denoises a cube in three passes over its pieces, holding only a few planes between them.

The first projects each spectrum on the basis; the maps are then denoised. The second is the
Skellam check, and the third gives the rate, scaled so that each channel keeps its flux.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skellamctl.core.correlation import Correlation
from skellamctl.methods.cube import Cube, Rates
from skellamctl.methods.interface import Estimate, Estimator
from skellamctl.methods.spectral.basis import Basis
from skellamctl.methods.spectral.shares import Shares, Votes
from skellamctl.methods.spectral.survey import Levels
from skellamctl.model.image import Shape, Window
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace
from skellamctl.statistics.check import checked, discoveries

_LEAST_SHARE = 0.01  # Of the mean spectrum: no estimate is sure that a channel is empty.
_PLAIN_SUMS = 4  # Planes ahead of the votes: counts, weight, background and read variance.


@dataclass(frozen=True)
class Projection:
    """Turns a cube into the planes from which it is estimated."""

    basis: Basis
    levels: Levels
    correlation: Correlation
    tail: float = 0.0

    def scaled_down(self, factor: float) -> "Projection":
        """For a thinned copy of the cube."""
        return replace(self, levels=replace(self.levels, pedestal=self.levels.pedestal / factor))

    def _piece(self, seen: Observation) -> np.ndarray:
        basis, weight = self.basis, self.levels.weight(seen)
        light, variance = self.levels.light(seen, weight), seen.variance
        counts, zero = seen.counts.sum(0), np.zeros(seen.counts.shape[1:], np.float32)
        sums, exposure = np.tensordot(basis.scores, light, 1), zero + 1
        if weight is not None:
            # A pixel that lacks some channels would seem to have another spectrum.
            exposure, *bias = np.tensordot(np.r_[[basis.mean], basis.spectra], weight, 1)
            sums -= np.reshape(bias, sums.shape) * light.sum(0) / np.maximum(exposure, 1e-20)
        known = seen.mean(np.zeros_like(light)).sum(0) if np.any(seen.background) else zero
        read = (variance - seen.counts).sum(0) if np.any(seen.read_variance) else zero
        squares = np.tensordot(basis.scores**2, variance, 1)
        return np.concatenate([[counts, exposure, known, read], sums, squares])

    def planes(self, cube: Cube) -> np.ndarray:
        planes = np.empty((_PLAIN_SUMS + 2 * len(self.basis.scores), *cube.shape[1:]), np.float32)

        def project(piece: Window, seen: Observation) -> None:
            planes[:, *piece] = self._piece(seen)

        cube.map(project)
        return planes

    def summed(self, planes: np.ndarray) -> Observation:
        """The sum over the channels, which is a Poisson image too."""
        counts, weight, known, read = planes[:_PLAIN_SUMS]
        seen = Observation(counts, correlation=self.correlation, tail=self.tail)
        if not np.allclose(weight, 1):
            seen = replace(seen, weight=np.minimum(weight, 1))
        if known.any() or not np.allclose(read, read.max()):
            pedestal = float(self.levels.pedestal.sum())
            return replace(seen, background=known, read_variance=read, typical_pedestal=pedestal)
        return replace(seen, read_variance=float(read.max()))

    def votes(
        self, planes: np.ndarray, total: Estimator, workspace: Workspace
    ) -> tuple[Votes, np.ndarray]:
        """And the total at full exposure, with its pedestal."""
        counts, weight, known, read = planes[:_PLAIN_SUMS]
        pedestal = self.levels.pedestal.sum()
        rate = np.maximum(
            total(self.summed(planes), workspace).rate + pedestal, 0, dtype=np.float32
        )
        photons, (sums, squares) = (
            counts - known + pedestal * weight,
            np.split(planes[_PLAIN_SUMS:], 2),
        )
        return Votes(photons, counts + read, rate * weight, sums, squares), rate


@dataclass(frozen=True)
class _Model:
    """One cube's denoised maps."""

    projection: Projection
    maps: np.ndarray  # The total, and its product with each share.

    def rate(self, piece: Window) -> np.ndarray:
        basis, maps = self.projection.basis, self.maps[:, *piece]
        model = np.tensordot(np.r_[[(1 - _LEAST_SHARE) * basis.mean], basis.spectra].T, maps, 1)
        np.maximum(model, 0, out=model)
        model += (_LEAST_SHARE * basis.mean)[:, None, None] * maps[0]
        return self.projection.levels.rate(model)


@dataclass(frozen=True)
class CubeEstimator:
    projection: Projection
    total: Estimator
    shares: Shares | None  # None where all pixels have one spectrum.
    shape: Shape

    def _model(self, cube: Cube, workspace: Workspace) -> _Model:
        votes, rate = self.projection.votes(self.projection.planes(cube), self.total, workspace)
        shares = votes.sums if self.shares is None else self.shares(votes, workspace)
        return _Model(self.projection, np.concatenate([rate[None], rate * shares]))

    def prepare(self, cube: Cube, workspace: Workspace) -> Rates:
        model, levels = self._model(cube, workspace), self.projection.levels
        pedestal, voxels = (levels.pedestal / levels.exposure)[:, None, None], math.prod(self.shape)

        def check(piece: Window, seen: Observation) -> tuple[bool, np.ndarray]:
            rate = plain = model.rate(piece)
            if len(discoveries(seen, plain, voxels, quickly=True)[0]):
                rate = checked(seen, plain, voxels)
            scaled = np.minimum(plain, rate) if rate is not plain else plain
            scaled = scaled + pedestal if pedestal.any() else scaled
            exposed = scaled if seen.weight is None else scaled * seen.weight
            parts = seen.counts, seen.mean(rate), exposed
            return rate is not plain, np.array([part.sum(2).sum(1, float) for part in parts])

        changed, sums = zip(*cube.map(check), strict=True)
        redone = [piece for piece, found in zip(cube.pieces, changed, strict=True) if found]
        observed, estimated, scalable = np.sum(sums, axis=0)
        growth = np.maximum((observed - estimated) / np.maximum(scalable, 1e-30), -1)
        # A channel's flux in a patch is far noisier than in the cube for which the patch stands.
        growth *= cube.shape[1:] == self.shape[1:]
        return partial(
            _rate, model, redone, voxels, growth.astype(np.float32)[:, None, None], pedestal
        )


@dataclass(frozen=True)
class Interleaved:
    """Channels that share noise go to different estimators, which take them in turn."""

    estimators: Sequence[CubeEstimator]

    def prepare(self, cube: Cube, workspace: Workspace) -> Rates:
        step = len(self.estimators)
        each = [
            own.prepare(cube.strided(n, step), workspace) for n, own in enumerate(self.estimators)
        ]
        return each[0] if step == 1 else partial(_interleaved, each)

    def __call__(self, observation: Observation, workspace: Workspace) -> Estimate:
        cube, rate = Cube.of(observation), np.empty_like(observation.counts)
        rates = self.prepare(cube, workspace)
        cube.map(lambda piece, seen: np.copyto(rate[:, *piece], rates(piece, seen)))
        return Estimate(rate)


def _interleaved(each: Sequence[Rates], piece: Window, seen: Observation) -> np.ndarray:
    rate = np.empty_like(seen.counts)
    for first, rates in enumerate(each):
        rate[first :: len(each)] = rates(piece, seen[first :: len(each)])
    return rate


def _rate(
    model: _Model,
    redone: list[Window],
    voxels: int,
    growth: np.ndarray,
    pedestal: np.ndarray,
    piece: Window,
    seen: Observation,
) -> np.ndarray:
    """What the check restores is already the counts' own, and does not grow."""
    plain = model.rate(piece)
    if piece in redone:
        rate = checked(seen, plain, voxels)
        return rate + growth * (np.minimum(plain, rate) + pedestal)
    plain *= 1 + growth
    return plain + growth * pedestal if pedestal.any() else plain
