"""Takes the kinds of array that callers bring."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from skellamctl.model.image import Pixels, Window


def is_labelled(array: object) -> bool:
    """Whoever has a `DataArray` has imported xarray, so this need not."""
    return isinstance(array, getattr(sys.modules.get("xarray"), "DataArray", ()))


def _bare(array: Any) -> Any:
    return array.data if is_labelled(array) else array


def is_dask(array: object) -> bool:
    array = _bare(array)
    return hasattr(array, "__dask_graph__") and hasattr(array, "numblocks")


def with_gaps(array: Any) -> np.ndarray:
    """Plain values, with NaN under the mask of a masked array, `NDData` or astropy's `Masked`."""
    if not hasattr(array, "mask") or callable(array.mask):  # In pandas it is a method.
        return np.asarray(array)
    # `NDData` may wrap an array that has a mask of its own.
    values = np.asarray(array.unmasked) if hasattr(array, "unmasked") else with_gaps(array.data)
    if array.mask is None or values.dtype.kind not in "buif":
        return values
    values = values.astype(np.result_type(values.dtype, np.float32))
    np.copyto(values, np.nan, where=np.asarray(array.mask, bool))
    return values


@dataclass(frozen=True)
class DaskPixels:
    """A Dask array, computed a window at a time. Any chunk of `array` needs `with_gaps`."""

    array: Any
    scheduler: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        masked = hasattr(self.array._meta, "mask")
        return np.result_type(self.array.dtype, np.float32) if masked else self.array.dtype

    def __getitem__(self, window: Window) -> np.ndarray:
        return with_gaps(self.array[window].compute(scheduler=self.scheduler))


def as_pixels(array: Any) -> Pixels:
    array = _bare(array)
    return DaskPixels(array) if is_dask(array) else with_gaps(array)
