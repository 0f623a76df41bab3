"""Keeps an estimate answerable to the counts, whatever made it."""

from collections.abc import Callable

import numpy as np

from skellamctl.core.haar import local_mean
from skellamctl.core.risk import Correlation
from skellamctl.estimators.adaptive.flux import reconcile
from skellamctl.runtime.jit import kernel
from skellamctl.runtime.tiling import Footprint
from skellamctl.runtime.workspace import Workspace

_SURPRISE = 40.0  # The squared z-score at which the data overrule half of an estimate's detail.
_BRIGHT = 40.0  # Photons a pixel, from which a compact source's flux is best left to the data.
_TILE_PIXELS = 900**2
SOURCE_REACH = 15  # Besides that of `reconcile`.


@kernel
def _level_points(padded: np.ndarray, out: np.ndarray) -> None:
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            value = padded[y + 1, x + 1]
            if value <= 40 + 4 * max(padded[y + 1, x], 0):
                continue
            highest = total = count = 0.0
            for row in range(y, y + 3):
                for column in range(x, x + 3):
                    neighbour = padded[row, column]
                    if (row != y + 1 or column != x + 1) and not np.isnan(neighbour):
                        highest, total, count = (
                            max(highest, neighbour),
                            total + neighbour,
                            count + 1,
                        )
            if count and value > 40 + 4 * highest:
                out[y, x] = total / count


def without_points(counts: np.ndarray) -> np.ndarray:
    """A 2-D image with each lone, certainly bright pixel lowered to its neighbours' mean."""
    levelled = counts.astype(np.float32, order="C")
    _level_points(np.pad(levelled, 1, constant_values=np.nan), levelled)
    return levelled


@kernel
def _copy_constant(counts: np.ndarray, out: np.ndarray) -> None:
    for y in range(counts.shape[0] - 4):
        for x in range(counts.shape[1] - 4):
            value, same = counts[y, x], 0
            while same < 25 and counts[y + same // 5, x + same % 5] == value >= 2.5:
                same += 1
            if same == 25:
                out[y : y + 5, x : x + 5] = value


def _with_source_fluxes(counts: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    near, far = np.maximum(local_mean(estimate, 2), 1), np.maximum(local_mean(estimate, 4), 1)
    source = np.clip(near / _BRIGHT - 1, 0, 1) * np.clip(near / far / 2 - 1, 0, 1)
    return estimate * (1 + source * (local_mean(counts, 2) / near - 1))


def keep_fluxes(
    counts: np.ndarray, estimate: np.ndarray, levels: int, correlation: Correlation
) -> np.ndarray:
    """`reconcile` for a 2-D image, which first leaves to the data what needs no estimate.

    A bright, compact source gets its own photons' flux. Light never gives 5x5 equal counts: such
    a region is saturated or filled in, and stays as it is.
    """
    estimate = np.array(estimate, np.float32)
    if estimate.max() > _BRIGHT:
        footprint = Footprint.uniform(2, SOURCE_REACH)
        estimate = Workspace().blockwise(
            _with_source_fluxes, (counts, estimate), footprint, _TILE_PIXELS
        )
    _copy_constant(np.ascontiguousarray(counts), estimate)
    return reconcile(counts, estimate, levels, correlation)


def sparing_points(estimator: Callable[[np.ndarray], np.ndarray], counts: np.ndarray) -> np.ndarray:
    """Run `estimator` without the lone bright pixels and put them back, so they cast no halo."""
    levelled = without_points(counts)
    return estimator(levelled) + (counts - levelled)
