"""The ``denoise`` command's jobs: which files to do, and each one's work."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from skellamctl import __version__
from skellamctl.execution.estimation import Estimation
from skellamctl.jobs import loading
from skellamctl.jobs.commands import acquiring
from skellamctl.jobs.commands.denoised_part import Denoising, Part
from skellamctl.jobs.execution import batch
from skellamctl.jobs.execution.job import Job, Resources, Result, Run, prefix_errors
from skellamctl.jobs.loading import Reading
from skellamctl.jobs.paths import discovery, naming
from skellamctl.jobs.paths.guard import Guard
from skellamctl.jobs.paths.naming import Destination, Target
from skellamctl.jobs.provenance import provenance_of
from skellamctl.jobs.stacking import Layer, Stack, find_series
from skellamctl.methods.registry import find_method
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image
from skellamctl.model.series import Series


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
    with_risk: bool,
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
    parts = [Part(images, number, task, resources, layer) for number, layer in enumerate(layers)]
    errors = any(each.kind == "uncertainty" for each in maps)
    outputs = [] if target.done else [part.denoised(target, with_risk, errors) for part in parts]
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
    return Part(images, number, task, resources).estimation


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
    with_risk, views = count <= run.evidence_up_to, run.views(count)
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
            work = partial(_denoise, task, target, maps, reference, with_risk, shown, stack)
            jobs.append(Job(source, stack.job(work), target.path, local=True))
        elif maps or not target.done:
            work = partial(_denoise, task, target, maps, reference, with_risk, views, None)
            jobs.append(Job(source, work, target.path))
        elif to.update and reference:
            score = partial(_score_existing, task.reading, target, reference)
            jobs.append(Job(source, score, target.path, {"status": "skipped"}))
        else:
            jobs.append(Job(source, None, target.path, {"status": "skipped"}))
    return batch.execute(jobs, run)
