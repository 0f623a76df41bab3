"""The apply step: tile by tile, within a memory allowance, into any array that takes windows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skellamctl.execution.apply import restoring
from skellamctl.execution.apply.schedule import schedule
from skellamctl.execution.describe.error import ErrorEstimate, ErrorSums, noise_passed
from skellamctl.execution.describe.totals import Totals
from skellamctl.execution.fit import cubes
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.fit.strength import weakened
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.observing import observe
from skellamctl.methods.interface import Estimate
from skellamctl.model.image import Shape, Sink, Window, whole
from skellamctl.model.layout import smoothing_view
from skellamctl.runtime.threads import parallel_map, thread_limit
from skellamctl.runtime.tiling import ReceptiveField, extent_of, overlap, windows, within
from skellamctl.runtime.workspace import Workspace
from skellamctl.statistics import unproved

# Told each share of the work as it is done, and 0 now and then. It may raise, to cancel.
Advance = Callable[[float], None]
_ROWS_PIXELS = 2**22  # At most, in a block of whole rows,
_ROWS_BYTES = 100  # and a pixel of it for each so many bytes of memory.


def unwatched(_: float) -> None:
    pass


def _total(values: np.ndarray) -> float:
    return float(values.sum(-1).sum(dtype=float))


@dataclass(frozen=True)
class Tiler:
    """Computes any window of the result, or with `error`, of its standard error."""

    data: Acquisition
    plan: Plan
    memory: int
    error: ErrorEstimate | None = None
    unitless: bool = False  # The plan gives scores, which are stored as they are.

    @property
    def receptive_field(self) -> ReceptiveField:
        return self.plan.receptive_field(self.data, uncertainty=self.error is not None)

    def _tile(
        self,
        outer: Window,
        crop: Window,
        read: tuple[np.ndarray, np.ndarray | None],
        workspace: Workspace,
        errors: bool,
    ) -> tuple[list[np.ndarray], Totals]:
        """The values within `crop`, from the pixels of `outer`; and the method's own `errors`."""
        seen, units = observe(self.data, self.plan.models, self.plan.along, outer, read)
        estimate = self.plan.fit_at(outer).apply(seen, workspace)
        rate, squared = estimate.rate, estimate.variance
        if self.error is not None and squared is None:
            passed = noise_passed(self.plan, outer, seen, rate, workspace)
            squared = self.error.squared_error(passed, seen.expected(rate))
        layers = []
        if self.error is None:
            layers.append((rate if self.unitless else units.values(rate))[crop])
        if squared is not None and (errors or self.error is not None):
            if self.plan.method.checked:
                squared = squared + unproved.squared_error(seen, rate)
            widening = 1.0 if self.error is None else self.error.widening
            layers.append((np.sqrt(squared) * units.scale)[crop] * widening)
        missing = 0
        if seen.weight is not None and not restoring.is_needed(self.data):
            gaps = seen.weight[crop] == 0
            layers, missing = (
                [np.where(gaps, np.nan, layer) for layer in layers],
                int(np.count_nonzero(gaps)),
            )
        sums = None if estimate.divergence is None else ErrorSums.of(seen, estimate, crop=crop)
        flux = _total(seen.counts[crop]), _total(seen.mean(rate)[crop])
        return layers, Totals(*flux, missing, sums)

    def _block(
        self,
        block: Window,
        size: Shape,
        receptive_field: ReceptiveField,
        workspace: Workspace,
        errors: bool,
    ) -> tuple[np.ndarray, Totals]:
        """Read `block` with its halo at once, and work through it in tiles of `size`."""
        layout, along = self.data.layout, self.plan.along
        shape = extent_of(layout.photons)
        held = receptive_field.around(block, shape)
        values, weight = self.data.read(held)
        result = np.empty((1 + errors, *extent_of(block)), np.float32)

        def compute(inner: Window) -> Totals:
            workspace.checkpoint()
            outer = receptive_field.around(inner, shape)
            place, crop = within(outer, held), tuple(within(inner, outer)[a] for a in along)
            read = values[place], None if weight is None else weight[place]
            layers, totals = self._tile(outer, crop, read, workspace, errors)
            for target, layer in zip(result, layers, strict=False):
                smoothing_view(target[within(inner, block)], along)[...] = layer
            return totals

        others = layout.others(along)
        tiles = (
            unit
            for tile in receptive_field.tiles(block, size, shape)
            for unit in layout.regions(others, tile)
        )
        totals = sum(parallel_map(compute, tiles), Totals())
        if restoring.is_needed(self.data):
            for number, layer in enumerate(result):
                of_errors = number > 0 or self.error is not None or self.unitless
                missing = restoring.restore(self.data, held, within(block, held), layer, of_errors)
            totals = replace(totals, missing=missing)
        return result, totals

    def _stream(self, sink: Sink, inside: Window, frame: Window, advance: Advance) -> Totals:
        """Write what lies `inside` of the spectral cube at `frame`."""
        plan, fitted = self.plan, self.plan.fit_at(frame)
        workspace = Workspace(checkpoint=partial(advance, 0), device=plan.device)
        cube = cubes.cube_at(self.data, plan, frame, workspace)
        assert fitted.streaming is not None

        def write(piece: Window) -> Totals:
            outer = cubes.placed(frame, plan.along, piece)
            if min(shape := extent_of(inner := overlap(outer, inside))) <= 0:
                return Totals()
            own = replace(fitted, apply=lambda seen, _: Estimate(rates(piece, seen)))
            local = weakened(replace(plan, fixed=(), fits={(): own}), plan.strength)
            crop, result = within(inner, outer), np.empty(shape, np.float32)
            kept, read = tuple(crop[axis] for axis in plan.along), self.data.read(outer)
            layers, totals = replace(self, plan=local)._tile(outer, kept, read, workspace, False)
            smoothing_view(result, plan.along)[...] = layers[0]
            if restoring.is_needed(self.data):
                missing = restoring.restore(self.data, outer, crop, result, False)
                totals = replace(totals, missing=missing)
            sink[inner] = result
            advance(math.prod(shape) / math.prod(extent_of(inside)))
            return totals

        with thread_limit(cubes.threads_for(self.data, cube, fitted, self.memory)):
            rates = fitted.streaming.prepare(cube, workspace)
            return sum(parallel_map(write, cube.pieces), Totals())

    def store(
        self,
        sink: Sink,
        region: Window | None = None,
        advance: Advance = unwatched,
        errors: Sink | None = None,
    ) -> Totals:
        """Write `region`, or all; and to `errors` the standard error, if the method gives it."""
        layout, receptive_field = self.data.layout, self.receptive_field
        region = region or whole(layout.shape)
        inside = overlap(region, layout.photons)
        if self.plan.streams and self.error is None and not layout.alpha:
            along = self.plan.along
            span = tuple(layout.photons[a] if a in along else part for a, part in enumerate(inside))
            frames = layout.regions(layout.others(along), span)
            return sum((self._stream(sink, inside, f, advance) for f in frames), Totals())
        chunks = getattr(sink, "chunks", None) or getattr(self.data.pixels, "chunks", None)
        uncertainty = self.error is not None
        shared = schedule(self.data, self.plan, self.memory, uncertainty, extent_of(inside), chunks)
        size, together, shape = shared.tile, shared.together, extent_of(layout.photons)
        if (shared_axis := self.plan.along[0]) in layout.channel_axes:  # Computed all at once.
            size = (*size[:shared_axis], shape[shared_axis], *size[shared_axis + 1 :])
        # A plain file is far quicker to read and write in whole rows.
        rows = receptive_field.largest_tile((*size[:-1], layout.shape[-1]))
        few = math.prod(rows) <= min(self.memory / together / _ROWS_BYTES, _ROWS_PIXELS)
        on_file = not chunks and not isinstance(sink, np.ndarray)
        blocks = receptive_field.tiles(inside, rows if few and on_file else size, shape)
        sinks = [sink] if errors is None else [sink, errors]
        workspace = Workspace(shared.stage_pixels, partial(advance, 0), self.plan.device)

        def write(block: Window) -> Totals:
            layers, totals = self._block(
                block, size, receptive_field, workspace, errors is not None
            )
            for target, layer in zip(sinks, layers, strict=True):
                target[block] = layer
            advance(math.prod(extent_of(block)) / math.prod(extent_of(inside)))
            return totals

        with thread_limit(shared.threads if together == 1 else together):
            parts = [*map(write, blocks)] if together == 1 else parallel_map(write, blocks)
        if layout.alpha:
            for window in windows(overlap(region, layout.opacity), size):
                sink[window] = np.asarray(self.data.pixels[window], np.float32)
        return sum(parts, Totals())
