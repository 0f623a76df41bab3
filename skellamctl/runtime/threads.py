"""The threads that a job may use."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from operator import call
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from skellamctl.runtime import cgroups

Item = TypeVar("Item")
Result = TypeVar("Result")

_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *cgroups.cpu_quotas()])


def thread_count() -> int:
    return _threads.get() or core_count()


def _in_passing_thread(action: Callable[[], Result]) -> Result:
    """threadpoolctl heeds only the thread that last set a limit, for as long as that one lives."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(action).result()


class _SerialBlas:
    """Holds BLAS to one thread while any job runs; its own would fight ours for the cores."""

    def __init__(self) -> None:
        self._lock, self._jobs = threading.Lock(), 0
        self._libraries: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._libraries is None:
                self._libraries = ThreadpoolController().select(user_api="blas")
            if not self._jobs and any(i["num_threads"] != 1 for i in self._libraries.info()):
                self._limit = _in_passing_thread(partial(self._libraries.limit, limits=1))
            self._jobs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._jobs -= 1
            if not self._jobs and self._limit is not None:
                _in_passing_thread(self._limit.restore_original_limits)
                self._limit = None


_serial_blas = _SerialBlas()


@contextmanager
def thread_limit(count: int | None) -> Iterator[None]:
    """Cap the threads of every `parallel_map` inside the block; None keeps the present cap."""
    token = _threads.set(count or _threads.get())
    try:
        with _serial_blas:
            yield
    finally:
        _threads.reset(token)


def together(first: Callable[[], Item], second: Callable[[], Result]) -> tuple[Item, Result]:
    """The results of two unlike jobs, run side by side."""
    jobs: list[Callable[[], Any]] = [first, second]
    one, other = parallel_map(call, jobs)
    return one, other


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map in threads. Nested calls share the allowance, so threads never multiply."""
    items = list(items)
    allowed = thread_count()
    workers = min(allowed, len(items))
    if workers <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(workers, initializer=_threads.set, initargs=(allowed // workers,))
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
