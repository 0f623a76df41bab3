"""What ``denoise`` is asked to do, and one image of a file on its way to its outputs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl import __version__
from skellamctl.execution.config import Config
from skellamctl.execution.describe.steps import steps
from skellamctl.execution.estimation import Estimation
from skellamctl.io import encoding
from skellamctl.io.families import Format
from skellamctl.jobs import loading
from skellamctl.jobs.commands import acquiring
from skellamctl.jobs.execution.job import Resources, Result
from skellamctl.jobs.loading import Reading
from skellamctl.jobs.paths.naming import Target
from skellamctl.jobs.stacking import Layer
from skellamctl.model.image import Image, Mapped, Pending, Pixels, Sink, whole
from skellamctl.model.record import Record
from skellamctl.model.view import Account, View
from skellamctl.noise.mosaic import pattern_from
from skellamctl.runtime.tiling import extent_of

_FLOAT = np.dtype(np.float32)
_AGAIN = "it was already denoised, and a second pass only blurs; start from the raw file"


@dataclass(frozen=True)
class Denoising:
    config: Config
    reading: Reading
    dtype: str | None = None
    uncertainty: str | None = None
    significance: str | None = None
    reference: Path | None = None
    stack: str | None = None

    @property
    def maps(self) -> dict[str, str]:
        """Where each kind that was asked for goes."""
        places = {"uncertainty": self.uncertainty, "significance": self.significance}
        return {kind: place for kind, place in places.items() if place is not None}

    def fits_in(self, family: Format) -> bool:
        """Whether the input's format holds the output without loss."""
        if self.config.crop and not family.croppable:
            return False
        if self.dtype is None or self.dtype.startswith("float"):
            return family.holds_estimates
        held = (
            self.dtype == "same"
            or encoding.narrowest_type(family, np.dtype(self.dtype)) is not None
        )
        return held and family.holds_counts

    def type_for(self, image: Image) -> np.dtype:
        dtype = np.dtype(image.pixels.dtype if self.dtype == "same" else self.dtype or _FLOAT)
        return np.dtype(np.uint8 if dtype.kind == "b" else dtype.newbyteorder("="))

    def check_room(self, images: Sequence[Image], targets: Sequence[Target]) -> None:
        layouts = map(loading.layout_of, images)
        shapes = (extent_of(self.config.region(each) or whole(each.shape)) for each in layouts)
        pixels = sum(map(math.prod, shapes))
        for target in (target for target in targets if not target.done):
            dtype = self.type_for(images[0]) if target.kind == "denoised" else _FLOAT
            loading.check_room(target.path, pixels, dtype)


