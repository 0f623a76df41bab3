"""`fit` and its `Denoiser`: fit once, and apply to many images."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skellamctl.api.arguments import Keywords, Progress, warn
from skellamctl.api.labelled import like
from skellamctl.data.errors import SkellamError
from skellamctl.data.layout import Layout
from skellamctl.execution.estimation import Estimation
from skellamctl.execution.input.arrays import is_dask
from skellamctl.execution.inspect.inspection import inspect


class Denoiser:
    """A calibration and an estimator, as `fit` makes them.

    It can be pickled, for use with the same version of skellamctl. It holds no image but the mask,
    exposure, dark frame and background that `fit` was given.

    Attributes
    ----------
    report : Mapping
        What the fit found: the report's method, axes, weights, calibration and warnings.
    """

    def __init__(self, estimation: Estimation, given: Keywords) -> None:
        self._plan, self._layout = estimation.plan, estimation.data.layout
        self._flaws = estimation.data.flaws
        self._given = replace(given, progress=None)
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

    def apply(
        self,
        array: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        background: ArrayLike | None = None,
        bad_pixels: ArrayLike | None = None,
        crop: str | tuple[slice, ...] | None = None,
        jobs: int | None = None,
        max_memory: int | str | None = None,
        progress: Progress | None = None,
    ) -> np.ndarray:
        """Denoise the fitted image, or a like one: from the same detector, and about as bright.

        Parameters
        ----------
        array : array_like
            With the fitted image's axes and channels, of any size. The paper's methods fit each
            plane of a stack, so they need as many planes. A Dask array gives a lazy Dask array.
        mask, exposure, background, bad_pixels, crop, jobs, max_memory : optional
            As for `denoise`; by default, those given to `fit`.
        progress : callable, optional
            As for `denoise`.

        Returns
        -------
        ndarray of float32
            In the shape and units of `array`.

        Raises
        ------
        SkellamError
            If `array` has other axes or channels.
        """
        maps = {"mask": mask, "exposure": exposure, "background": background}
        own = {
            **maps,
            "bad_pixels": bad_pixels,
            "crop": crop,
            "jobs": jobs,
            "max_memory": max_memory,
        }
        changes: dict[str, Any] = {name: value for name, value in own.items() if value is not None}
        given = replace(self._given, progress=progress, **changes)
        data = given.acquisition(array)
        self._check_like(data.layout)
        data = replace(data, layout=replace(data.layout, axes=self._layout.axes), flaws=self._flaws)
        if not is_dask(array) or given.destripe or given.calibration:  # Else nothing is read yet.
            data, _ = inspect(data, given.options(), self._plan.detector_fits)
        region = given.options().region(data.layout)
        if is_dask(array):
            from skellamctl.execution.lazy import apply_lazily

            given.check_lazy()
            return like(
                array, apply_lazily(data, self._plan, given.memory())[region or ...], region
            )
        with given.running() as advance:
            estimation = Estimation(data, self._plan, given.memory(), advance, region=region)
            image = estimation.in_memory(estimation.store)
        warn(
            text for text in estimation.report()["warnings"] if text not in self.report["warnings"]
        )
        return like(array, image, region)


def fit(array: ArrayLike, **options: Any) -> Denoiser:
    """Calibrate the detector and fit an estimator, to apply to this image or to like ones.

    ``fit(array).apply(array)`` equals ``denoise(array)``. One fit for a series saves time, and
    treats all of its images alike.

    Parameters
    ----------
    array : array_like
        As for `denoise`. Of a large image, only a sample is read.
    **options
        Those of `denoise`.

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
    given = Keywords.given_to("fit", options)
    with given.running() as advance:
        estimation = Estimation.fit(
            given.acquisition(array), given.options(), given.memory(), advance
        )
    denoiser = Denoiser(estimation, given)
    warn(denoiser.report["warnings"])
    return denoiser
