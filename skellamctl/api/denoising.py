"""`denoise` and `denoise_with_report`, for arrays."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skellamctl.api.arguments import (
    check_lazy,
    configured,
    memory_of,
    read,
    running,
    warn,
    with_options,
)
from skellamctl.api.labelled import like
from skellamctl.execution.config import Config
from skellamctl.execution.estimation import Estimation, measure_noise
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.arrays import is_dask


@dataclass(frozen=True)
class Denoised:
    """An estimate, with what the command's report would say of it."""

    image: np.ndarray
    report: Mapping[str, Any]
    uncertainty: np.ndarray | None = None  # The standard error of each pixel, if asked for.
    significance: np.ndarray | None = None  # A signed map in standard deviations, if asked for.


@with_options()
def denoise(array: ArrayLike, **options: Any) -> np.ndarray:
    """Remove photon noise from a signal, an image or a stack.

    Parameters
    ----------
    array : array_like
        Counts, or ``gain * photons + offset``. NaN and masked entries are missing, and stay so.
        A Dask array gives a lazy Dask array. An xarray `DataArray` gives one with the same
        coordinates and attributes, and its dimensions' names stand in for `axes`.
    **options

    Returns
    -------
    ndarray of float32
        In the shape and units of `array`.

    Raises
    ------
    SkellamError
        A `ValueError` that says what cannot be used.

    Warns
    -----
    SkellamWarning
        If the result may not mean what is expected, as when the noise fits no detector.

    See Also
    --------
    denoise_with_report, fit, calibrate

    References
    ----------
    .. [1] K. Hirakawa and P. J. Wolfe, "Skellam shrinkage: wavelet-based intensity estimation for
           inhomogeneous Poisson data", arXiv:0905.3217.

    Examples
    --------
    >>> counts = np.random.default_rng(0).poisson(4.0, (64, 64))
    >>> estimate = denoise(counts, method="sh")
    >>> bool(estimate.std() < counts.std() / 4), round(float(estimate.sum() / counts.sum()), 4)
    (True, 1.0)
    """
    config = configured(options)
    data, memory = read(array, config), memory_of(config)
    if is_dask(array):
        return _denoise_lazily(array, data, config)
    with running(config) as advance:
        data, noise = measure_noise(data, config, memory)
        estimation = Estimation.fit_to(data, noise, config, memory, advance)
        image = estimation.in_memory(estimation.store)  # Applied and checked, tile by tile.
    warn(estimation.report()["warnings"])
    return like(array, image, estimation.region)


def _denoise_lazily(array: Any, data: Acquisition, config: Config) -> Any:
    """The same steps, as a Dask graph."""
    from skellamctl.execution.lazy import denoise_lazily

    check_lazy(config)
    region = config.region(data.layout)
    return like(array, denoise_lazily(data, config, memory_of(config))[region or ...], region)


@with_options()
def denoise_with_report(
    array: ArrayLike, *, uncertainty: bool = False, significance: bool = False, **options: Any
) -> Denoised:
    """Remove photon noise, and estimate the error that is left, without a clean image.

    Parameters
    ----------
    array : array_like
        As for `denoise`. The result is computed at once, for a Dask array too.
    uncertainty : bool
        Whether to give each pixel's standard error as well.
    significance : bool
        Whether to map how far the raw counts differ from their surroundings, in standard
        deviations. The report then has `significance_threshold` and `detection_limit`.
    **options

    Returns
    -------
    Denoised
        `image`, `report`, and the maps that were asked for. Warnings go into
        ``report["warnings"]``.

    Raises
    ------
    SkellamError
        A `ValueError` that says what cannot be used.

    Notes
    -----
    The error is the unbiased risk of [1]_, taken over the whole estimator by running it again
    with a few photons dropped.

    References
    ----------
    .. [1] K. Hirakawa and P. J. Wolfe, "Skellam shrinkage: wavelet-based intensity estimation for
           inhomogeneous Poisson data", arXiv:0905.3217.

    Examples
    --------
    >>> counts = np.random.default_rng(0).poisson(4.0, (64, 64))
    >>> report = denoise_with_report(counts, method="sh").report
    >>> report["gain"], round(report["estimated_input_snr_db"])
    (1.0, 6)
    """
    started, errors, scores, limits = time.perf_counter(), None, None, {}
    config = configured(options)
    with running(config, arrays=1 + uncertainty + significance) as advance:
        estimation = Estimation.fit(read(array, config), config, memory_of(config), advance)
        image = estimation.in_memory(partial(estimation.store, uncertainty=uncertainty))
        estimation.estimate_risk(image, maps=uncertainty)
        if uncertainty:
            errors = estimation.in_memory(estimation.store_uncertainty)
        if significance:
            scores = estimation.in_memory(estimation.store_significance)
            limits = estimation.detection()
        report = estimation.report() | limits | {"seconds": time.perf_counter() - started}
    image, errors, scores = (like(array, a, estimation.region) for a in (image, errors, scores))
    return Denoised(image, report, errors, scores)
