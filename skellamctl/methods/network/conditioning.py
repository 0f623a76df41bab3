"""What the network is told of the noise. Training and the product both take it from here."""

from functools import lru_cache

import numpy as np

from skellamctl.core.correlation import Correlation

SCALES = 4
_WEAKEST = 0.01  # Of the mean power. Rounding and the scene hide any less.


@lru_cache(64)
def conditions(correlation: Correlation, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """For bins of each scale, their inflation and correlations; and the whole spectrum and tail."""
    sides = (2**scale for scale in range(SCALES))
    scales = [(correlation.of_box(side), *correlation.between_boxes(side)) for side in sides]
    spectrum = np.log((correlation.table.ravel() + _WEAKEST) / (1 + _WEAKEST))
    return np.array(scales, np.float32), np.array([*spectrum / 3, tail], np.float32)
