"""The estimates of a plane that a blend chooses among."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skellamctl.core.binning import bin_sums, unbin
from skellamctl.methods.interface import Estimate, Sample
from skellamctl.methods.plane.counts import Counts
from skellamctl.runtime.tiling import Footprint
from skellamctl.runtime.workspace import Workspace

_SHIFT = 5  # Bins: off the network's grid at each of its scales.
_UNBIN_REACH = 8  # Bins.
_MOST_CONTRAST = 6  # Brightness over the mean: beyond that, a few sources hold the photons.
_BRIGHTEST = 0.99  # The quantile from which pixels count as such sources.


@dataclass(frozen=True)
class Candidate:
    name: str
    estimator: Callable[..., Estimate]  # (image, [pilot,] workspace).
    footprint: Footprint
    bytes_per_thread: int
    share: float  # Its usual part in a blend.
    binning: int = 1  # Binned counts are brighter, and widen the reach.
    turned: bool = False  # Run on the image transposed and shifted, where it errs differently.
    spread: float = 0.2  # How far its part strays from the usual, from image to image; 0 to fix it.
    own_error: bool = False  # Its variance is its squared error, and not only a scale.

    @property
    def label(self) -> str:
        return self.name + (f" {self.binning}x{self.binning}" if self.binning > 1 else "")

    @property
    def reach(self) -> int:
        return self.binning * (self.footprint.reach[0] + _UNBIN_REACH * (self.binning > 1))

    def estimate(self, image: Counts, workspace: Workspace) -> Estimate:
        shift = (_SHIFT * self.binning) | 1
        image = image.turned(shift) if self.turned else image
        if self.binning == 1:
            found = self.estimator(image, workspace)
        else:
            binned, scale = image.binned(self.binning)
            sums = self.estimator(binned, workspace).rate / scale
            found = Estimate(unbin(sums, self.binning, image.values.shape))
        return Estimate(found.rate[shift:, shift:].T) if self.turned else found

    def change(self, image: Counts, pilot: np.ndarray, workspace: Workspace) -> np.ndarray:
        """What a refiner adds to `pilot`. A binned one leaves it the fine scales."""
        if self.binning == 1:
            return self.estimator(image, pilot, workspace).rate - pilot
        binned, scale = image.binned(self.binning)
        coarse = scale * bin_sums(pilot, self.binning)
        change = self.estimator(binned, coarse, workspace).rate - coarse
        return unbin(change / scale, self.binning, pilot.shape)


def effective_photons(sample: Sample) -> float:
    """The brightness where the photons are, sum(f²) / sum(f), less what read noise hides."""
    squares = photons = pixels = floor = 1e-30
    for patch in sample:
        counts = patch.observation.variance
        counts = np.minimum(counts, 2 * np.quantile(counts.ravel()[::3], _BRIGHTEST) + 2)
        squares += float((patch.weights * counts * (counts - 1)).sum(dtype=float))
        photons += float((patch.weights * counts).sum(dtype=float))
        pixels += float(np.mean(patch.weights)) * counts.size
        floor = max(floor, float(np.mean(patch.observation.floor)))
    level = min(squares / photons, _MOST_CONTRAST * photons / pixels)
    return max(level - floor, 0) ** 2 / level if level > 0 else 0.0
