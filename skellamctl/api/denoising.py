"""`denoise` and `denoise_with_report`, for arrays."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skellamctl.api.arguments import Keywords, Progress, warn
from skellamctl.api.calibrating import Calibration
from skellamctl.api.labelled import like
from skellamctl.execution.estimation import Estimation
from skellamctl.execution.input.arrays import is_dask


@dataclass(frozen=True)
class Denoised:
    """An estimate, with what the command's report would say of it."""

    image: np.ndarray
    report: Mapping[str, Any]
    uncertainty: np.ndarray | None = None  # The standard error of each pixel, if asked for.


def denoise(
    array: ArrayLike,
    *,
    method: str = "auto",
    levels: int | None = None,
    prior: str | float | None = None,
    transform: str = "undecimated",
    gain: float | str = "auto",
    offset: ArrayLike | None = None,
    read_noise: float | None = None,
    calibration: Calibration | None = None,
    axes: str | None = None,
    along: str | None = None,
    channel_axis: int | None = None,
    mask: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    background: ArrayLike | None = None,
    bad_pixels: ArrayLike | None = None,
    fill: bool = False,
    despike: bool = False,
    destripe: bool = False,
    cfa: str | None = None,
    strength: float = 1.0,
    crop: str | tuple[slice, ...] | None = None,
    jobs: int | None = None,
    max_memory: int | str | None = None,
    device: str = "cpu",
    progress: Progress | None = None,
) -> np.ndarray:
    """Remove photon noise from a signal, an image or a stack.

    Parameters
    ----------
    array : array_like
        Counts, or ``gain * photons + offset``. NaN and masked entries are missing, and stay so.
        A Dask array gives a lazy Dask array. An xarray `DataArray` gives one with the same
        coordinates and attributes, and its dimensions' names stand in for `axes`.
    method : str
        ``"auto"``, ``"context"``, ``"learned"``, or one of the paper's, such as ``"sh"``.
    levels : int, optional
        Depth of the Haar transform: 3 for the paper's methods, chosen from the data for ours.
    prior : {"laplace", "gaussian"} or float, optional
        For ``"sb"``; a number is the exponent of a generalised Gaussian.
    transform : {"undecimated", "decimated", "filterbank"}
        For the paper's methods.
    gain : float or "auto"
        Pixel units per photon. ``"auto"`` keeps 1 for true counts, and else fits the noise line.
    offset : float or array_like, optional
        The pixel value for no light, or a dark frame.
    read_noise : float, optional
        A standard deviation, in pixel units.
    calibration : Calibration, optional
        From `calibrate`, for whichever of those three is not given.
    axes : str, optional
        A letter per axis: T, Z, E (energy, wavelength or arrival time), C (channels), Y, X,
        S (RGB colours). By default the last two are Y and X.
    along : str, optional
        The axes smoothed together: ``"YX"``, to which ``"auto"`` may add one. With ``"CYX"``,
        channels borrow edges from each other where they agree.
    channel_axis : int, optional
        In place of `axes`. Three channels on the last axis are taken for RGB.
    mask : array_like, optional
        False or zero where a pixel is to be left out.
    exposure : array_like, optional
        An exposure map or flat field. The result is then the rate per unit exposure.
    background : float or array_like, optional
        What the pixels would average without the source, such as a diffuse model or a scatter
        estimate, in the units of `array`. The result still includes it.
    bad_pixels : array_like, optional
        True or non-zero where a pixel is to be left out: the opposite of `mask`.
    fill : bool
        Whether missing and bad pixels, and those that are not data, get an estimate.
    despike : bool
        Whether to remove hot pixels and cosmic rays, and with them any star as sharp as those.
    destripe : bool
        Whether to remove offsets of whole rows and columns.
    cfa : str, optional
        For a colour mosaic, the colours of its first 2x2 pixels, such as ``"RGGB"``.
    strength : float
        The share of the estimated noise that is taken away, from 0 to 1.
    crop : str or tuple of slice, optional
        ``"Y0:Y1,X0:X1"``, or ``np.s_[y0:y1, x0:x1]``: compute only that part of the result.
    jobs : int, optional
        Threads; all cores by default. The result does not depend on it.
    max_memory : int or str, optional
        Working memory, such as ``"500MB"``, besides the input and the result.
    device : {"cpu", "cuda", "coreml", "directml"}
        Where the network runs, if onnxruntime was built for it.
    progress : callable, optional
        Called with the share that is done, which never falls and ends with 1, from one thread at
        a time. Whatever it raises stops the work, and is raised here.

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
    given = Keywords(
        method=method,
        levels=levels,
        prior=prior,
        transform=transform,
        gain=gain,
        offset=offset,
        read_noise=read_noise,
        calibration=calibration,
        axes=axes,
        along=along,
        channel_axis=channel_axis,
        mask=mask,
        exposure=exposure,
        background=background,
        bad_pixels=bad_pixels,
        fill=fill,
        despike=despike,
        destripe=destripe,
        cfa=cfa,
        strength=strength,
        crop=crop,
        jobs=jobs,
        max_memory=max_memory,
        device=device,
        progress=progress,
    )
    data, options = given.acquisition(array), given.options()
    if is_dask(array):
        from skellamctl.execution.lazy import denoise_lazily

        given.check_lazy()
        region = options.region(data.layout)
        return like(array, denoise_lazily(data, options, given.memory())[region or ...], region)
    with given.running() as advance:
        estimation = Estimation.fit(data, options, given.memory(), advance)
        image = estimation.in_memory(estimation.store)
    warn(estimation.report()["warnings"])
    return like(array, image, estimation.region)


def denoise_with_report(
    array: ArrayLike,
    *,
    uncertainty: bool = False,
    jobs: int | None = None,
    max_memory: int | str | None = None,
    **options: Any,
) -> Denoised:
    """Remove photon noise, and estimate the error that is left, without a clean image.

    Parameters
    ----------
    array : array_like
        As for `denoise`. The result is computed at once, for a Dask array too.
    uncertainty : bool
        Whether to give each pixel's standard error as well.
    jobs, max_memory, **options
        As for `denoise`.

    Returns
    -------
    Denoised
        `image`, `report` and `uncertainty`. Warnings go into ``report["warnings"]``.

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
    started, errors = time.perf_counter(), None
    given = Keywords.given_to(
        "denoise_with_report", options | {"jobs": jobs, "max_memory": max_memory}
    )
    with given.running(arrays=1 + uncertainty) as advance:
        estimation = Estimation.fit(
            given.acquisition(array), given.options(), given.memory(), advance
        )
        image = estimation.in_memory(partial(estimation.store, uncertainty=uncertainty))
        estimation.judge(image, maps=uncertainty)
        if uncertainty:
            errors = estimation.in_memory(estimation.store_uncertainty)
        report = estimation.report() | {"seconds": time.perf_counter() - started}
    region = estimation.region
    return Denoised(like(array, image, region), report, like(array, errors, region))
