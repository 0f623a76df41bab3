"""A soft threshold, so that like inputs give like results."""

from typing import Any

import numpy as np


def ramp(value: Any, start: float, end: float) -> Any:
    """From 0 at `start` to 1 at `end`."""
    return np.clip((value - start) / (end - start), 0, 1)
