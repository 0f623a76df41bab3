"""The ``simulate`` command's jobs."""

import hashlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl import __version__
from skellamctl.execution.simulation import Dose, Simulation
from skellamctl.execution.thinning import Thinning
from skellamctl.io import encoding, families
from skellamctl.io.families import Format
from skellamctl.jobs import loading
from skellamctl.jobs.commands import scoring
from skellamctl.jobs.execution import batch
from skellamctl.jobs.execution.job import Job, Resources, Result, Run
from skellamctl.jobs.loading import Reading
from skellamctl.jobs.paths import discovery, naming
from skellamctl.jobs.paths.guard import Guard
from skellamctl.jobs.paths.naming import Destination, Target
from skellamctl.model.detector import FIELDS
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image
from skellamctl.model.record import Record
from skellamctl.noise.model import NoiseModel


@dataclass(frozen=True)
class Simulating:
    dose: Dose
    detector: NoiseModel
    seed: int
    reading: Reading


def stream_of(seed: int, relative: Path) -> tuple[int, int]:
    """Each file's own noise, the same on every platform and in any order of work."""
    return seed, int.from_bytes(hashlib.sha256(os.fsencode(relative.as_posix())).digest()[:8])


def _record(
    image: Image, simulation: Simulation, seed: tuple[int, ...], task: Simulating
) -> Record:
    old, detector = image.record or Record("noisy"), task.detector
    if task.dose.thin is not None and (
        old.kind != "noisy" or (old.gain or 1, old.offset or 0) != (1, 0)
    ):
        raise SkellamError("its record says that it is not plain counts, so it cannot be thinned")
    scale = simulation.scale * (old.scale or 1 if task.dose.thin else 1)
    camera = detector.gain, detector.offset, detector.read_noise
    thinned = None
    if task.dose.thin is not None:
        thinned = Thinning.of(image.pixels, simulation, seed).added_to(old.thinned)
    return Record("noisy", scale, task.seed, *camera, version=__version__, thinned=thinned)


def _terms(task: Simulating) -> str:
    given = vars(task.dose) | {name: getattr(task.detector, name) for name in (*FIELDS, "source")}
    return ", ".join(f"{name} {value}" for name, value in given.items() if value)


def _simulate(
    task: Simulating, target: Target, spare: Target | None, views: str | None, resources: Resources
) -> Result:
    outputs, path = [], target.path
    images = task.reading.images(target.source.path, resources.memory)
    task.reading.check_used(images[0])
    total = sum(math.prod(image.pixels.shape) for image in images)
    loading.check_room(path, total, np.dtype(np.uint8))  # The least that counts can take.
    for number, image in enumerate(images):
        seed = (*stream_of(task.seed, target.source.relative), number)
        simulation = Simulation(
            image.pixels, loading.layout_of(image), task.dose, task.detector, seed
        )
        record, (dtype, held) = _record(image, simulation, seed, task), simulation.survey()
        family = families.of_output(path)
        if spare is not None and encoding.narrowest_type(family, dtype) is None:
            if spare.problem:
                raise SkellamError(spare.problem)
            if spare.done:
                return {"output": str(spare.path), "status": "skipped"}
            path = spare.path
        pixels: Any = held
        if held is None:
            pixels = loading.produce(
                image.pixels.shape, dtype, simulation.store, path, resources.memory
            )
        outputs.append(
            replace(
                image,
                pixels=pixels,
                record=record,
                history=f"noise simulated ({_terms(task)}), version {__version__}",
            )
        )
    warnings = [*(images[0].warnings if images[0].bin else ()), *loading.save(path, outputs)]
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
        i
        for i in replace(task.reading, hdu=None).images(path, resources.memory)
        if i.record == first
    ]
    matched = scoring.pairs(
        images[:1], written[:1], scoring.Scoring(task.reading), resources.memory
    )
    if task.dose.thin == 1:  # A plain copy, which has no photons left over to judge it.
        matched = [matched[0]._replace(thinned=[])]
    result |= scoring.measure(matched, None) | {"warnings": result["warnings"]}
    return result | scoring.view(matched[0], ("Input", "Simulated"), images[0], views)


def _holds_counts(family: Format) -> bool:
    return family.holds_counts


def _holds_any_counts(family: Format) -> bool:
    return family.holds_floats


def simulate_files(
    inputs: Sequence[str], to: Destination, task: Simulating, run: Run
) -> list[Result]:
    own = [*map(Path, filter(None, [to.output])), *run.reports]
    found, single = discovery.find(inputs, ("_noisy",), own), discovery.is_single_file(inputs)
    found = naming.without_outputs(found, to, "noisy", _holds_counts, _holds_any_counts)
    targets, spares = naming.assign(found.sources, to, single, "noisy", _holds_counts), []
    # Where the format was ours to choose, TIFF takes counts that turn out too large for it.
    if not to.format and not to.is_file(single):
        wider = naming.assign(found.sources, to, single, "noisy", _holds_any_counts)
        spares = [b for a, b in zip(targets, wider, strict=True) if a.path.suffix != b.path.suffix]
    checked = Guard(found, (), run.reports, task.reading).check([*targets, *spares], to)
    spare_of, views = {t.source: t for t in checked[len(targets) :]}, run.views(len(targets))
    jobs = [
        Job.writing(target, partial(_simulate, task, target, spare_of.get(target.source), views))
        for target in checked[: len(targets)]
    ]
    return batch.execute(jobs, run)
