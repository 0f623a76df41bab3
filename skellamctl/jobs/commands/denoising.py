"""The ``denoise`` command's jobs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl import __version__
from skellamctl.data.errors import SkellamError
from skellamctl.data.image import Image, Mapped, Pending, Sink
from skellamctl.data.record import Record
from skellamctl.data.series import Series
from skellamctl.execution.apply.cropping import part_of
from skellamctl.execution.config import Config
from skellamctl.execution.estimation import Estimation
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.io import encoding
from skellamctl.io.families import Format
from skellamctl.jobs import loading
from skellamctl.jobs.commands import acquiring
from skellamctl.jobs.execution import batch
from skellamctl.jobs.execution.job import Job, Resources, Result, Run, prefix_errors
from skellamctl.jobs.loading import Reading
from skellamctl.jobs.paths import discovery, naming
from skellamctl.jobs.paths.guard import Guard
from skellamctl.jobs.paths.naming import Destination, Target
from skellamctl.jobs.provenance import provenance_of
from skellamctl.jobs.stacking import Layer, Stack, find_series
from skellamctl.methods.registry import find_method
from skellamctl.noise.mosaic import pattern_from

_FLOAT = np.dtype(np.float32)
_AGAIN = "it was already denoised, and a second pass only blurs; start from the raw file"


@dataclass(frozen=True)
class Denoising:
    config: Config
    reading: Reading
    dtype: str | None = None
    uncertainty: str | None = None
    reference: Path | None = None
    stack: str | None = None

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


class _Part:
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
        share = 1 / place[1] / (1 + bool(task.uncertainty))
        self.image = image
        self.estimation = layer or Estimation.fit(
            data,
            config,
            resources.memory,
            lambda done: resources.advanced(done * share),
            resources.client,
        )
        self.dtype = np.dtype(image.pixels.dtype if task.dtype == "same" else task.dtype or _FLOAT)
        self.dtype = np.dtype(np.uint8 if self.dtype == bool else self.dtype.newbyteorder("="))
        self._rounding, self._fill = list[float](), task.config.fill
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

    def denoised(self, target: Target, judged: bool, maps: bool) -> Image:
        pixels = self._produce(partial(self._store, maps), target)
        if judged or maps:
            self.estimation.judge(pixels if isinstance(pixels, np.ndarray) else None, maps)
        gaps = self.estimation.data.may_have_weights and not self._fill
        return encoding.as_type(self._described(pixels, target), self.dtype, target.path, gaps)

    def uncertainty(self, target: Target) -> Image:
        if self.estimation.error is None:
            self.estimation.judge(maps=True)
        return self._described(self._produce(self.estimation.store_uncertainty, target), target)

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
            0.0 if kind == "uncertainty" else facts["offset"],
            facts["read_noise"],
            method=facts["method"],
            provenance=target.provenance,
            version=__version__,
            crop=facts.get("crop"),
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
        record, warnings = self.image.record, [*self.image.cautions, *facts["warnings"]]
        if record is not None and record.kind != "noisy":
            warnings = [*self.image.cautions, _AGAIN]
        if self.dtype.kind != "f":
            error = (run.error or run.judge()).error * np.mean(facts["gain"]) ** 2
            if sum(self._rounding) > 0.1 * error > 0:
                cost = 10 * np.log10(1 + sum(self._rounding) / error)
                warnings.append(
                    f"rounding to {self.dtype} costs about {cost:.1f} dB; "
                    "leave out --dtype to keep fractions"
                )
        kept = {"scale": record.scale, "seed": record.seed} if record else {}
        kept |= {} if self.image.bin is None else {"bin": self.image.bin}
        return facts | kept | {"warnings": warnings}


def _read_back(target: Target, reading: Reading, memory: int) -> list[Image]:
    # Every HDU is read, as compression can move them; ours are those with a record.
    stored = replace(reading, hdu=None).images(target.path, memory)
    ours = [image for image in stored if image.record and image.record.kind == "denoised"]
    if not ours:
        raise SkellamError("it has no record of being denoised; remove it, or add --overwrite")
    return ours


def _scores(reference: Path, written: list[Image], reading: Reading, memory: int) -> Result:
    from skellamctl.jobs.commands import scoring

    truths = scoring.references_for(reference, written, reading, memory)
    matched = scoring.pairs(truths, written, scoring.Scoring(reading), memory)
    return {"reference": str(reference), **scoring.measure(matched, None)}


def _score_existing(
    reading: Reading, target: Target, reference: Path | None, resources: Resources
) -> Result:
    """An output that is kept still gets its scores, so that a report covers every input."""
    if reference is None:
        return {}
    with prefix_errors(f"output {target.path}"):
        written = _read_back(target, reading, resources.memory)
    return _scores(reference, written, reading, resources.memory)


def _denoise(
    task: Denoising,
    target: Target,
    errors: Target | None,
    reference: Path | None,
    judged: bool,
    views: str | None,
    stack: Stack | None,
    resources: Resources,
) -> Result:
    images = task.reading.images(target.source.path, resources.memory, resources.client is not None)
    task.reading.check_used(images[0])
    if reference:  # Before the work, so that a wrong one costs nothing.
        from skellamctl.jobs.commands import scoring

        scoring.references_for(reference, images, task.reading, resources.memory)
    layers: Sequence[Layer | None] = [None] * len(images)
    notes = [target.note] if target.note else []
    if stack is not None:
        layers = stack.layers(target.source.path, images, target.path.parent, resources)
        notes += stack.warnings
    parts = [_Part(images, number, task, resources, layer) for number, layer in enumerate(layers)]
    outputs = [] if target.done else [p.denoised(target, judged, bool(errors)) for p in parts]
    if errors:  # First, so that an output that exists stands for a finished job.
        notes += loading.save(errors.path, [part.uncertainty(errors) for part in parts])
        if target.done:
            scores = _score_existing(task.reading, target, reference, resources)
            return {"uncertainty": str(errors.path), "warnings": notes, **scores}
    notes += loading.save(target.path, outputs)
    each = [part.result(target) for part in parts]
    result = each[0] | {
        "warnings": [*dict.fromkeys([*(w for r in each for w in r["warnings"]), *notes])]
    }
    if len(parts) > 1:
        result["images"] = [{"name": p.image.name, **r} for p, r in zip(parts, each, strict=True)]
    if errors:
        result["uncertainty"] = str(errors.path)
    if reference or views:
        with prefix_errors(f"output {target.path}"):
            written = _read_back(target, task.reading, resources.memory)
    if reference:
        result |= _scores(reference, written, task.reading, resources.memory)
    if views:
        from skellamctl.execution.describe.views import denoising_view

        run, pixels = parts[0].estimation, written[0].pixels
        if isinstance(run, Layer):
            run, pixels = run.joined
        data, plan = part_of(run.data, run.region), run.plan
        view = denoising_view(data, plan, Acquisition(pixels, data.layout), views == "brief")
        result["view"] = replace(view, upward=images[0].upward, pixel_size=images[0].pixel_size)
    return result


def _fit_joined(
    task: Denoising, images: Sequence[Image], number: int, resources: Resources
) -> Estimation:
    return _Part(images, number, task, resources).estimation


def _checked_targets(
    inputs: Sequence[str], to: Destination, task: Denoising, references: list[Path], run: Run
) -> tuple[list[tuple[Target, Target | None]], list[Series]]:
    """Each input's output and uncertainty map, as the guard leaves them; and the series."""
    helpers = acquiring.files_of(task.config)
    own = [*map(Path, filter(None, (to.output, task.uncertainty))), *run.reports, *helpers]
    found = discovery.find(inputs, ("_denoised", "_uncertainty"), own)
    found = naming.without_outputs(found, to, "denoised", task.fits_in)
    sources, single = found.sources, discovery.is_single_file(inputs)
    targets = naming.assign(sources, to, single, "denoised", task.fits_in)
    if task.uncertainty is not None:
        floats, beside = replace(task, dtype=None), Destination(task.uncertainty)
        targets += naming.assign(sources, beside, single, "uncertainty", floats.fits_in)
    # Taken before any reading, so that an input that changes meanwhile is redone next time.
    settings = replace(task, config=task.config.recorded, uncertainty=None, reference=None)
    version = None if find_method(task.config.method).frozen else __version__
    made_from = {s: provenance_of(s.files, settings, version) for s in sources if not s.problem}
    series, by_path = find_series(sources, task.stack, task.reading), {s.path: s for s in sources}
    for members in ([by_path[path] for path in each.files] for each in series):
        files = (file for source in members for file in source.files)
        made_from |= dict.fromkeys(members, provenance_of(files, settings, version))
    targets = [replace(target, provenance=made_from.get(target.source)) for target in targets]
    targets = Guard(found, [*helpers, *references], run.reports, task.reading).check(targets, to)
    return [*zip_longest(targets[: len(sources)], targets[len(sources) :])], series


