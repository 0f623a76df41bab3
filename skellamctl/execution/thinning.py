"""Scores a thinned copy, or its estimate, against the full data that it was drawn from.

The full data hold the copy's own noise, so a plain difference would reward keeping it. The copy's
record lets it be drawn again, and the photons that it lacks then judge it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy import ndimage

from skellamctl.core.metrics import decibels
from skellamctl.execution.held_out import Loss
from skellamctl.execution.input.acquisition import pass_windows, read_values
from skellamctl.execution.scoring import Scaled
from skellamctl.execution.simulation import Dose, Simulation
from skellamctl.model.crop import Cropped
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Pixels, Window
from skellamctl.model.layout import Layout
from skellamctl.noise.model import NoiseModel
from skellamctl.runtime.tiling import extent_of, within
from skellamctl.statistics import held_out

_MOST_STEPS = 2  # Of a copy of a copy, that a record has room for.
_GUIDE_SIDE = 5
_OTHER_WAY = "rank methods with compare --held-out on the full data"


@dataclass
class _Fingerprint:
    """A sink that tells one image of counts from another, in whatever order it gets them."""

    value: int = 0
    also: Callable[[Window, np.ndarray], None] = field(default=lambda window, values: None)

    def __setitem__(self, window: Window, values: np.ndarray) -> None:
        counts = np.nan_to_num(values).astype(np.int64)
        self.value = (self.value + int((counts * (counts * 40503 + 1)).sum())) % 2**32
        self.also(window, values)

    @classmethod
    def of(cls, pixels: Pixels) -> int:
        sink = cls()
        for window in pass_windows(pixels):
            sink[window] = read_values(pixels, window)
        return sink.value


@dataclass(frozen=True)
class Thinning:
    share: float
    seed: tuple[int, ...]
    before: int  # Fingerprints.
    after: int

    @classmethod
    def of(cls, pixels: Pixels, simulation: Simulation, seed: tuple[int, ...]) -> Self:
        simulation.store(drawn := _Fingerprint())
        return cls(simulation.scale, seed, _Fingerprint.of(pixels), drawn.value)

    def added_to(self, text: str | None) -> str:
        """A record's `thinned`, which lists its steps."""
        numbers = (f"{number:x}" for number in (self.before, self.after, *self.seed))
        steps = [*(text or "").split(), ":".join([repr(self.share), *numbers])]
        return " ".join(steps[-_MOST_STEPS:])

    def simulation(self, pixels: Pixels, layout: Layout) -> Simulation:
        return Simulation(pixels, layout, Dose(thin=self.share), NoiseModel(), self.seed)


def steps_from(reference: Pixels, text: str | None) -> list[Thinning]:
    """Those of a record that lead from `reference`. There are none if it is another image."""
    steps = []
    try:
        for share, *words in (step.split(":") for step in (text or "").split()):
            before, after, *seed = (int(word, 16) for word in words)
            steps.append(Thinning(float(share), tuple(seed), before, after))
    except ValueError:
        raise SkellamError("its record of thinning is unusable; make the file again") from None
    own = steps and _Fingerprint.of(
        reference.pixels if isinstance(reference, Cropped) else reference
    )
    return next((steps[n:] for n, step in enumerate(steps) if step.before == own), [])


def held_out_scores(
    reference: Scaled, estimate: Scaled, steps: Sequence[Thinning], peak: float
) -> dict[str, Any]:
    """As against the true intensity. The SSIM is only rough."""
    if (share := math.prod(step.share for step in steps)) == 1:
        raise SkellamError(
            f"it kept all of the reference's photons, so none can judge it; {_OTHER_WAY}"
        )
    layout, pixels = reference.data.layout, reference.data.pixels
    region = layout.photons
    if isinstance(pixels, Cropped):
        pixels, region = pixels.pixels, pixels.region
    full_layout = Layout(pixels.shape, layout.axes, layout.alpha)
    cells, sums = [], np.zeros(3)

    def add(window: Window, kept: np.ndarray) -> None:
        part = tuple(
            slice(max(a.start, b.start), min(a.stop, b.stop, c.stop))
            for a, b, c in zip(window, region, full_layout.photons, strict=True)
        )
        if min(extent_of(part)) > 0:
            full, guess = (
                s.grey(within(part, region)) * reference.scale for s in (reference, estimate)
            )
            present = ~np.isnan(full + guess)
            full, guess, kept = (
                np.where(present, a, 0) for a in (full, guess, kept[within(part, window)])
            )
            guide = ndimage.uniform_filter(full, _GUIDE_SIDE, axes=layout.plane)
            e = (share * full - kept) / (1 - share)
            errors = held_out.squared_errors(guess, full, full, e, guide)
            alike = held_out.similarity(guess, full, e, guide, peak * reference.scale, layout.plane)
            cells.append(held_out.cell_sums(errors, layout.plane))
            sums[:] += present.sum(), (full * (full - 1)).sum(), alike[present].sum()

    for step in steps[:-1]:
        pixels = step.simulation(pixels, full_layout).draw()
    steps[-1].simulation(pixels, full_layout).store(drawn := _Fingerprint(also=add))
    if drawn.value != steps[-1].after:
        raise SkellamError(f"its thinning of the reference cannot be repeated here; {_OTHER_WAY}")
    count, signal, similarity = sums.tolist()
    if not count:
        raise SkellamError("no pixel is present in both images; check the mask")
    loss = Loss(np.concatenate(cells), math.nan, signal)
    figures, mse = (
        loss.figures(),
        held_out.positive_total(loss.cells)[0] / count / reference.scale**2,
    )
    return {
        "snr_db": figures["snr_db"],
        "snr_db_error": figures["gained_db_error"],
        "psnr_db": decibels(peak**2, mse),
        "ssim": similarity / count,
        "mse": mse,
        "data_range": peak,
        "warnings": figures["warnings"],
    }
