"""Compiles kernels once, and still runs where nothing can be cached."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from skellamctl.runtime.threads import together

Result = TypeVar("Result")

# No reordering and no approximate division: a pixel's value must not depend on whether it fell
# in a vector lane or in a loop's remainder, or tiles would differ from one pass.
_EXACT = {"contract", "nsz"}


def _despite_the_cache(
    compile_for: Callable[[Any], Any], forget: Callable[[], None], signature: Any
) -> Any:
    """A cache that a crash damaged, or a disk too full for it, is no reason to fail."""
    with suppress(EOFError, pickle.UnpicklingError, OSError):
        return compile_for(signature)
    with suppress(OSError):
        forget()
    with suppress(OSError):  # It is then compiled, and only not stored.
        return compile_for(signature)
    return compile_for(signature)


def _compile(function: Callable[..., Any], fastmath: set[str]) -> Callable[..., Any]:
    jit = partial(numba.njit, nogil=True, error_model="numpy", fastmath=fastmath)
    try:
        compiled = jit(cache=True)(function)
    except RuntimeError:  # No writable cache folder: compile in each process instead.
        return jit()(function)
    compiled.compile = partial(_despite_the_cache, compiled.compile, compiled.recompile)
    return compiled


kernel = partial(_compile, fastmath=_EXACT)
# For loops that add up finite values, which vectorise only if the order is free.
summing_kernel = partial(_compile, fastmath=_EXACT | {"reassoc", "nnan", "ninf"})
inlined = numba.njit(inline="always")


@intrinsic
def registers(_: Any) -> Any:
    """In a kernel: room for eight float32, which unrolled loops then keep out of memory."""

    def allocate(context: Any, builder: Any, *_: Any) -> Any:
        with builder.goto_entry_block():
            return builder.alloca(context.get_data_type(numba.float32), size=8)

    return numba.types.CPointer(numba.float32)(), allocate


@cache
@global_compiler_lock
def _load_compiler() -> None:
    cpu_target.target_context.refresh()


def while_loading(job: Callable[[], Result]) -> Result:
    """Runs a short job beside what numba must load, for the first kernel of a process."""
    return job() if _load_compiler.cache_info().currsize else together(job, _load_compiler)[0]
