"""From the public functions' keywords and arrays to a `Config` and an `Acquisition`."""

import difflib
import functools
import inspect
import textwrap
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from skellamctl.api.calibrating import Calibration
from skellamctl.api.labelled import aligned, layout_of, unpacked
from skellamctl.execution.apply.tiler import Advance, unwatched
from skellamctl.execution.config import DEFAULTS, OPTIONS, Config
from skellamctl.execution.input.acquisition import Acquisition, Overlay
from skellamctl.execution.input.arrays import as_pixels
from skellamctl.model.detector import DetectorOptions
from skellamctl.model.errors import SkellamError, SkellamWarning
from skellamctl.runtime.memory import default_memory
from skellamctl.runtime.threads import thread_limit

P = ParamSpec("P")
R = TypeVar("R")
_ALMOST_DONE = 0.999  # 1 is said once, when nothing is left to do.


def _described(name: str) -> str:
    """A keyword's entry in a numpydoc list of parameters."""
    option, default = OPTIONS[name], DEFAULTS[name]
    kind = Config.__annotations__[name].replace(" | Path", "").replace(" | None", "")
    kind = kind.replace("Crop", "str or tuple of slice").replace(" | ", " or ")
    kind = "{" + ", ".join(map(repr, option.choices)) + "}" if option.choices else kind
    heading = f"{name} : {kind}, {'optional' if default is None else f'default {default!r}'}"
    unset = f"By default: {option.unset}." if option.unset else ""
    lines = textwrap.wrap(" ".join(filter(None, (option.help, option.python, unset))), 88)
    return "\n    ".join([heading, *lines])


def with_options(names: Iterable[str] = OPTIONS) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Spell out a function's ``**options`` in its signature and its help, and refuse any other."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        own = inspect.signature(function)
        *named, _ = own.parameters.values()
        keyword = inspect.Parameter.KEYWORD_ONLY
        added = [inspect.Parameter(name, keyword, default=DEFAULTS[name]) for name in names]
        signature = own.replace(parameters=[*named, *added])

        @functools.wraps(function)
        def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
            for name in keywords.keys() - signature.parameters.keys():
                close = difflib.get_close_matches(name, signature.parameters, 1)
                hint = f"; did you mean {close[0]!r}?" if close else ""
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {name!r}{hint}"
                )
            return function(*arguments, **keywords)

        entries = "\n".join(_described(parameter.name) for parameter in added)
        checked.__doc__ = (inspect.getdoc(function) or "").replace("**options", entries)
        checked.__signature__ = signature  # type: ignore[attr-defined]
        return checked

    return decorate


def configured(options: Mapping[str, Any]) -> Config:
    config = Config(**options)
    if (stated := config.calibration) is None:
        return config
    if not isinstance(stated, Calibration):
        raise SkellamError(
            "calibration must come from calibrate() or Calibration.load(), "
            f"not be a {type(stated).__name__}"
        )
    values = stated.gain, stated.offset, stated.read_noise
    return config.knowing(DetectorOptions(*values, "calibration", stated.maps))


def read(array: ArrayLike, config: Config) -> Acquisition:
    """`array` with its axes and the maps that go with it."""
    pixels, maps = as_pixels(unpacked(array)), config.maps
    layout = layout_of(array, pixels.shape, config.axes, config.channel_axis)
    if maps["background"] is not None and np.ndim(maps["background"]) == 0:
        maps["background"] = np.reshape(maps["background"], 1)
    overlays = (
        None
        if values is None
        else Overlay.on(layout, as_pixels(aligned(unpacked(values), array, name)), name)
        for name, values in maps.items()
    )
    return Acquisition(pixels, layout, *overlays)


def memory_of(config: Config) -> int:
    return int(config.max_memory or default_memory())


def check_lazy(config: Config) -> None:
    if config.progress is not None:
        raise SkellamError("a Dask array's result is lazy; use Dask's own progress bar")


@contextmanager
def running(config: Config, arrays: int = 1) -> Iterator[Advance]:
    """Limit the threads, and add up for `progress` the shares of so many `arrays`."""
    progress, lock, done = config.progress or unwatched, threading.Lock(), 0.0
    stopped: list[BaseException] = []

    def advance(share: float) -> None:
        nonlocal done
        with lock:
            if stopped:  # The other threads must stop too, without asking again.
                raise stopped[0]
            done += share / arrays
            try:
                progress(min(done, _ALMOST_DONE))
            except BaseException as error:
                stopped.append(error)
                raise

    with thread_limit(config.jobs):
        yield unwatched if config.progress is None else advance
    progress(1.0)


def warn(texts: Iterable[str]) -> None:
    """At the line that called the public function, through `with_options`."""
    for text in texts:
        warnings.warn(text, SkellamWarning, stacklevel=4)
