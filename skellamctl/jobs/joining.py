"""Joins the files of a series into one image, and says where each lies in it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from skellamctl.execution.input.acquisition import Overlay, pass_windows
from skellamctl.jobs.execution.job import explain
from skellamctl.jobs.loading import layout_of
from skellamctl.jobs.scratch import scratch
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Shape, Window, whole
from skellamctl.model.series import Series

Reader = Callable[[Path], list[Image]]


@dataclass(frozen=True)
class Place:
    """Where a file's pixels start in the joined image, whose first `added` axes it lacks."""

    start: Shape
    added: int

    def of(self, window: Window) -> Window:
        """A window of the file, as one of the joined image."""
        parts = zip(self.start, (*whole((1,) * self.added), *window), strict=True)
        return tuple(slice(start + part.start, start + part.stop) for start, part in parts)


@dataclass(frozen=True)
class Joined:
    image: Image
    places: dict[Path, Place]


@dataclass(frozen=True)
class _Outline:
    shape: Shape
    axes: str
    dtype: np.dtype
    flagged: bool
    durations: tuple[float, ...]

    @classmethod
    def of(cls, image: Image) -> "_Outline":
        pixels, flagged = image.pixels, image.flagged is not None
        return cls(pixels.shape, image.axes, pixels.dtype, flagged, image.durations)

    def describe(self) -> str:
        return f"{self.axes} of shape {self.shape}"


def _arrange(
    series: Series, outlines: dict[Path, _Outline]
) -> tuple[Shape, str, dict[Path, Place]]:
    """The joined shape and axes. Files that have the axis already are laid end to end along it."""
    (name, first), *_ = outlines.items()
    along = first.axes.find(series.axes)
    for path, own in outlines.items():
        if own.axes != first.axes or any(
            a != b and axis != along
            for axis, (a, b) in enumerate(zip(own.shape, first.shape, strict=True))
        ):
            raise SkellamError(
                f"its stack's files differ: {path} is {own.describe()} and {name} is "
                f"{first.describe()}; give only files that belong together"
            )
    places, rest = {}, (0,) * len(first.shape)
    if along >= 0:
        end = 0
        for path, own in outlines.items():
            places[path] = Place((*rest[:along], end, *rest[along + 1 :]), 0)
            end += own.shape[along]
        return (*first.shape[:along], end, *first.shape[along + 1 :]), first.axes, places
    grid = series.shape if len(outlines) == len(series.files) else (len(outlines),)
    if len(grid) < len(series.axes):
        lost = next(path for path in series.files if path not in outlines)
        raise SkellamError(f"{lost}, of the same series, cannot be read; copy it again")
    for path, index in zip(outlines, np.ndindex(grid), strict=True):
        places[path] = Place((*index, *rest), len(grid))
    return (*grid, *first.shape), series.axes + first.axes, places


def _durations(
    outlines: dict[Path, _Outline], places: dict[Path, Place], axes: str
) -> tuple[float, ...]:
    if "T" not in axes or not all(own.durations for own in outlines.values()):
        return ()
    by_start = {
        places[path].start[axes.index("T")]: own.durations for path, own in outlines.items()
    }
    return tuple(duration for start in sorted(by_start) for duration in by_start[start])


def _copy(image: Image, target: Image, place: Place) -> None:
    flags = Overlay.on(layout_of(image), image.flagged, "file's own mask")
    for window in pass_windows(image.pixels):
        target.pixels[place.of(window)] = image.pixels[window]
        if target.flagged is not None:
            target.flagged[place.of(window)] = False if flags is None else flags.read(window)


def join(
    series: Series, read: Reader, memory: int, folder: Path
) -> tuple[list[Joined], dict[Path, str]]:
    """One image for each in a file; and the files that are left out, with what is wrong with them.

    Files are read one at a time, so that neither memory nor open files grow with their number.
    """
    outlines, problems = dict[Path, list[_Outline]](), dict[Path, str]()
    for path in series.files:
        try:
            outlines[path] = [*map(_Outline.of, read(path))]
        except (SkellamError, OSError) as error:
            problems[path] = explain(error)
    if not outlines:
        return [], problems
    joined, templates = [], read(first := next(iter(outlines)))
    if odd := next((path for path, own in outlines.items() if len(own) != len(templates)), None):
        raise SkellamError(
            f"its stack's files differ: {odd} holds {len(outlines[odd])} images and {first} "
            f"{len(templates)}; give only files that belong together"
        )
    for number, template in enumerate(templates):
        each = {path: own[number] for path, own in outlines.items()}
        shape, axes, places = _arrange(series, each)
        dtype = np.result_type(*{own.dtype for own in each.values()})
        room = partial(scratch, shape, memory=memory // len(templates), folder=folder)
        flagged = room(np.dtype(bool)) if any(own.flagged for own in each.values()) else None
        image = replace(template, pixels=room(dtype), axes=axes, flagged=flagged)
        image = replace(image, durations=_durations(each, places, axes))
        joined.append(Joined(image, places))
    for path in outlines:
        for image, target in zip(read(path), joined, strict=True):
            _copy(image, target.image, target.places[path])
    return joined, problems
