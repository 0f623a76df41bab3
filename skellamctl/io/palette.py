"""Tells a palette that displays intensities from one that holds colours."""

import numpy as np


def is_grey_ramp(palette: np.ndarray) -> bool:
    """Whether (entries, 3) bytes mostly rise from black to white, each entry in its place.

    Microscopes give a few entries of such a ramp to the colours of scale bars and labels.
    """
    ramp = np.linspace(0, 255, len(palette))[:, None]
    return len(palette) > 1 and (np.abs(palette - ramp) <= 1).all(axis=1).mean() >= 0.75


def is_grey(palette: np.ndarray) -> bool:
    return bool((palette == palette[..., :1]).all())
