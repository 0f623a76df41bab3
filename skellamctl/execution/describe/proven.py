"""What the raw counts prove by themselves: significant features, and the detection limit."""

import math
from typing import Any

import numpy as np
import scipy  # Its modules load when first used, which most runs never do.

from skellamctl.execution.apply.significance import detection, store_significance
from skellamctl.execution.describe.binned import Reader
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.model.image import Window
from skellamctl.model.view import Outlines
from skellamctl.noise.observation import Observation
from skellamctl.runtime.tiling import extent_of
from skellamctl.statistics.significance import significance

_CLEARANCE = 2  # Pixels between a feature and its outline.


def limits(data: Acquisition, plan: Plan, region: Window | None) -> dict[str, Any]:
    """A report's keys. A spot's contrast is its peak over the background, in one plane."""
    found, ndim = detection(data, plan, region), len(data.layout.plane)
    spots = []
    for width, photons in found.limits.items():
        peak = photons / (math.sqrt(2 * math.pi) * width) ** ndim
        contrast = peak / found.background if found.background > 0 else math.inf
        spots.append({"width": width, "photons": photons, "contrast": contrast})
    return {"significance_threshold": found.threshold, "detection_limit": spots}


def _signs(scores: np.ndarray, threshold: float) -> np.ndarray:
    return 1.0 * (scores > threshold) - (scores < -threshold)


def sign_reader(data: Acquisition, plan: Plan, memory: int, threshold: float) -> Reader:
    """1 where there is a significant excess, -1 where there is a deficit, and else 0."""

    def read(window: Window) -> np.ndarray:
        store_significance(data, plan, memory, scores := np.empty(extent_of(window), "f4"), window)
        return _signs(scores, threshold)

    return read


def signs_of(seen: Observation, threshold: float) -> np.ndarray:
    return _signs(significance(seen), threshold)


def outlines(signs: np.ndarray) -> Outlines:
    """An excess hides any deficit beside it."""
    near = scipy.ndimage.iterate_structure(
        scipy.ndimage.generate_binary_structure(signs.ndim, 1), _CLEARANCE
    )
    above, below = (scipy.ndimage.binary_dilation(side, near) for side in (signs > 0, signs < 0))
    return Outlines(
        np.where(above, scipy.ndimage.label(above)[0], -scipy.ndimage.label(below & ~above)[0])
    )
