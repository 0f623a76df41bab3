"""Turns the public functions' keywords into what the engine takes."""

import difflib
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skellamctl.api.calibrating import Calibration
from skellamctl.api.labelled import aligned, layout_of
from skellamctl.data.crop import Crop
from skellamctl.data.detector import DetectorOptions
from skellamctl.data.errors import SkellamError, SkellamWarning, check_number
from skellamctl.data.sizes import parse_size
from skellamctl.execution.apply.tiler import Advance, unwatched
from skellamctl.execution.input.acquisition import Acquisition, Overlay
from skellamctl.execution.input.arrays import as_pixels
from skellamctl.execution.options import Options
from skellamctl.runtime.memory import default_memory
from skellamctl.runtime.threads import thread_limit

Progress = Callable[[float], object]
_ALMOST_DONE = 0.999  # 1 is said once, when nothing is left to do.


@dataclass(frozen=True)
class Keywords:
    """Those of `denoise`, which documents them."""

    method: str = "auto"
    levels: int | None = None
    prior: str | float | None = None
    transform: str = "undecimated"
    gain: float | str = "auto"
    offset: ArrayLike | None = None
    read_noise: float | None = None
    calibration: Calibration | None = None
    axes: str | None = None
    along: str | None = None
    channel_axis: int | None = None
    mask: ArrayLike | None = None
    exposure: ArrayLike | None = None
    background: ArrayLike | None = None
    bad_pixels: ArrayLike | None = None
    fill: bool = False
    despike: bool = False
    destripe: bool = False
    cfa: str | None = None
    strength: float = 1.0
    crop: str | tuple[slice, ...] | None = None
    device: str = "cpu"
    jobs: int | None = None
    max_memory: int | str | None = None
    progress: Progress | None = None

    @classmethod
    def given_to(cls, function: str, keywords: Mapping[str, Any]) -> Self:
        names = [field.name for field in fields(cls)]
        for name in keywords.keys() - names:
            hint = "".join(
                f"; did you mean {n!r}?" for n in difflib.get_close_matches(name, names, 1)
            )
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}{hint}")
        return cls(**keywords)

    @property
    def _dark(self) -> ArrayLike | None:
        return None if self.offset is None or np.ndim(self.offset) == 0 else self.offset

    def acquisition(self, array: ArrayLike) -> Acquisition:
        pixels = as_pixels(array)
        layout = layout_of(array, pixels.shape, self.axes, self.channel_axis)
        maps = {"mask": self.mask, "exposure": self.exposure, "dark frame": self._dark}
        level = self.background is not None and np.ndim(self.background) == 0
        maps["background"] = np.reshape(self.background, 1) if level else self.background  # type: ignore[arg-type]
        maps["bad-pixel map"] = self.bad_pixels
        overlays = (
            None
            if values is None
            else Overlay.on(layout, as_pixels(aligned(values, array, name)), name)
            for name, values in maps.items()
        )
        return Acquisition(pixels, layout, *overlays)

    def options(self) -> Options:
        offset, noise = self.offset if self._dark is None else 0, self.read_noise
        detector = DetectorOptions(
            None if self.gain == "auto" else check_number("gain", self.gain, above=0),
            None if offset is None else check_number("offset", offset),
            None if noise is None else check_number("read_noise", noise, at_least=0),
        )
        if (stated := self.calibration) is not None:
            if not isinstance(stated, Calibration):
                raise SkellamError(
                    "calibration must come from calibrate() or Calibration.load(), "
                    f"not be a {type(stated).__name__}"
                )
            values = stated.gain, stated.offset, stated.read_noise
            detector = detector.over(DetectorOptions(*values, "calibration", stated.maps))
        return Options(
            self.method,
            self.levels,
            self.prior,
            self.transform,
            self.along,
            detector,
            despike=bool(self.despike),
            destripe=bool(self.destripe),
            fill=bool(self.fill),
            cfa=self.cfa,
            device=None if self.device == "cpu" else self.device,
            strength=check_number("strength", self.strength),
            crop=None if self.crop is None else Crop.of(self.crop),
        )

    def memory(self) -> int:
        return default_memory() if self.max_memory is None else parse_size(self.max_memory)

    def threads(self) -> int | None:
        return None if self.jobs is None else int(check_number("jobs", self.jobs, at_least=1))

    def check_lazy(self) -> None:
        """Refuse what has no meaning for a result that is computed later."""
        self.threads()
        if self.progress is not None:
            raise SkellamError("a Dask array's result is lazy; use Dask's own progress bar")

    @contextmanager
    def running(self, arrays: int = 1) -> Iterator[Advance]:
        """Limit the threads, and add up for `progress` the shares of so many `arrays`."""
        progress, lock, done = self.progress or unwatched, threading.Lock(), 0.0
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

        with thread_limit(self.threads()):
            yield unwatched if self.progress is None else advance
        progress(1.0)


def warn(texts: Iterable[str]) -> None:
    """At the line that called the public function."""
    for text in texts:
        warnings.warn(text, SkellamWarning, stacklevel=3)
