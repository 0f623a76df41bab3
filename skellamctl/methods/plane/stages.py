"""The stages of a plane's estimate: a proposal, and refiners that each change it in turn."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skellamctl.core.binning import bin_sums, unbin
from skellamctl.core.haar import local_mean
from skellamctl.methods.interface import Estimate, Sample, Settings
from skellamctl.methods.plane.counts import TINY, Counts
from skellamctl.runtime.workspace import Workspace

_TRUST = 4.5  # Proposal's errors at which half of a change counts: none can ring round a star.
_PATCH_LEVELS = 4  # Of a `local_mean` that spans the patches over a pixel.
_DROWNED = 3.0  # That mean's excess, in units of a pixel's light, at which half counts too.
_LEAST_KEPT = 0.6  # Of the proposal: a refiner that takes more digs holes in the dark.
_DIM, _DARK = 3.0, 0.4  # Photons a pixel, below which repeats show better in bins of 2, and of 4.
_FEWEST_BINS = 16  # Across an image: two patches.
_MOST_CONTRAST = 6  # Brightness over the mean: beyond that, a few sources hold the photons.
_BRIGHTEST = 0.99  # The quantile from which pixels count as such sources.


@dataclass(frozen=True)
class Proposal:
    name: str
    estimate: Callable[[Counts, Workspace], Estimate]  # With a variance.
    bytes_per_thread: int
    knows_error: bool = False  # Its variance is its squared error, and not only a scale.


@dataclass(frozen=True)
class Refiner:
    name: str
    estimate: Callable[[Counts, np.ndarray, Workspace], Estimate]  # Given a pilot estimate.
    share: float  # Of its change, which is taken.
    binning: int = 1  # It works on bins of this side, and leaves finer scales to the pilot.

    @property
    def label(self) -> str:
        return self.name + (f" {self.binning}x{self.binning}" if self.binning > 1 else "")

    def change(
        self, image: Counts, pilot: np.ndarray, proposed: Estimate, workspace: Workspace
    ) -> np.ndarray:
        """What it would add to `pilot`, at a share of 1."""
        if self.binning == 1:
            change = self.estimate(image, pilot, workspace).rate - pilot
        else:
            binned, scale = image.binned(self.binning)
            coarse = scale * bin_sums(pilot, self.binning)
            change = self.estimate(binned, coarse, workspace).rate - coarse
            change = unbin(change / scale, self.binning, pilot.shape)
        assert proposed.variance is not None
        ratio = np.square(change) / (_TRUST**2 * proposed.variance + TINY)
        # A patch spreads its noise evenly, and so a source's would drown the dark beside it.
        around = local_mean(pilot, _PATCH_LEVELS + self.binning.bit_length() - 1)
        ratio = np.maximum(ratio, (around - pilot) / (_DROWNED * np.abs(pilot) + TINY))
        return change / (1 + np.square(np.minimum(ratio, 1e8)))

    def changed(self, pilot: np.ndarray, change: np.ndarray, proposed: Estimate) -> np.ndarray:
        return np.maximum(pilot + self.share * change, _LEAST_KEPT * proposed.rate)


def effective_photons(sample: Sample, pedestal: float = 0.0) -> float:
    """The brightness where the photons are, sum(f²) / sum(f), less what the pedestal hides."""
    squares = photons = pixels = 1e-30
    for patch in sample:
        counts = patch.observation.variance
        counts = np.minimum(counts, 2 * np.quantile(counts.ravel()[::3], _BRIGHTEST) + 2)
        squares += float((patch.weights * counts * (counts - 1)).sum(dtype=float))
        photons += float((patch.weights * counts).sum(dtype=float))
        pixels += float(np.mean(patch.weights)) * counts.size
        pedestal = max(pedestal, float(np.mean(patch.observation.pedestal)))
    level = min(squares / photons, _MOST_CONTRAST * photons / pixels)
    return max(level - pedestal, 0) ** 2 / level if level > 0 else 0.0


def binnings(photons: float, settings: Settings) -> list[int]:
    """For block matching, from coarse to fine."""
    wanted = (1,) if photons > _DIM else (2, 1) if photons > _DARK else (4, 2, 1)
    widest = max(min(settings.shape) // _FEWEST_BINS, 1)
    return [binning for binning in wanted if binning <= widest]
