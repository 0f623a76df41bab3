"""The memory that a job may use, and the allocator's part in it."""

import ctypes
import platform

import numpy as np

from skellamctl.runtime import cgroups

_UNDER_GLIBC_CEILING = 30_000_000  # Bytes; it learns from blocks of up to 32 MiB.


def reuse_freed_blocks() -> None:
    """Saves a third of a job's time, which would go on faulting in each tile's arrays afresh.

    glibc returns a freed block to the system unless it has seen a larger one freed. This one is
    never touched, so it takes no memory.
    """
    np.empty(_UNDER_GLIBC_CEILING, np.uint8)


def return_memory_promptly() -> None:
    """For a process with a memory limit: glibc is to keep no large freed block for later."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        for setting, size in ((trim_threshold, 2**23), (mmap_threshold, 2**22)):
            ctypes.CDLL(None).mallopt(setting, size)


def default_memory() -> int:
    """Half of what is free, on the machine or in this process's control group."""
    import psutil

    return min([psutil.virtual_memory().available, *cgroups.memory_headroom()]) // 2


def worker_memory() -> int:
    """For one task of the Dask worker that calls this."""
    from distributed import get_worker

    worker = get_worker()
    limit = worker.memory_manager.memory_limit
    return min(default_memory(), (limit or 2**62) // 2) // worker.state.nthreads
