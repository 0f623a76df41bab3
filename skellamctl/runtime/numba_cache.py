"""A quicker, sturdier cache for kernels. It alone uses numba's private modules, and is optional."""

from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class Cache(FunctionCache):
    """numba's cache, but quicker to read, and never a reason to fail."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first load its whole compiler, a third of a short run. Cached code needs
        # only the allocator.
        with suppress(Exception):
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        try:
            return super().load_overload(signature, context)
        except Exception:  # Damaged, as by a crash: start afresh.
            with suppress(OSError):
                self.flush()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # The disk may be full.
            super().save_overload(signature, compiled)


def install(compiled: Any) -> None:
    if isinstance(compiled._cache, FunctionCache):
        compiled._cache = Cache(compiled.py_func)
