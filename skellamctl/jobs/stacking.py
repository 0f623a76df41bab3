"""The files of a series share one estimation, and each then takes its own part of the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl import io
from skellamctl.execution.describe.error import ErrorEstimate
from skellamctl.execution.estimation import Estimation
from skellamctl.execution.input.acquisition import pass_windows
from skellamctl.jobs import joining
from skellamctl.jobs.execution.job import Resources, Result, explain
from skellamctl.jobs.loading import Reading
from skellamctl.jobs.paths.discovery import Source
from skellamctl.jobs.scratch import Scratch, scratch
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Shape, Sink, whole
from skellamctl.model.series import Series

Work = Callable[[Resources], Result]
Fit = Callable[[Sequence[Image], int, Resources], Estimation]  # For one of a file's images.


def find_series(sources: Sequence[Source], axis: str | None, reading: Reading) -> list[Series]:
    """All inputs along `axis`; without one, whatever the files say of themselves."""
    paths = [source.path for source in sources if not source.problem]
    if axis is not None:
        return [Series.along(axis, paths)] if paths else []
    return io.series_among(paths) if reading.axes is None else []


@dataclass
class _Shared:
    """One joined image. Its result and its error are computed when they are first needed."""

    run: Estimation
    folder: Path
    stored: dict[str, Scratch] = field(default_factory=dict)
    judged_for_maps: bool = False

    def once(self, name: str, store: Callable[[Sink], None]) -> Scratch:
        if name not in self.stored:
            store(values := scratch(self.run.shape, np.dtype("f4"), self.run.memory, self.folder))
            self.stored[name] = values
        return self.stored[name]


class Layer(Estimation):
    """A file's part in the estimation of a joined image. Its figures are those of the whole."""

    def __init__(self, shared: _Shared, place: joining.Place, image: Image) -> None:
        run, self._shared, self._place = shared.run, shared, place
        super().__init__(run.data, run.plan, run.memory)
        shape = image.pixels.shape
        if run.region is not None:  # A crop cuts Y and X alone.
            if any(run.data.layout.axes[axis] not in "YX" for axis in run.data.layout.plane):
                raise SkellamError("a stack of single rows cannot be cropped; leave out --crop")
            own = zip(image.axes, run.region[place.added :], whole(shape), strict=True)
            self.region = tuple(cut if axis in "YX" else part for axis, cut, part in own)
            shape = tuple(part.stop - part.start for part in self.region)
        self._shape = shape

    @property
    def shape(self) -> Shape:
        return self._shape

    @property
    def joined(self) -> tuple[Estimation, Scratch]:
        """The whole estimation and its result, after `store`."""
        return self._shared.run, self._shared.stored["result"]

    def _copy(self, values: Scratch, sink: Sink) -> None:
        for window in pass_windows(values, whole(self.shape)):
            sink[window] = values[self._place.of(window)][(0,) * self._place.added]

    def store(self, sink: Sink, uncertainty: bool = False) -> None:
        self._copy(self._shared.once("result", self._shared.run.store), sink)
        self.totals = self._shared.run.totals

    def estimate_risk(self, result: np.ndarray | None = None, maps: bool = False) -> ErrorEstimate:
        run, held = self._shared.run, self._shared.stored.get("result")
        if run.error is None or maps > self._shared.judged_for_maps:
            self._shared.judged_for_maps = maps
            run.estimate_risk(held if isinstance(held, np.ndarray) else None, maps)
        assert run.error is not None
        share = math.prod(self.shape) / math.prod(run.shape)
        self.error = replace(run.error, error=share * run.error.error)
        return self.error

    def store_uncertainty(self, sink: Sink) -> None:
        self._copy(self._shared.once("error", self._shared.run.store_uncertainty), sink)

    def store_significance(self, sink: Sink) -> None:
        self._copy(self._shared.once("significance", self._shared.run.store_significance), sink)

    def detection(self) -> dict[str, Any]:
        return self._shared.run.detection()

    def report(self) -> dict[str, Any]:
        return self._shared.run.report()


@dataclass
class Stack:
    """What the jobs of one series share. They run in turn, and the first does the work."""

    series: Series
    reading: Reading
    fit: Fit
    waiting: int = 0  # Jobs that are still to run.
    _images: list[tuple[_Shared, dict[Path, joining.Place]]] | None = None
    _problems: dict[Path, str] = field(default_factory=dict)

    def _join(self, folder: Path, resources: Resources) -> None:
        def read(path: Path) -> list[Image]:
            return self.reading.images(path, resources.memory)

        self._images = []
        try:
            joined, self._problems = joining.join(self.series, read, resources.memory, folder)
            images = [each.image for each in joined]
            self._images = [
                (_Shared(self.fit(images, number, resources), folder), each.places)
                for number, each in enumerate(joined)
            ]
        except (SkellamError, OSError) as error:  # Every job would meet it again.
            self._problems = dict.fromkeys(self.series.files, explain(error))

    def layers(
        self, path: Path, images: Sequence[Image], folder: Path, resources: Resources
    ) -> list[Layer]:
        """One for each of the file's `images`. Scratch files go in `folder`."""
        if self._images is None:
            self._join(folder, resources)
        if path in self._problems:
            raise SkellamError(self._problems[path])
        pairs = zip(self._images or (), images, strict=True)
        return [Layer(shared, places[path], image) for (shared, places), image in pairs]

    @property
    def warnings(self) -> list[str]:
        return [f"{path} cannot be read, so the stack lacks it" for path in self._problems][:1]

    def job(self, work: Work) -> Work:
        """`work`, which frees the joined image if it is the last to run."""

        def run(resources: Resources) -> Result:
            try:
                return work(resources)
            finally:
                self.waiting -= 1
                if not self.waiting:
                    self._images = None

        self.waiting += 1
        return run
