"""Denoising as a Dask graph: one task fits, and one per chunk applies."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from skellamctl.api import summary
from skellamctl.api.arrays import DaskPixels, with_gaps
from skellamctl.api.plan import Options, Plan, make_plan, smoothing_choices
from skellamctl.api.render import Renderer
from skellamctl.api.scene import Scene
from skellamctl.core.resources import thread_limit
from skellamctl.core.tiling import Footprint, Shape, extent_of, windows, within
from skellamctl.estimators.base import Settings
from skellamctl.estimators.registry import find_method
from skellamctl.model.errors import SkellamWarning
from skellamctl.model.image import Window, whole
from skellamctl.noise.exposure import pilot_reach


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


class _Opaque:
    """Hides a scene's arrays from Dask, which would otherwise compute them whole for a task."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene


def _fit(hidden: _Opaque, options: Options) -> Plan:
    with thread_limit(1):
        plan = make_plan(hidden.scene, options)
    for text in summary.cautions(hidden.scene, plan):
        warnings.warn(text, SkellamWarning, stacklevel=1)
    return plan


def _apply(
    hidden: _Opaque, plan: Plan, memory: int, block: np.ndarray, outer: Window, inner: Window
) -> np.ndarray:
    shape = hidden.scene.layout.shape
    scene = replace(hidden.scene, pixels=_Part(with_gaps(block), outer, shape))
    result = _Part(np.empty(extent_of(inner), np.float32), inner, shape)
    with thread_limit(1):  # Dask runs the chunks in parallel.
        Renderer(scene, plan, memory).store(result, inner)
    return result.block


def _widest_footprint(scene: Scene, options: Options) -> Footprint:
    """Enough for whatever the fit will choose, as the graph must be built before it runs."""
    layout, reach = scene.layout, [0] * len(scene.layout.shape)
    for along in smoothing_choices(layout, options):
        shape = tuple(layout.shape[axis] for axis in along)
        settings = Settings(shape, options.levels, colour=along[0] == layout.colour_axis)
        bound = find_method(options.method).widest_reach(settings)
        for axis, own, gaps in zip(along, bound, pilot_reach(len(along), False), strict=True):
            reach[axis] = max(reach[axis], own + gaps)
    return Footprint(tuple(reach), (1,) * len(reach))


def denoise_lazily(scene: Scene, options: Options, memory: int) -> Any:
    assert isinstance(scene.pixels, DaskPixels)
    array, shape = scene.pixels.array, scene.layout.shape
    footprint = _widest_footprint(scene, options)
    if any(
        hasattr(task, "done")
        for layer in array.dask.layers.values()
        if layer.is_materialized()
        for task in layer.values()
    ):
        # Chunks that live on a cluster can be fetched only from here, and are cheap to sample.
        plan = dask.delayed(_fit(_Opaque(scene), options), traverse=False)
    else:
        sampled = replace(scene, pixels=DaskPixels(array, "synchronous"))
        plan = dask.delayed(_fit)(_Opaque(sampled), dask.delayed(options, traverse=False))
    bare = dask.delayed(_Opaque(replace(scene, pixels=np.empty(0))), traverse=False)
    # Chunks much smaller than the halo would spend all their time on it.
    size = [
        min(side * -(-3 * reach // side) or side, extent)
        for side, reach, extent in zip(array.chunksize, footprint.reach, shape, strict=True)
    ]
    blocks = np.empty(
        [-(-extent // side) for extent, side in zip(shape, size, strict=True)], object
    )
    for index, inner in zip(np.ndindex(blocks.shape), windows(whole(shape), size), strict=True):
        outer = footprint.around(inner, shape)
        task = dask.delayed(_apply)(bare, plan, memory, array[outer], outer, inner)
        blocks[index] = da.from_delayed(task, extent_of(inner), np.float32)
    return da.block(blocks.tolist()).rechunk(array.chunks)
