"""Runs many jobs: in turn with all threads, in processes, or on a cluster."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress

from skellamctl.io import atomic
from skellamctl.jobs.execution.job import Job, Outcomes, Resources, Result, Run, run_alone
from skellamctl.runtime.memory import default_memory, return_memory_promptly
from skellamctl.runtime.threads import core_count, thread_limit

_MANY_FILES = 16  # From here, processes beat threads, which must share the interpreter.
_SMALL_FILE = 2**24
_TIGHT_MEMORY = 2 * 10**9
_WORKER_MEMORY = 400_000_000
_MOST_ON_WINDOWS = 61  # It can wait on no more, and the pool refuses to start.


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    logging.basicConfig(handlers=[logging.NullHandler()])  # Unless it was forked with ours.

    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _in_processes(jobs: Sequence[Job], workers: int, memory: int) -> Iterator[Result]:
    # Forked workers start with the libraries loaded.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool, size = (
        ProcessPoolExecutor(workers, context, _start_worker),
        min(len(jobs) // (8 * workers) + 1, 16),
    )
    parts = [slice(start, start + size) for start in range(0, len(jobs), size)]
    try:
        futures = [pool.submit(run_alone, jobs[part], memory) for part in parts]
        for part, future in zip(parts, futures, strict=True):
            try:
                yield from future.result()
            except BrokenProcessPool:
                problem = (
                    "a worker died, perhaps short of memory; rerun with --skip-existing --jobs 1"
                )
                yield from run_alone(
                    [Job.refused(job.source, problem) for job in jobs[part]], memory
                )
    except BaseException:
        for child in multiprocessing.active_children():
            child.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _is_small(job: Job) -> bool:
    with suppress(OSError):
        return (
            job.work is not None
            and not job.local
            and job.source.is_file()
            and job.source.stat().st_size < _SMALL_FILE
        )
    return False


def worker_count(jobs: int | None, memory: int) -> int:
    workers = min(jobs or core_count(), max(memory // _WORKER_MEMORY, 1))
    return min(workers, _MOST_ON_WINDOWS) if sys.platform == "win32" else workers


def _locally(jobs: Sequence[Job], run: Run) -> Outcomes:
    memory = run.memory or default_memory()
    if memory < _TIGHT_MEMORY:
        return_memory_promptly()
    workers = worker_count(run.jobs, memory)
    small = [number for number, job in enumerate(jobs) if _is_small(job)] if workers > 1 else []
    pooled = small[1:] if len(small) >= _MANY_FILES else []  # The first loads the libraries.
    with thread_limit(run.jobs):
        for number in sorted(set(range(len(jobs))) - set(pooled)):
            yield number, jobs[number](Resources(memory, run.advanced))
    if pooled:
        yield from zip(
            pooled,
            _in_processes([jobs[n] for n in pooled], workers, memory // workers),
            strict=True,
        )


def execute(jobs: Sequence[Job], run: Run) -> list[Result]:
    """Every job's result, in order."""
    folders = {job.output.parent for job in jobs if job.output and job.work}
    results: dict[int, Result] = {}
    for folder in folders:
        atomic.sweep(folder)
    run.started(len(jobs))
    if run.scheduler is None:
        outcomes = _locally(jobs, run)
    else:
        from skellamctl.jobs.execution import cluster

        outcomes = cluster.outcomes(jobs, run)
    try:
        for number, result in outcomes:
            results[number] = result
            run.finished(result)
    finally:
        outcomes.close()
        for folder in folders:
            atomic.sweep(folder)
    return [results[number] for number in range(len(jobs))]
