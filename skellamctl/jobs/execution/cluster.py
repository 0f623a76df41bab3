"""Sends files, or one Zarr image's chunks, to a Dask cluster that sees the same paths."""

from collections.abc import Sequence
from typing import Any

from skellamctl.io import families
from skellamctl.jobs.execution.job import Job, Outcomes, Resources, Result, Run, run_alone
from skellamctl.model.errors import SkellamError, first_line, missing_extra
from skellamctl.runtime.memory import default_memory, worker_memory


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


def _run_file(job: Job, memory: int | None) -> Result:
    return run_alone([job], memory or worker_memory())[0]


def outcomes(jobs: Sequence[Job], run: Run) -> Outcomes:
    assert run.scheduler is not None
    with _connect(run.scheduler) as client:
        from distributed import as_completed

        futures = {}
        for number, job in enumerate(jobs):
            if job.local:
                yield number, job(Resources(run.memory or default_memory(), run.advanced))
            elif job.work is None or (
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
