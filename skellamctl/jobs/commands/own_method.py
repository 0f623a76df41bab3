"""A user's own estimator, which ``compare`` runs beside ours."""

import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import numpy as np

from skellamctl.model.errors import SkellamError, first_line


def _blame(path: Path, error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [f" at line {frame.lineno}" for frame in frames if frame.filename == str(path)]
    return f"{path} raised {type(error).__name__}{''.join(lines[-1:])} ({first_line(error)})"


@cache
def _function(path: Path, name: str, changed: int) -> Callable[[np.ndarray], Any]:
    """Run as Python would run a script, but for its ``__main__`` part, and with no cache file."""
    module = sys.modules["_own_method"] = ModuleType("_own_method")
    module.__file__ = str(path)
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # For its own helpers. Last, so that they hide none of ours.
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        raise SkellamError(f"{_blame(path, error)}; mend it") from error
    if not callable(function := vars(module).get(name)):
        raise SkellamError(f"{path} has no function {name!r}; name one that it defines")
    return function


@dataclass(frozen=True)
class OwnMethod:
    method: str  # As it was typed: FILE.py:FUNCTION.
    path: Path
    name: str

    @classmethod
    def named(cls, text: str) -> Self:
        file, _, name = text.rpartition(":")
        if not Path(file).is_file():
            raise SkellamError(f"there is no file {file}; give FILE.py:FUNCTION")
        return cls(text, Path(file), name)

    def load(self) -> Callable[[np.ndarray], Any]:
        return _function(self.path, self.name, self.path.stat().st_mtime_ns)

    def __call__(self, counts: np.ndarray) -> np.ndarray:
        """It gets a copy, in floats: arithmetic on small unsigned integers would wrap round."""
        function = self.load()
        try:
            estimate = np.asarray(function(counts.astype(float)))
        except Exception as error:
            raise SkellamError(f"{_blame(self.path, error)}; mend it") from error
        if estimate.shape != counts.shape or estimate.dtype.kind not in "uif":
            raise SkellamError(
                f"{self.method} gave {estimate.dtype} of shape {estimate.shape}; "
                f"return real numbers in the counts' shape, {counts.shape}"
            )
        if (np.isfinite(counts) & ~np.isfinite(estimate)).any():  # They would go unscored.
            raise SkellamError(f"{self.method} gave NaN or infinity; estimate every pixel")
        return estimate.astype(float)
