"""`simulate`: a noisy copy of a clean image, or a dimmer copy of real counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from skellamctl.api.labelled import like, unpacked
from skellamctl.execution.input.arrays import as_pixels
from skellamctl.execution.simulation import Dose, Simulation, camera
from skellamctl.model.errors import check_number
from skellamctl.model.layout import Layout


@dataclass(frozen=True)
class Simulated:
    """Noisy counts, and how much light they stand for."""

    counts: np.ndarray
    scale: float  # Photons per grey level of the input.


def simulate(
    array: ArrayLike,
    *,
    snr_db: float | None = None,
    peak: float | None = None,
    thin: float | None = None,
    seed: int = 0,
    gain: float = 1.0,
    offset: float = 0.0,
    read_noise: float = 0.0,
) -> Simulated:
    """Add photon noise to a clean array. Give exactly one of `snr_db`, `peak` and `thin`.

    Parameters
    ----------
    array : array_like
        Non-negative intensities in any units; for `thin`, whole counts.
    snr_db : float, optional
        The SNR that photon noise leaves, ``10 log10(sum(f**2) / sum(f))``.
    peak : float, optional
        The expected photons in the brightest pixel.
    thin : float, optional
        The chance that each counted photon is kept, for a true lower-dose copy.
    seed : int
        The same seed gives the same noise.
    gain, offset, read_noise : float
        A camera: ``round(gain * photons + offset + normal(0, read_noise))``.

    Returns
    -------
    Simulated
        `counts`, in the smallest integer type that holds them, and `scale`, in photons per grey
        level.

    Raises
    ------
    SkellamError
        If `array` is negative or black, or the options contradict each other.

    Examples
    --------
    >>> simulate(np.full((4, 4), 50.0), peak=5).scale
    0.1
    """
    pixels, dose = as_pixels(unpacked(array)), Dose(snr_db, peak, thin)
    check_number("seed", seed, at_least=0)
    detector = camera(dose, gain, offset, read_noise)
    run = Simulation(pixels, Layout.of(pixels.shape), dose, detector, (int(seed),))
    return Simulated(like(array, run.draw()), run.scale)
