"""Makes an estimator for colour mosaics of any estimator for planes.

Each site of its cell is a smaller image, and is estimated alone. But colours change
more slowly than brightness does. So those estimates, smoothed, give each pixel's share of the
light; with that as its exposure, the whole mosaic is one grey image at full resolution.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skellamctl.core.haar import local_mean
from skellamctl.methods import blocks
from skellamctl.methods.interface import (
    Estimate,
    Estimator,
    Fit,
    Fitted,
    Patch,
    Sample,
    Settings,
)
from skellamctl.model.image import Window
from skellamctl.noise import exposure
from skellamctl.noise.mosaic import sites
from skellamctl.noise.observation import Observation
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import Workspace

_FLUX_LEVELS = 3
_LEAST_LIGHT = 0.05  # Photons: in the black, all colours count alike.
_GREY_SHARE = 0.7  # Of the result. The two estimates err differently, so a blend beats either.
_BYTES = 40  # A pixel, for the first estimate and the colours.


def _part(observation: Observation, site: Window) -> Observation:
    maps: dict[str, Any] = {
        name: np.ascontiguousarray(value[site])
        for name, value in vars(observation).items()
        if isinstance(value, np.ndarray) and value.shape == observation.counts.shape
    }
    return replace(observation, **maps)


def _colour_levels(period: int) -> int:
    """Of the mean that smooths colours, over two cells each way."""
    return (period - 1).bit_length() + 1


def _shares(rate: np.ndarray, period: int) -> np.ndarray:
    """Each pixel's colour, over the brightest colour at its place."""
    own, brightest = np.empty_like(rate), np.zeros_like(rate)
    levels = _colour_levels(period)
    for site in sites(period):
        seen = np.zeros_like(rate)
        seen[site] = 1
        light = local_mean(np.maximum(rate, 0) * seen, levels)
        colour = light / local_mean(seen, levels) + _LEAST_LIGHT
        own[site], brightest = colour[site], np.maximum(brightest, colour)
    return own / brightest


@dataclass(frozen=True)
class _Mosaic:
    plane: Estimator
    period: int
    shared: bool

    def __call__(self, observation: Observation, workspace: Workspace) -> Estimate:
        apart = np.empty_like(observation.counts)
        for site in sites(self.period):
            apart[site] = self.plane(_part(observation, site), workspace).rate
        if not self.shared:
            return Estimate(apart)
        shares = _shares(apart, self.period)
        weight = shares if observation.weight is None else shares * observation.weight
        grey = shares * self.plane(replace(observation, weight=weight), workspace).rate
        change = np.float32(_GREY_SHARE) * (grey - apart)
        for site in sites(self.period):  # Each colour keeps its own flux.
            change[site] -= local_mean(np.ascontiguousarray(change[site]), _FLUX_LEVELS)
        return Estimate(np.maximum(apart + change, np.minimum(apart, 0)))


def fit(fit_plane: Fit, sample: Sample, settings: Settings, period: int, shared: bool) -> Fitted:
    """Unless the sites are `shared`, each is left to itself."""
    parts = [
        Patch(_part(patch.observation, site), patch.weight)
        for patch in sample
        for site in sites(period)
    ]
    plane = fit_plane(
        parts, replace(settings, shape=tuple(-(-n // period) for n in settings.shape))
    )
    own, evening = plane.receptive_field, max(exposure.pilot_halo(2, False))
    halo = tuple(period * (halo + evening + 1) - 1 for halo in own.halo)
    local = ReceptiveField(halo, tuple(period * grid for grid in own.grid), own.margin)
    return replace(
        plane,
        apply=_Mosaic(plane.apply, period, shared),
        receptive_field=blocks.of_plane(settings.shape) if own.overlap else local,
        bytes_per_pixel=plane.bytes_per_pixel + _BYTES,
        bytes_per_thread=max(plane.bytes_per_thread, shared * exposure.BYTES_PER_THREAD),
    )
