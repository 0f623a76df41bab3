"""The ``simulate`` command's jobs."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from skellamctl import __version__
from skellamctl.api.simulating import Dose, Simulation
from skellamctl.io import encoding, families
from skellamctl.model.detector import Detector
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image
from skellamctl.model.record import Record
from skellamctl.pipeline import loading
from skellamctl.pipeline.commands import scoring
from skellamctl.pipeline.execution import batch
from skellamctl.pipeline.execution.job import Job, Means, Result, Run
from skellamctl.pipeline.loading import Reading
from skellamctl.pipeline.paths import discovery, naming
from skellamctl.pipeline.paths.naming import Destination, Target


@dataclass(frozen=True)
class Simulating:
    dose: Dose
    detector: Detector
    seed: int
    reading: Reading


def stream_of(seed: int, relative: Path) -> tuple[int, int]:
    """Each file's own noise, the same on every platform and in any order of work."""
    return seed, int.from_bytes(hashlib.sha256(os.fsencode(relative.as_posix())).digest()[:8])


def _record(image: Image, simulation: Simulation, task: Simulating) -> Record:
    old, detector = image.record or Record("noisy"), task.detector
    if task.dose.thin is not None and (
        old.kind != "noisy" or (old.gain or 1, old.offset or 0) != (1, 0)
    ):
        raise SkellamError("its record says that it is not plain counts, so it cannot be thinned")
    scale = simulation.scale * (old.scale or 1 if task.dose.thin else 1)
    return Record("noisy", scale, task.seed, detector.gain, detector.offset, detector.read_noise)


def _simulate(
    task: Simulating, target: Target, spare: Target | None, views: str | None, means: Means
) -> Result:
    outputs, path = [], target.path
    images = task.reading.images(target.source.path, means.memory)
    for number, image in enumerate(images):
        seed = (*stream_of(task.seed, target.source.relative), number)
        simulation = Simulation(
            image.pixels, loading.layout_of(image), task.dose, task.detector, seed
        )
        record, (dtype, held) = _record(image, simulation, task), simulation.survey()
        family = families.BY_EXTENSION[families.split_name(path.name)[1]]
        if spare is not None and encoding.narrowest_type(family, dtype) is None:
            if spare.problem:
                raise SkellamError(spare.problem)
            if spare.done:
                return {"output": str(spare.path), "status": "skipped"}
            path = spare.path
        pixels: Any = held
        if held is None:
            pixels = loading.produce(
                image.pixels.shape, dtype, simulation.store, path, means.memory
            )
        outputs.append(
            replace(
                image,
                pixels=pixels,
                record=record,
                history=f"noise simulated, version {__version__}",
            )
        )
    warnings = loading.save(path, outputs)
    first = outputs[0].record
    result = {
        "output": str(path),
        "warnings": [*filter(None, [target.note]), *warnings],
        "target_snr_db": task.dose.snr_db,
    }
    result |= {
        key: getattr(first, key) for key in ("scale", "seed", "gain", "offset", "read_noise")
    }
    written = [
        i for i in replace(task.reading, hdu=None).images(path, means.memory) if i.record == first
    ]
    matched = scoring.pairs(images[:1], written[:1], scoring.Scoring(task.reading), means.memory)
    result |= scoring.measure(matched, None)
    return result | scoring.view(matched[0], ("Input", "Simulated"), images[0], views)


def simulate_files(
    inputs: Sequence[str], to: Destination, task: Simulating, run: Run
) -> list[Result]:
    own = [*map(Path, filter(None, [to.output])), *run.reports]
    sources, single = discovery.find(inputs, ("_noisy",), own), discovery.is_single_file(inputs)
    targets = naming.assign(
        sources, to, single, "_noisy", lambda f: not f.lossy and f.name not in ("GIF", "WebP")
    )
    run.protect(path for target in targets for path in (target.path, target.source.path))
    # Where the format was ours to choose, TIFF takes counts that turn out too large for it.
    spares: Sequence[Target | None] = [None] * len(targets)
    if not to.format and not to.is_file(single):
        spares = naming.assign(
            [t.source for t in targets], to, single, "_noisy", lambda f: f.holds_floats
        )
    jobs = [
        Job.writing(target, partial(_simulate, task, target, spare, run.views(len(targets))))
        for target, spare in zip(targets, spares, strict=True)
    ]
    return batch.execute(jobs, run)
