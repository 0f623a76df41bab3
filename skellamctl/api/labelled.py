"""xarray's `DataArray`: its dimensions name the axes, and results keep its labels."""

from functools import partial
from typing import Any

import numpy as np

from skellamctl.execution.input.arrays import is_dask, is_labelled
from skellamctl.io import packing
from skellamctl.model import axis_names
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Window
from skellamctl.model.layout import Layout


def unpacked(array: Any) -> Any:
    """One that was opened without decoding still has its fill value and scale as attributes."""
    if not is_labelled(array) or array.attrs.keys().isdisjoint(packing.KEYS):
        return array
    convert = partial(packing.unpacked, attributes=array.attrs)
    data = array.data.map_blocks(convert) if is_dask(array) else convert(np.asarray(array.data))
    return array.copy(data=data)


def layout_of(array: Any, shape: tuple[int, ...], axes: str | None, channel: int | None) -> Layout:
    if is_labelled(array) and axes is None and channel is None:
        axes = axis_names.letters(array.dims, shape)
    return Layout.of(shape, axes, channel)


def aligned(values: Any, array: Any, name: str) -> Any:
    """A mask or map with its dimensions in the order of `array`'s, where both are labelled."""
    if not (is_labelled(values) and is_labelled(array) and {*values.dims} <= {*array.dims}):
        return values
    for dimension in values.dims:
        own, theirs = values.indexes.get(dimension), array.indexes.get(dimension)
        if own is not None and theirs is not None and not own.equals(theirs):
            raise SkellamError(
                f"the {name} has other coordinates along {dimension} than the image; "
                "match them with reindex_like or assign_coords"
            )
    absent = [dimension for dimension in array.dims if dimension not in values.dims]
    return values.variable.set_dims([*absent, *values.dims]).transpose(*array.dims).data


def like(array: Any, values: Any, region: Window | None = None) -> Any:
    """`values`, with the coordinates, attributes and name of `array` if it has them."""
    if values is None or not is_labelled(array):
        return values
    result = (array if region is None else array[region]).copy(data=values)
    # They would round or rescale a result to the input's type when it is saved.
    result.encoding = {
        k: v for k, v in result.encoding.items() if k not in ("dtype", *packing.KEYS)
    }
    result.attrs = {key: value for key, value in result.attrs.items() if key not in packing.KEYS}
    return result
