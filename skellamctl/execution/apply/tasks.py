"""Cuts the apply step into Dask tasks, for a lazy array and for a cluster that writes chunks."""

import math
from dataclasses import replace
from typing import Any, Generic, TypeVar

from skellamctl.execution.apply.tiler import Advance, Tiler
from skellamctl.execution.describe.totals import Totals
from skellamctl.model.image import Shape, Sink, Window, whole
from skellamctl.model.layout import Layout
from skellamctl.runtime.memory import worker_memory
from skellamctl.runtime.threads import thread_limit
from skellamctl.runtime.tiling import ReceptiveField, tile_size, windows

Content = TypeVar("Content")
_TASK_PIXELS = 2**24  # Long enough to hide a task's overhead, short enough to repeat if lost.
_LEAST_TASKS = 16
_LEAST_SIDE = 4  # Times the halo: a smaller task would spend its time on its halo.


class Sealed(Generic[Content]):
    """Hides its content from Dask, which would compute any array in it whole, for each task."""

    def __init__(self, content: Content) -> None:
        self._content = content

    def open(self) -> Content:
        return self._content


def task_regions(layout: Layout, receptive_field: ReceptiveField, chunks: Shape) -> list[Window]:
    """Blocks of whole chunks and whole pixels' colours, in C order."""
    shape = layout.shape
    efficient = receptive_field.pixels_held(
        [_LEAST_SIDE * r + 1 for r in receptive_field.mean_halo], shape
    )
    pixels = max(min(_TASK_PIXELS, math.prod(shape) / _LEAST_TASKS), efficient)
    sides = zip(
        tile_size(shape, receptive_field, pixels, chunks), chunks, layout.axes, shape, strict=True
    )
    size = [
        n if letter == "S" else math.ceil(side / chunk) * chunk for side, chunk, letter, n in sides
    ]
    return windows(whole(shape), size)


def run_task(tiler: Tiler, sink: Sink, region: Window) -> Totals:
    with thread_limit(1):  # Dask runs the tasks in parallel.
        return tiler.store(sink, region)


def _on_worker(shared: tuple[Tiler, Sink], region: Window) -> Totals:
    tiler, sink = shared
    return run_task(replace(tiler, memory=min(tiler.memory, worker_memory())), sink, region)


def store_on_cluster(client: Any, tiler: Tiler, sink: Any, advance: Advance) -> Totals:
    """The workers see the same paths. A task that dies is simply run again elsewhere."""
    from distributed import as_completed

    # As a task, the plan travels once and can be made again if its worker is lost.
    shared = client.submit(Sealed((tiler, sink)).open, pure=False)
    futures = [
        client.submit(_on_worker, shared, region, pure=False)
        for region in task_regions(tiler.data.layout, tiler.receptive_field, sink.chunks)
    ]
    try:
        for future in as_completed(futures, loop=client.loop):
            future.result()
            advance(1 / len(futures))
        return sum(client.gather(futures), Totals())
    finally:
        client.cancel(futures)
