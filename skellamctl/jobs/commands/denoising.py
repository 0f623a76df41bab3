"""The ``denoise`` command's jobs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl import __version__
from skellamctl.data.errors import SkellamError
from skellamctl.data.image import Image, Mapped, Pending, Pixels, Sink, whole
from skellamctl.data.record import Record
from skellamctl.data.series import Series
from skellamctl.data.view import Account, View
from skellamctl.execution.config import Config
from skellamctl.execution.describe.steps import steps
from skellamctl.execution.estimation import Estimation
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

    def denoised(self, target: Target, judged: bool, maps: bool) -> Image:
        pixels = self._produce(partial(self._store, maps), target)
        if judged or maps:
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
        record, warnings = self.image.record, [*self.image.cautions, *facts["warnings"]]
        if record is not None and record.kind != "noisy":
            warnings = [*self.image.cautions, _AGAIN]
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
        done += steps(self._config, run.data)
        done += [f"Values were rounded to {self.dtype}."] * (self.dtype.kind != "f")
        view, method = denoising_view(run, pixels, threshold), run.plan.method
        source = getattr(method, "source", "as in Hirakawa and Wolfe, arXiv:0905.3217")
        source = source if method.frozen else f"building on {source}"
        return acquiring.placed(
            replace(view, account=Account(source, done)), image, run.region or whole(run.shape)
        )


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
    maps: Sequence[Target],
    reference: Path | None,
    judged: bool,
    views: str | None,
    stack: Stack | None,
    resources: Resources,
) -> Result:
    images = task.reading.images(target.source.path, resources.memory, resources.client is not None)
    task.reading.check_used(images[0])
    task.check_room(images, [target, *maps])
    if reference:  # Before the work, so that a wrong one costs nothing.
        from skellamctl.jobs.commands import scoring

        scoring.references_for(reference, images, task.reading, resources.memory)
    layers: Sequence[Layer | None] = [None] * len(images)
    notes = [target.note] if target.note else []
    if stack is not None:
        layers = stack.layers(target.source.path, images, target.path.parent, resources)
        notes += stack.warnings
    parts = [_Part(images, number, task, resources, layer) for number, layer in enumerate(layers)]
    errors = any(each.kind == "uncertainty" for each in maps)
    outputs = [] if target.done else [part.denoised(target, judged, errors) for part in parts]
    for each in maps:  # First, so that an output that exists stands for a finished job.
        notes += loading.save(each.path, [part.map(each) for part in parts])
    paths, tested = (
        {each.kind: str(each.path) for each in maps},
        task.significance or views == "full",
    )
    limits = [part.estimation.detection() if tested else {} for part in parts]
    if target.done:
        scores = _score_existing(task.reading, target, reference, resources)
        return {**paths, **limits[0], **scores, "warnings": notes + scores.get("warnings", [])}
    notes += loading.save(target.path, outputs)
    results = [part.result(target) | own for part, own in zip(parts, limits, strict=True)]
    result = (
        results[0]
        | paths
        | {"warnings": [*dict.fromkeys([*(w for r in results for w in r["warnings"]), *notes])]}
    )
    if len(parts) > 1:
        result["images"] = [
            {"name": p.image.name, **r} for p, r in zip(parts, results, strict=True)
        ]
    if reference or views:
        with prefix_errors(f"output {target.path}"):
            written = _read_back(target, task.reading, resources.memory)
    if reference:
        scores = _scores(reference, written, task.reading, resources.memory)
        result |= scores | {"warnings": result["warnings"] + scores["warnings"]}
    if views:
        threshold = limits[0]["significance_threshold"] if views == "full" else None
        result["view"] = parts[0].view(written[0].pixels, threshold)
    return result


def _fit_joined(
    task: Denoising, images: Sequence[Image], number: int, resources: Resources
) -> Estimation:
    return _Part(images, number, task, resources).estimation


def _checked_targets(
    inputs: Sequence[str], to: Destination, task: Denoising, references: list[Path], run: Run
) -> tuple[list[list[Target]], list[Series]]:
    """Each input's output and then its maps, as the guard leaves them; and the series."""
    helpers = acquiring.files_of(task.config)
    own = [*map(Path, filter(None, (to.output, *task.maps.values()))), *run.reports, *helpers]
    found = discovery.find(inputs, acquiring.DERIVED, own)
    found = naming.without_outputs(found, to, "denoised", task.fits_in)
    sources, single = found.sources, discovery.is_single_file(inputs)
    targets = naming.assign(sources, to, single, "denoised", task.fits_in)
    floats = replace(task, dtype=None)
    for kind, place in task.maps.items():
        targets += naming.assign(sources, Destination(place), single, kind, floats.fits_in)
    # Taken before any reading, so that an input that changes meanwhile is redone next time.
    settings = replace(
        task, config=task.config.recorded, uncertainty=None, significance=None, reference=None
    )
    version = None if find_method(task.config.method).frozen else __version__
    made_from = {s: provenance_of(s.files, settings, version) for s in sources if not s.problem}
    series, by_path = find_series(sources, task.stack, task.reading), {s.path: s for s in sources}
    for members in ([by_path[path] for path in each.files] for each in series):
        files = (file for source in members for file in source.files)
        made_from |= dict.fromkeys(members, provenance_of(files, settings, version))
    targets = [replace(target, provenance=made_from.get(target.source)) for target in targets]
    targets = Guard(found, [*helpers, *references], run.reports, task.reading).check(targets, to)
    return [targets[n :: len(sources)] for n in range(len(sources))], series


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
    for target, *maps in targets:
        source = target.source.path
        try:
            if problem := next((each.problem for each in (target, *maps) if each.problem), None):
                raise SkellamError(problem)
            reference = references.of(target.source) if references else None
        except SkellamError as error:
            jobs.append(Job.refused(source, error))
            continue
        maps = [each for each in maps if not each.done]
        if (maps or not target.done) and (stack := stacks.get(source)):
            shown = None if stack.waiting else views  # The first file shows the whole stack.
            work = partial(_denoise, task, target, maps, reference, judged, shown, stack)
            jobs.append(Job(source, stack.job(work), target.path, local=True))
        elif maps or not target.done:
            work = partial(_denoise, task, target, maps, reference, judged, views, None)
            jobs.append(Job(source, work, target.path))
        elif to.update and reference:
            score = partial(_score_existing, task.reading, target, reference)
            jobs.append(Job(source, score, target.path, {"status": "skipped"}))
        else:
            jobs.append(Job(source, None, target.path, {"status": "skipped"}))
    return batch.execute(jobs, run)
