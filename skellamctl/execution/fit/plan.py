"""The outcome of a fit: one calibration and one set of estimators for a whole image."""

import math
from dataclasses import dataclass, field

from skellamctl.execution.input import sampling
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.observing import observe
from skellamctl.methods.interface import Fitted, Patch
from skellamctl.methods.registry import Method
from skellamctl.model.image import Window
from skellamctl.noise import exposure
from skellamctl.noise.measuring.fitting import NoiseFit
from skellamctl.noise.model import NoiseModel
from skellamctl.runtime.devices import CPU
from skellamctl.runtime.tiling import ReceptiveField

_SAMPLE_PIXELS = 2**18  # Enough to know a risk to a few percent.
_SAMPLE_VOXELS = 2**21  # The same for a cube, whose voxels are far darker.
_LEAST_FIT_PIXELS, _MOST_FIT_PIXELS, _FIT_SIDE = 2**16, 2**17, 128
_FIT_SHARE = 1 / 8  # Of the image, for a fit that runs its method twice.
_THINNEST = 64  # Such methods mirror margins about this wide.
_UNCERTAINTY_HALO = 10


@dataclass(frozen=True)
class Plan:
    method: Method
    along: tuple[int, ...]
    noise_fits: list[NoiseFit]  # One for each channel.
    fixed: tuple[int, ...] = ()  # There is one fit for each index along these axes.
    fits: dict[tuple[int, ...], Fitted] = field(default_factory=dict)
    strength: float = 1.0  # The share of the noise that `fits` take away.
    device: str = CPU  # Where it is applied. A fit's patches are too small to gain by another.

    @property
    def models(self) -> list[NoiseModel]:
        return [fit.model for fit in self.noise_fits]

    def fit_at(self, window: Window) -> Fitted:
        return self.fits[tuple(window[axis].start for axis in self.fixed)]

    @property
    def streams(self) -> bool:
        """Whether it takes spectral cubes, whole and piece by piece."""
        return any(fit.streaming for fit in self.fits.values())

    @property
    def budget(self) -> sampling.Budget:
        """For a result's risk, and for all but the most expensive fits."""
        if self.streams:
            return sampling.Budget(_SAMPLE_VOXELS, _FIT_SIDE, whole_depth=True)
        pixels = _SAMPLE_PIXELS * (3 if len(self.along) > 2 else 1)
        thinnest = _THINNEST if self.method.fit_runs_it else 1
        return sampling.Budget(pixels, self.method.patch_side, thinnest)

    def sample(self, data: Acquisition, region: Window) -> list[Patch]:
        """What a fit for `region` looks at."""
        budget, layout = self.budget, data.layout
        pixels = int(_FIT_SHARE * math.prod(layout.shape) / layout.channel_count)
        if self.method.fit_runs_it and len(self.along) == 2:
            pixels = min(max(pixels, _LEAST_FIT_PIXELS), _MOST_FIT_PIXELS)
            budget = sampling.Budget(pixels, _FIT_SIDE, _THINNEST)
        return [
            Patch(observe(data, self.models, self.along, window)[0], weight)
            for window, weight in sampling.choose(data, region, self.along, budget)
        ]

    def receptive_field(self, data: Acquisition, uncertainty: bool = False) -> ReceptiveField:
        """Over all of the image's axes."""
        ndim, own = len(data.layout.shape), {fit.receptive_field for fit in self.fits.values()}
        halo, grid, margin = [0] * ndim, [1] * ndim, [0] * ndim
        overlap, fade = [0] * ndim, [0] * ndim
        for place, axis in enumerate(self.along):
            overlap[axis], fade[axis] = max(f.blocks(place) for f in own)
            halo[axis] = max(f.halo[place] for f in own)
            if data.may_have_weights and not overlap[axis]:  # Blocks see nothing beyond themselves.
                halo[axis] += exposure.pilot_halo(len(self.along), False)[place]
            if fade[axis] or not overlap[axis]:
                halo[axis] += uncertainty * _UNCERTAINTY_HALO
            grid[axis] = max(f.grid[place] for f in own)
            margin[axis] = max(f.margin[place] if f.margin else 0 for f in own)
        for axis in data.layout.plane:
            halo[axis] += data.flaws.halo * (not overlap[axis])
        return ReceptiveField(*map(tuple, (halo, grid, margin, overlap, fade)))
