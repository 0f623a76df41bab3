"""`fit` and its `Denoiser`: fit once, and apply to many images."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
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
from skellamctl.execution.estimation import Estimation
from skellamctl.execution.input.arrays import is_dask
from skellamctl.execution.inspect.inspection import inspect
from skellamctl.model.errors import SkellamError
from skellamctl.model.layout import Layout


class Denoiser:
    """A calibration and an estimator, as `fit` makes them.

    It can be pickled, for use with the same version of skellamctl. It holds no image but the mask,
    exposure, dark frame and background that `fit` was given.

    Attributes
    ----------
    report : Mapping
        What the fit found: the report's method, axes, weights, calibration and warnings.
    """

    def __init__(self, estimation: Estimation, config: Config) -> None:
        self._plan, self._layout = estimation.plan, estimation.data.layout
        self._flaws = estimation.data.flaws
        self._config = replace(config, progress=None)
        self.report: Mapping[str, Any] = estimation.report()

    def _check_like(self, layout: Layout) -> None:
        own = self._layout
        if layout.axes not in (own.axes, own.axes.replace("C", "Q")):  # The fit may find channels.
            raise SkellamError(f"the fit is for axes {own.axes}, not {layout.axes}; fit this image")
        for axis in {*self._plan.fixed, *own.channel_axes}:
            if layout.shape[axis] != own.shape[axis]:
                raise SkellamError(
                    f"the fit has a part for each of {own.shape[axis]} entries along "
                    f"{own.axes[axis]}, and this image has {layout.shape[axis]}; fit this image"
                )

    @with_options("mask exposure background bad_pixels crop jobs max_memory progress".split())
    def apply(self, array: ArrayLike, **options: Any) -> np.ndarray:
        """Denoise the fitted image, or a like one: from the same detector, and about as bright.

        Options that are left out are those given to `fit`.

        Parameters
        ----------
        array : array_like
            With the fitted image's axes and channels, of any size. The paper's methods fit each
            plane of a stack, so they need as many planes. A Dask array gives a lazy Dask array.
        **options

        Returns
        -------
        ndarray of float32
            In the shape and units of `array`.

        Raises
        ------
        SkellamError
            If `array` has other axes or channels.
        """
        changes = {name: value for name, value in options.items() if value is not None}
        config = replace(self._config, **changes)
        data, memory = read(array, config), memory_of(config)
        self._check_like(data.layout)
        data = replace(data, layout=replace(data.layout, axes=self._layout.axes), flaws=self._flaws)
        if not is_dask(array) or config.destripe or config.known:  # Else nothing is read yet.
            data, _ = inspect(data, config, self._plan.noise_fits)
        region = config.region(data.layout)
        if is_dask(array):
            from skellamctl.execution.lazy import apply_lazily

            check_lazy(config)
            return like(array, apply_lazily(data, self._plan, memory)[region or ...], region)
        with running(config) as advance:
            estimation = Estimation(data, self._plan, memory, advance, region=region)
            image = estimation.in_memory(estimation.store)
        warn(
            text for text in estimation.report()["warnings"] if text not in self.report["warnings"]
        )
        return like(array, image, region)


@with_options()
def fit(array: ArrayLike, **options: Any) -> Denoiser:
    """Calibrate the detector and fit an estimator, to apply to this image or to like ones.

    ``fit(array).apply(array)`` equals ``denoise(array)``. One fit for a series saves time, and
    treats all of its images alike.

    Parameters
    ----------
    array : array_like
        As for `denoise`. Of a large image, only a sample is read.
    **options

    Returns
    -------
    Denoiser
        With `apply` and `report`.

    Raises
    ------
    SkellamError
        A `ValueError` that says what cannot be used.

    Examples
    --------
    >>> first, second = np.random.default_rng(0).poisson(4.0, (2, 64, 64))
    >>> denoiser = fit(first, method="sh")
    >>> denoiser.report["gain"], denoiser.apply(second[:40]).shape
    (1.0, (40, 64))
    """
    config = configured(options)
    with running(config) as advance:
        estimation = Estimation.fit(read(array, config), config, memory_of(config), advance)
    denoiser = Denoiser(estimation, config)
    warn(denoiser.report["warnings"])
    return denoiser
