"""One image's way: measure the noise, fit, apply, estimate the risk, report."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np

from skellamctl.execution.apply.cropping import PartSink
from skellamctl.execution.apply.significance import store_significance
from skellamctl.execution.apply.tiler import Advance, Tiler, unwatched
from skellamctl.execution.config import Config
from skellamctl.execution.describe import proven, summary
from skellamctl.execution.describe.error import ErrorEstimate, estimate_error
from skellamctl.execution.describe.totals import Totals
from skellamctl.execution.fit import axes, cubes
from skellamctl.execution.fit.fitting import make_plan
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.fit.strength import weakened
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.inspect.inspection import inspect
from skellamctl.model import crop
from skellamctl.model.image import Shape, Sink, Window, whole
from skellamctl.noise.measuring.fitting import NoiseFit
from skellamctl.runtime.memory import reuse_freed_blocks
from skellamctl.runtime.tiling import extent_of
from skellamctl.runtime.workspace import Workspace


def measure_noise(
    data: Acquisition, config: Config, memory: int, client: Any = None
) -> tuple[Acquisition, list[NoiseFit]]:
    """`data` with what was found of its pixels, and each channel's noise."""
    reuse_freed_blocks()
    config.region(data.layout)  # A wrong crop should cost no work.
    widest = axes.smoothing_choices(data.layout, config)[-1]
    if client is None and axes.is_cube(data.layout, config, widest):
        data = cubes.held(data, memory)
    return inspect(data, config)


@dataclass
class Estimation:
    data: Acquisition
    plan: Plan
    memory: int
    advance: Advance = unwatched  # Each array that is stored adds up to 1.
    client: Any = None  # A Dask client, to share out the chunks of a chunked sink.
    region: Window | None = None  # Of a crop: all that is stored.
    totals: Totals | None = field(default=None, init=False)  # Known after `store`.
    error: ErrorEstimate | None = field(default=None, init=False)  # Known after `estimate_risk`.
    _errors: np.ndarray | None = field(default=None, init=False)  # Kept from `store`'s pass.

    @classmethod
    def fit(
        cls,
        data: Acquisition,
        config: Config,
        memory: int,
        advance: Advance = unwatched,
        client: Any = None,
    ) -> Self:
        """Measure the noise, and fit the method to it."""
        data, noise = measure_noise(data, config, memory, client)
        return cls.fit_to(data, noise, config, memory, advance, client)

    @classmethod
    def fit_to(
        cls,
        data: Acquisition,
        noise: list[NoiseFit],
        config: Config,
        memory: int,
        advance: Advance = unwatched,
        client: Any = None,
    ) -> Self:
        plan = make_plan(data, config, noise, Workspace(checkpoint=partial(advance, 0)))
        region = config.region(data.layout)
        return cls(data, weakened(plan, config.strength), memory, advance, client, region)

    @property
    def shape(self) -> Shape:
        """Of what is stored."""
        return self.data.layout.shape if self.region is None else extent_of(self.region)

    def _store(self, sink: Sink, error: ErrorEstimate | None, errors: Sink | None = None) -> Totals:
        tiler = Tiler(self.data, self.plan, self.memory, error)
        if self.region is not None:
            return tiler.store(PartSink(sink, self.region), self.region, self.advance)
        if self.client is None or not getattr(sink, "chunks", None):
            return tiler.store(sink, advance=self.advance, errors=errors)
        from skellamctl.execution.apply.tasks import store_on_cluster

        return store_on_cluster(self.client, tiler, sink, self.advance)

    def store(self, sink: Sink, uncertainty: bool = False) -> None:
        """`uncertainty` says that `store_uncertainty` will follow, which may then need no run."""
        if (
            uncertainty
            and isinstance(sink, np.ndarray)
            and self.region is None
            and not self.data.layout.alpha
        ):
            self._errors = np.empty_like(sink)
        self.totals = self._store(sink, None, self._errors)

    def estimate_risk(self, result: np.ndarray | None = None, maps: bool = False) -> ErrorEstimate:
        """Estimate the error. `result` is what `store` wrote, if it is at hand."""
        if self.region is None and self.totals and self.totals.errors:
            self.error = self.totals.errors.estimate(self.plan)
            return self.error
        workspace = Workspace(checkpoint=partial(self.advance, 0))
        result = result if self.region is None else None
        self.error = estimate_error(self.data, self.plan, result, maps, workspace)
        return self.error

    def store_uncertainty(self, sink: Sink) -> None:
        """Each pixel's standard error, after ``estimate_risk(maps=True)``."""
        assert self.error is not None
        if self.error.predicted and self._errors is not None:
            sink[whole(self.shape)] = self._errors * np.float32(self.error.widening)
            self.advance(1)
        else:
            self._store(sink, self.error)
        self._errors = None

    def store_significance(self, sink: Sink) -> None:
        """A signed map in standard deviations, from the raw counts."""
        store_significance(self.data, self.plan, self.memory, sink, self.region, self.advance)

    def detection(self) -> dict[str, Any]:
        """That map's threshold and its detection limit, as a report gives them."""
        return proven.limits(self.data, self.plan, self.region)

    def in_memory(self, store: Callable[[Sink], None]) -> np.ndarray:
        store(values := np.empty(self.shape, np.float32))
        return values

    def report(self) -> dict[str, Any]:
        """All that is known so far."""
        facts = summary.summarise(self.data, self.plan, self.totals, self.error)
        if self.region is not None:
            facts["crop"] = crop.describe(self.region, self.data.layout)
        return facts
