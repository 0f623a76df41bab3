"""Gives an estimate the counts' own flux, whatever made it."""

import numpy as np

from skellamctl.core import fused
from skellamctl.core.correlation import WHITE, Correlation
from skellamctl.core.haar import box_sums, mirror
from skellamctl.methods.plane.counts import TINY, Counts
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import Workspace

_DEVIANCE = 40.0  # The squared z-score at which the data overrule half of an estimate's detail.
_BRIGHT = 100.0  # Photons a pixel, from which a share goes by the noise and not by the rate.
_SMALL = 0.03  # Of the faint light: the most by which it is changed for the sake of bright.
_TILE_PIXELS = 900**2
_LEAST_RATE = np.float32(1e-9)  # So that photons have somewhere to go where the estimate is black.


def keep_flux(image: Counts, rate: np.ndarray, levels: int) -> np.ndarray:
    """Give every block of side ``2 ** levels`` its own photons, by factors on `rate`.

    A small shortfall is the faint light's: a bright star is known too well to take its share. The
    rest is shared in proportion, which puts a star's error on the star and not on the sky.
    """
    rate, margin = np.maximum(rate, _LEAST_RATE), 2**levels - 1
    steps = [2**level for level in range(levels)]
    faint = rate / np.sqrt(1 + rate / _BRIGHT)
    counted, expected, yielding = (
        box_sums(mirror(values, margin), steps)
        for values in (image.values, image.expected(rate), image.expected(faint))
    )
    first = np.clip((counted - expected) / (yielding + TINY), -_SMALL, _SMALL)
    expected += first * yielding
    second = np.divide(counted, expected, out=np.ones_like(counted), where=expected > 0)
    spread = faint * box_sums(first * second, steps) + rate * box_sums(second, steps)
    return spread / 2 ** (levels * rate.ndim)


def reconcile(
    counts: np.ndarray, estimate: np.ndarray, levels: int, correlation: Correlation = WHITE
) -> np.ndarray:
    """`estimate`, with the counts' own flux in every block of ``2 ** levels`` pixels.

    Any Haar detail that the counts contradict is taken from them, and nothing is negative.
    """
    deviance = _DEVIANCE * correlation.of_box(2**levels)
    rule = fused.LevelRule(fused.GUIDED, np.full((7, 3), deviance, np.float32))
    return Workspace().blockwise(
        lambda data, guide: fused.shrink(data, levels, lambda *_: rule, guide),
        (counts, estimate),
        ReceptiveField.uniform(counts.ndim, 2**levels - 1, margin=2**levels - 1),
        max(_TILE_PIXELS, 2 ** ((levels + 3) * counts.ndim)),
    )
