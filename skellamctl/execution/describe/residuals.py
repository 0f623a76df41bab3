"""What a result took from the counts, on a scale where pure noise looks the same everywhere."""

import numpy as np
from skimage.measure import block_reduce

from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.observing import observe
from skellamctl.model.image import Window
from skellamctl.model.view import Histogram
from skellamctl.noise.observation import Observation
from skellamctl.noise.residual import normal_scores

_SIDES = (1, 4, 16)  # Faint structure that is lost shows only in sums.
_EDGES = np.linspace(-5, 5, 41)


def _of_squares(seen: Observation, light: np.ndarray, side: int) -> np.ndarray:
    """Sums of correlated noise are like those of fewer, larger photons."""
    missing, photon = np.isnan(light), seen.correlation.of_box(side)
    counts, light, read, present = (
        block_reduce(np.where(missing, 0.0, each), side) / photon
        for each in (seen.counts, light, seen.read_variance, 1)
    )
    return normal_scores(counts, np.where(present > 0, light, np.nan), read)


def at_scales(seen: Observation, light: np.ndarray) -> dict[int, np.ndarray]:
    """`light` is what the counts would average if the result were true."""
    sides = (side for side in _SIDES if side == 1 or 2 * side <= min(light.shape))
    return {side: _of_squares(seen, light, side) for side in sides}


class Residuals:
    """Of one plane after another, and then the histogram of them all."""

    def __init__(self, data: Acquisition, plan: Plan) -> None:
        self._data, self._plan = data, plan
        self._found, self._drawn = [np.zeros(0)], [np.zeros(0)]

    def of(self, window: Window, estimate: np.ndarray) -> dict[int, np.ndarray]:
        seen, units = observe(self._data, self._plan.models, self._data.layout.plane, window)
        rate = units.rate(estimate)
        expected = seen.expected(rate)
        spread, known = np.sqrt(np.maximum(expected, 1e-3)), ~np.isnan(expected)
        # Few photons give a skewed, spiky histogram, so the expected one is drawn too.
        rng = np.random.default_rng(0)
        light = np.maximum(np.nan_to_num(expected - seen.read_variance), 0)
        noise = rng.poisson(light) - light + rng.normal(0, np.sqrt(seen.read_variance), light.shape)
        self._found.append(((seen.variance - expected) / spread)[known])
        self._drawn.append((noise / spread)[known])
        return at_scales(seen, seen.mean(rate))

    def histogram(self) -> Histogram:
        densities = [
            np.histogram(scores, _EDGES)[0] / (np.diff(_EDGES) * max(len(scores), 1))
            for scores in map(np.concatenate, (self._found, self._drawn))
        ]
        return Histogram((_EDGES[1:] + _EDGES[:-1]) / 2, *densities)
