"""Gives an estimate the counts' own flux, whatever made it."""

import numpy as np

from skellamctl.core import fused
from skellamctl.core.haar import block_sums, mirror
from skellamctl.core.risk import Correlation
from skellamctl.estimators.adaptive.counts import Counts
from skellamctl.runtime.tiling import Footprint
from skellamctl.runtime.workspace import Workspace

_SURPRISE = 40.0  # The squared z-score at which the data overrule half of an estimate's detail.
_TILE_PIXELS = 900**2
_LEAST_RATE = np.float32(1e-9)  # So that photons have somewhere to go where the estimate is black.


def _box_sums(padded: np.ndarray, levels: int) -> np.ndarray:
    for level in range(levels):
        padded = block_sums(padded, 2**level)
    return padded


def keep_flux(image: Counts, rate: np.ndarray, levels: int) -> np.ndarray:
    """Share the photons of every block of side ``2 ** levels`` in proportion to `rate`.

    It is a factor, so it puts a star's error on the star, and not on the sky around it.
    """
    rate, margin = np.maximum(rate, _LEAST_RATE), 2**levels - 1
    counted, expected = (
        _box_sums(mirror(values, margin), levels) for values in (image.values, image.expected(rate))
    )
    factors = np.divide(counted, expected, out=np.ones_like(counted), where=expected > 0)
    return rate * (_box_sums(factors, levels) / 2 ** (levels * rate.ndim))


def reconcile(
    counts: np.ndarray, estimate: np.ndarray, levels: int, correlation: Correlation = (0.0, 0.0)
) -> np.ndarray:
    """`estimate`, with the counts' own flux in every block of ``2 ** levels`` pixels.

    Any Haar detail that the counts contradict is taken from them, and nothing is negative.
    """
    surprise = _SURPRISE * (1 + 2 * correlation[0]) * (1 + 2 * correlation[1])
    rules = [fused.LevelRule(fused.GUIDED, np.full((7, 3), surprise, np.float32))] * levels
    return Workspace().blockwise(
        lambda data, guide: fused.shrink(data, rules, guide),
        (counts, estimate),
        Footprint.uniform(counts.ndim, 2**levels - 1, margin=2**levels - 1),
        max(_TILE_PIXELS, 2 ** ((levels + 3) * counts.ndim)),
    )