class Part:
    """One image of a file, from its fit to its output."""

    def __init__(
        self,
        images: Sequence[Image],
        number: int,
        task: Denoising,
        resources: Resources,
        layer: Layer | None = None,
    ) -> None:
        image, place = images[number], (number, len(images))
        image = replace(image, cfa=task.config.cfa or image.cfa)
        data, config = acquiring.acquire(image, place, task.config, resources.memory)
        share = 1 / place[1] / (1 + len(task.maps))
        self.image, self._config = image, config
        self.estimation = layer or Estimation.fit(
            data,
            config,
            resources.memory,
            lambda done: resources.advanced(done * share),
            resources.client,
        )
        self.dtype = task.type_for(image)
        self._rounding = list[float]()
        self._total = sum(math.prod(each.pixels.shape) for each in images)

    def _store(self, uncertainty: bool, sink: Sink) -> None:
        if self.dtype.kind != "f" and self.estimation.client is None:
            sink = Mapped(sink, self._note_rounding, _FLOAT)
        self.estimation.store(sink, uncertainty)

    def _note_rounding(self, values: np.ndarray) -> np.ndarray:
        change = np.nan_to_num(encoding.converted(values, self.dtype) - values)
        self._rounding.append(float(np.square(change).sum(dtype=float)))
        return values

    def _produce(self, store: Callable[[Sink], None], target: Target) -> np.ndarray | Pending:
        run = self.estimation
        shape, stream = run.shape, run.client is not None
        return loading.produce(shape, _FLOAT, store, target.path, run.memory, stream, self._total)

    def denoised(self, target: Target, with_risk: bool, maps: bool) -> Image:
        pixels = self._produce(partial(self._store, maps), target)
        if with_risk or maps:
            self.estimation.estimate_risk(pixels if isinstance(pixels, np.ndarray) else None, maps)
        gaps = self.estimation.data.may_have_weights and not self._config.fill
        return encoding.as_type(self._described(pixels, target), self.dtype, target.path, gaps)

    def map(self, target: Target) -> Image:
        run = self.estimation
        if target.kind == "significance":
            return self._described(self._produce(run.store_significance, target), target)
        if run.error is None:
            run.estimate_risk(maps=True)
        return self._described(self._produce(run.store_uncertainty, target), target)

    def _described(self, pixels: Any, target: Target) -> Image:
        kind, facts = target.kind, self.estimation.report()
        old = self.image.record or Record(kind)
        scale = old.scale
        if scale and isinstance(old.gain, float) and isinstance(facts["gain"], float):
            scale *= old.gain / facts["gain"]  # Photons per grey level go by the gain in force.
        record = Record(
            kind,
            scale,
            old.seed,
            facts["gain"],
            facts["offset"] if kind == "denoised" else 0.0,
            facts["read_noise"],
            method=facts["method"],
            provenance=target.provenance,
            version=__version__,
            crop=facts.get("crop"),
            thinned=old.thinned if kind == "denoised" else None,
        )
        return replace(
            self.image,
            pixels=pixels,
            record=record,
            cfa=self._pattern(),
            origin=tuple(part.start for part in self.estimation.region or ()),
            history=f"{kind} by method {facts['method']}, version {__version__}",
        )

    def _pattern(self) -> str | None:
        """Of a mosaic's output, which a crop may begin at another colour."""
        cfa, run = self.image.cfa, self.estimation
        if cfa is None or run.region is None:
            return cfa
        return pattern_from(cfa, *(run.region[axis].start for axis in run.data.layout.plane))

    def result(self, target: Target) -> Result:
        run, facts = self.estimation, self.estimation.report()
        record, warnings = self.image.record, [*self.image.warnings, *facts["warnings"]]
        if record is not None and record.kind != "noisy":
            warnings = [*self.image.warnings, _AGAIN]
        if self.dtype.kind != "f":
            error = (run.error or run.estimate_risk()).error * np.mean(facts["gain"]) ** 2
            if sum(self._rounding) > 0.1 * error > 0:
                cost = 10 * np.log10(1 + sum(self._rounding) / error)
                warnings.append(
                    f"rounding to {self.dtype} costs about {cost:.1f} dB; "
                    "leave out --dtype to keep fractions"
                )
        kept = {"scale": record.scale, "seed": record.seed} if record else {}
        kept |= {} if self.image.bin is None else {"bin": self.image.bin}
        return facts | kept | {"warnings": warnings}

    def view(self, pixels: Pixels, threshold: float | None) -> View:
        from skellamctl.execution.describe.views import denoising_view

        run, image = self.estimation, self.image
        run, pixels = run.joined if isinstance(run, Layer) else (run, pixels)
        done = [f"Events were binned into pixels of size {image.bin:g}."] if image.bin else []
        done += steps(self._config, run.data, run.plan.method.checked)
        done += [f"Values were rounded to {self.dtype}."] * (self.dtype.kind != "f")
        view, method = denoising_view(run, pixels, threshold), run.plan.method
        source = method.source if method.frozen else f"building on {method.source}"
        return acquiring.placed(
            replace(view, account=Account(source, done)), image, run.region or whole(run.shape)
        )
