"""One image's way through the engine: fit, apply, judge, report. Every caller goes through here."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np

from skellamctl.engine import summary
from skellamctl.engine.acquisition import Acquisition
from skellamctl.engine.error import ErrorEstimate, estimate_error
from skellamctl.engine.fitting import make_plan
from skellamctl.engine.options import Options
from skellamctl.engine.plan import Plan
from skellamctl.engine.tiler import Advance, FluxTotals, Tiler, unwatched
from skellamctl.model.image import Sink
from skellamctl.runtime.memory import reuse_freed_blocks
from skellamctl.runtime.workspace import Workspace


@dataclass
class Estimation:
    data: Acquisition
    plan: Plan
    memory: int
    advance: Advance = unwatched  # Each array that is stored adds up to 1.
    client: Any = None  # A Dask client, to share out the chunks of a chunked sink.
    totals: FluxTotals | None = field(default=None, init=False)  # Known after `store`.
    error: ErrorEstimate | None = field(default=None, init=False)  # Known after `judge`.

    @classmethod
    def fit(
        cls,
        data: Acquisition,
        options: Options,
        memory: int,
        advance: Advance = unwatched,
        client: Any = None,
    ) -> Self:
        reuse_freed_blocks()
        plan = make_plan(data, options, Workspace(checkpoint=partial(advance, 0)))
        return cls(data, plan, memory, advance, client)

    def _store(self, sink: Sink, error: ErrorEstimate | None) -> FluxTotals:
        tiler = Tiler(self.data, self.plan, self.memory, error)
        if self.client is None or not getattr(sink, "chunks", None):
            return tiler.store(sink, advance=self.advance)
        from skellamctl.engine.tasks import store_on_cluster

        return store_on_cluster(self.client, tiler, sink, self.advance)

    def store(self, sink: Sink) -> None:
        self.totals = self._store(sink, None)

    def judge(self, result: np.ndarray | None = None, maps: bool = False) -> ErrorEstimate:
        """Estimate the error. `result` is what `store` wrote, if it is at hand."""
        workspace = Workspace(checkpoint=partial(self.advance, 0))
        self.error = estimate_error(self.data, self.plan, result, maps, workspace)
        return self.error

    def store_uncertainty(self, sink: Sink) -> None:
        """Each pixel's standard error, after ``judge(maps=True)``."""
        assert self.error is not None
        self._store(sink, self.error)

    def in_memory(self, store: Callable[[Sink], None]) -> np.ndarray:
        store(values := np.empty(self.data.layout.shape, np.float32))
        return values

    def report(self) -> dict[str, Any]:
        """All that is known so far."""
        return summary.summarise(self.data, self.plan, self.totals, self.error)
