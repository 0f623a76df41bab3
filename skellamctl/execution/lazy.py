"""Denoising as a Dask graph: one task fits, and one per block of chunks applies."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from skellamctl.execution.apply.tasks import Sealed, run_task, task_regions
from skellamctl.execution.apply.tiler import Tiler
from skellamctl.execution.config import Config
from skellamctl.execution.estimation import Estimation
from skellamctl.execution.fit.axes import smoothing_choices
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input import flaws
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.arrays import DaskPixels, with_gaps
from skellamctl.methods.interface import Settings
from skellamctl.methods.registry import find_method
from skellamctl.model.errors import SkellamWarning
from skellamctl.model.image import Shape, Window
from skellamctl.noise.exposure import pilot_halo
from skellamctl.runtime.threads import thread_limit
from skellamctl.runtime.tiling import ReceptiveField, extent_of, within


@dataclass(frozen=True)
class _Part:
    """A block that stands in for the whole array, within its own window."""

    block: np.ndarray
    window: Window
    shape: Shape

    @property
    def dtype(self) -> np.dtype:
        return self.block.dtype

    def __getitem__(self, window: Window) -> np.ndarray:
        return self.block[within(window, self.window)]

    def __setitem__(self, window: Window, values: np.ndarray) -> None:
        self.block[within(window, self.window)] = values


def _without_pixels(data: Acquisition, plan: Plan, memory: int) -> Sealed[Tiler]:
    return Sealed(Tiler(replace(data, pixels=np.empty(0)), plan, memory))


def _fit(sealed: Sealed[Acquisition], options: Config, memory: int) -> Sealed[Tiler]:
    with thread_limit(1):
        estimation = Estimation.fit(sealed.open(), options, memory)
    for text in estimation.report()["warnings"]:
        warnings.warn(text, SkellamWarning, stacklevel=1)
    return _without_pixels(estimation.data, estimation.plan, memory)


def _apply(sealed: Sealed[Tiler], block: Any, outer: Window, inner: Window) -> np.ndarray:
    tiler = sealed.open()
    shape = tiler.data.layout.shape
    data = replace(tiler.data, pixels=_Part(with_gaps(block), outer, shape))
    result = _Part(np.empty(extent_of(inner), np.float32), inner, shape)
    run_task(replace(tiler, data=data), result, inner)
    return result.block


def _widest_field(data: Acquisition, options: Config) -> ReceptiveField:
    """Enough for whatever the fit will choose, as the graph must be built before it runs."""
    layout, halo = data.layout, [0] * len(data.layout.shape)
    for along in smoothing_choices(layout, options):
        shape = tuple(layout.shape[axis] for axis in along)
        colour = along[0] == layout.colour_axis
        settings = Settings(shape, options.levels, colour=colour, axes=layout.names(along))
        bound = find_method(options.method).widest_halo(settings)
        for axis, own, gaps in zip(along, bound, pilot_halo(len(along), False), strict=True):
            halo[axis] = max(halo[axis], own + gaps)
    for axis in layout.plane:
        halo[axis] = halo[axis] * (4 if options.cfa or data.flaws.mosaic else 1) + flaws.WIDEST_HALO
    return ReceptiveField(tuple(halo), (1,) * len(halo))


def _graph(data: Acquisition, tiler: Any, receptive_field: ReceptiveField) -> Any:
    assert isinstance(data.pixels, DaskPixels)
    array, shape = data.pixels.array, data.layout.shape
    regions = task_regions(data.layout, receptive_field, array.chunksize)
    sides = zip(shape, extent_of(regions[0]), strict=True)
    blocks = np.empty([-(-extent // side) for extent, side in sides], object)
    for index, inner in zip(np.ndindex(blocks.shape), regions, strict=True):
        outer = receptive_field.around(inner, shape)
        task = dask.delayed(_apply)(tiler, array[outer], outer, inner)
        blocks[index] = da.from_delayed(task, extent_of(inner), np.float32)
    return da.block(blocks.tolist()).rechunk(array.chunks)


def apply_lazily(data: Acquisition, plan: Plan, memory: int) -> Any:
    tiler = dask.delayed(_without_pixels(data, plan, memory), traverse=False)
    return _graph(data, tiler, plan.receptive_field(data))


def denoise_lazily(data: Acquisition, options: Config, memory: int) -> Any:
    assert isinstance(data.pixels, DaskPixels)
    array = data.pixels.array
    layers = (layer for layer in array.dask.layers.values() if layer.is_materialized())
    if any(hasattr(task, "done") for layer in layers for task in layer.values()):
        # Chunks that live on a cluster can be fetched only from here, and are cheap to sample.
        tiler = dask.delayed(_fit(Sealed(data), options, memory), traverse=False)
    else:
        sampled = Sealed(replace(data, pixels=DaskPixels(array, "synchronous")))
        tiler = dask.delayed(_fit)(sampled, dask.delayed(options, traverse=False), memory)
    return _graph(data, tiler, _widest_field(data, options))
