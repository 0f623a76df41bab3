"""Sends files, or one Zarr image's chunks, to a Dask cluster that sees the same paths."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from skellamctl.core.resources import default_memory, thread_limit
from skellamctl.core.tiling import tile_size, windows
from skellamctl.io import families
from skellamctl.model.errors import SkellamError, first_line, missing_extra
from skellamctl.model.image import Sink, Window, whole
from skellamctl.pipeline.execution.job import Job, Outcomes, Resources, Result, Run, run_alone

if TYPE_CHECKING:
    from skellamctl.api.render import Renderer, Tally

_TASK_PIXELS = 2**24
_LEAST_TASKS = 16


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("--scheduler needs", "dask") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SkellamError(
            f"no Dask scheduler answers at {address} ({first_line(error)}); "
            "start one with dask scheduler"
        ) from None


def _worker_memory(allowed: int | None) -> int:
    from distributed import get_worker

    worker = get_worker()
    limit = worker.memory_manager.memory_limit
    return allowed or min(default_memory(), (limit or 2**62) // 2) // worker.state.nthreads


def _run_file(job: Job, memory: int | None) -> Result:
    return run_alone([job], _worker_memory(memory))[0]


def outcomes(jobs: Sequence[Job], run: Run) -> Outcomes:
    assert run.scheduler is not None
    with _connect(run.scheduler) as client:
        from distributed import as_completed

        futures = {}
        for number, job in enumerate(jobs):
            if job.work is None or (
                len(jobs) == 1
                and job.output
                and families.is_store(job.source)
                and families.is_store(job.output)
            ):
                yield number, job(Resources(run.memory or default_memory(), run.advanced, client))
            else:
                futures[client.submit(_run_file, job, run.memory, pure=False)] = number
        for future in as_completed(futures, loop=client.loop):
            number = futures.pop(future)
            try:
                result = future.result()
            except Exception as error:
                problem = f"the cluster failed ({first_line(error)}); rerun with --skip-existing"
                result = Job.refused(jobs[number].source, problem)(Resources(0))
            yield number, result


def _store_region(parts: tuple["Renderer", Sink], region: Window) -> "Tally":
    renderer, sink = parts
    with thread_limit(1):
        return replace(renderer, memory=min(renderer.memory, _worker_memory(None))).store(
            sink, region
        )


def store(
    client: Any, renderer: "Renderer", sink: Any, advanced: Callable[[float], None]
) -> list["Tally"]:
    """One task per block of whole chunks. A task that dies is simply run again elsewhere."""
    from distributed import as_completed

    shape, footprint = renderer.scene.layout.shape, renderer.footprint
    efficient = footprint.pixels_read([4 * reach + 1 for reach in footprint.reach], shape)
    pixels = max(min(_TASK_PIXELS, math.prod(shape) / _LEAST_TASKS), efficient)
    size = [
        math.ceil(side / chunk) * chunk if letter != "S" else extent
        for side, chunk, letter, extent in zip(
            tile_size(shape, footprint, pixels, sink.chunks),
            sink.chunks,
            renderer.scene.layout.axes,
            shape,
            strict=True,
        )
    ]
    # As a task, the plan travels once and can be made again if its worker is lost.
    parts = client.submit(_Parcel((renderer, sink)).open, pure=False)
    futures = [
        client.submit(_store_region, parts, region, pure=False)
        for region in windows(whole(shape), size)
    ]
    try:
        for future in as_completed(futures, loop=client.loop):
            future.result()
            advanced(1 / len(futures))
        return client.gather(futures)
    finally:
        client.cancel(futures)


class _Parcel:
    """Keeps Dask from looking inside."""

    def __init__(self, content: Any) -> None:
        self._content = content

    def open(self) -> Any:
        return self._content