def denoise_files(
    inputs: Sequence[str], to: Destination, task: Denoising, run: Run
) -> list[Result]:
    task = replace(task, config=acquiring.calibrated(task.config))
    references = discovery.References(task.reference) if task.reference else None
    clean = references.files if references else []
    targets, series = _checked_targets(inputs, to, task, clean, run)
    shared = [Stack(each, task.reading, partial(_fit_joined, task)) for each in series]
    stacks = {path: stack for stack in shared for path in stack.series.files}
    count = len(targets) - len(stacks) + len(shared)
    judged, views = count <= run.evidence_up_to, run.views(count)
    jobs = []
    for target, errors in targets:
        source = target.source.path
        try:
            if problem := target.problem or (errors and errors.problem):
                raise SkellamError(problem)
            reference = references.of(target.source) if references else None
        except SkellamError as error:
            jobs.append(Job.refused(source, error))
            continue
        errors = None if errors is None or errors.done else errors
        if (errors or not target.done) and (stack := stacks.get(source)):
            shown = None if stack.waiting else views  # The first file shows the whole stack.
            work = partial(_denoise, task, target, errors, reference, judged, shown, stack)
            jobs.append(Job(source, stack.job(work), target.path, local=True))
        elif errors or not target.done:
            work = partial(_denoise, task, target, errors, reference, judged, views, None)
            jobs.append(Job(source, work, target.path))
        elif to.update and reference:
            score = partial(_score_existing, task.reading, target, reference)
            jobs.append(Job(source, score, target.path, {"status": "skipped"}))
        else:
            jobs.append(Job(source, None, target.path, {"status": "skipped"}))
    return batch.execute(jobs, run)
