"""The ``compare`` command's jobs: methods on simulated noise, or on held-out photons."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from statistics import fmean

import numpy as np

from skellamctl.execution.config import Config
from skellamctl.execution.describe.views import middle
from skellamctl.execution.estimation import Estimation
from skellamctl.execution.held_out import Halves, Loss
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.scoring import Scaled, score_images
from skellamctl.execution.simulation import Dose, Simulation
from skellamctl.io.request import Request
from skellamctl.jobs import loading
from skellamctl.jobs.commands import acquiring, ranking
from skellamctl.jobs.commands.own_method import OwnMethod
from skellamctl.jobs.commands.simulating import stream_of
from skellamctl.jobs.execution import batch
from skellamctl.jobs.execution.job import Job, Resources, Result, Run
from skellamctl.jobs.loading import Reading
from skellamctl.jobs.paths import discovery
from skellamctl.jobs.paths.discovery import Source
from skellamctl.jobs.paths.guard import Guard
from skellamctl.model.errors import SkellamError
from skellamctl.model.layout import Layout
from skellamctl.model.view import View
from skellamctl.noise.model import NoiseModel

Method = Config | OwnMethod
_SHOWN_FILES = 3
_HALVES_BYTES = 48  # Per pixel.


@dataclass(frozen=True)
class Comparing:
    methods: Sequence[Method]
    doses: Sequence[Dose]  # With none, the inputs are noisy, and photons are held out.
    trials: int
    seed: int
    reading: Reading
    detector: Config  # What is stated of noisy inputs.


def _denoised(noisy: Acquisition, method: Method, memory: int) -> tuple[np.ndarray, Result]:
    if isinstance(method, OwnMethod):
        return method(np.asarray(noisy.pixels)), {}
    estimation = Estimation.fit(noisy, replace(method, gain=1.0), memory)
    return estimation.in_memory(estimation.store), estimation.report()


@cache
def _warm_up(method: Method, ndim: int, memory: int) -> None:
    """Load the method's code, so that its first trial is timed like the rest."""
    if isinstance(method, Config):
        counts = np.random.default_rng(0).poisson(2.0, (16,) * ndim)
        _denoised(Acquisition(counts, Layout.of(counts.shape)), method, memory)


def _settings(task: Comparing, report: Result) -> Result:
    chosen = {key: report.get(key) for key in ("levels", "along")}
    return chosen | {"seed": task.seed, "trials": task.trials}


def _on_clean(
    task: Comparing, source: Source, method: Method, dose: Dose, shown: bool, resources: Resources
) -> Result:
    clean = loading.acquisition_of(task.reading.images(source.path, resources.memory)[0])
    layout, trials, result = clean.layout, [], Result()
    Request(resources.memory).check_fits_whole(layout.shape, 8)
    _warm_up(method, len(layout.plane), resources.memory)
    for trial in range(task.trials):  # Every method meets the same draws.
        seed = (*stream_of(task.seed, source.relative), trial)
        simulation = Simulation(clean.pixels, layout, dose, NoiseModel(), seed)
        noisy, started = Acquisition(simulation.draw(), layout), time.perf_counter()
        pixels, report = _denoised(noisy, method, resources.memory)
        seconds, estimate = time.perf_counter() - started, Acquisition(pixels, layout)
        scores = score_images(Scaled(clean), Scaled(estimate, simulation.scale), None)
        trials.append(asdict(scores) | {"seconds": seconds})
        if shown and trial == 0:
            own = {"noisy": noisy, method.method: estimate}
            crops = {n: middle(layout, a.read_with_gaps) / simulation.scale for n, a in own.items()}
            result["view"] = View(crops={"clean": middle(layout, clean.read_with_gaps), **crops})
    averages = {key: fmean(trial[key] for trial in trials) for key in trials[0]}
    return result | _settings(task, report) | averages | {"scale": simulation.scale, "each": trials}


def _on_halves(
    task: Comparing, source: Source, method: Method, shown: bool, resources: Resources
) -> Result:
    memory = resources.memory
    images = task.reading.images(source.path, memory)
    image, layout = images[0], loading.layout_of(images[0])
    if image.record and image.record.kind != "noisy":
        raise SkellamError("it is no longer raw, so it has no photons to split; give the raw file")
    task.reading.check_used(image)
    Request(memory).check_fits_whole(layout.shape, _HALVES_BYTES)
    _warm_up(method, len(layout.plane), memory)
    data, stated = acquiring.acquire(image, (0, len(images)), task.detector, memory)
    halves, report, seconds, crops = Halves(data, stated, memory), Result(), [], Result()

    def estimate(half: np.ndarray) -> np.ndarray:
        started = time.perf_counter()
        if isinstance(method, OwnMethod):
            photons = method(half)
        else:
            photons, facts = halves.denoised(replace(method, cfa=stated.cfa), half)
            report.update(facts)
        seconds.append(time.perf_counter() - started)
        if shown and not crops:
            for name, values in (("noisy", half), (method.method, photons)):
                crops[name] = middle(layout, values.__getitem__)
        return photons

    stream = stream_of(task.seed, source.relative)
    losses = [halves.loss(estimate, (*stream, trial)) for trial in range(task.trials)]
    loss: Loss = replace(losses[0], cells=np.mean([each.cells for each in losses], axis=0))
    result = halves.facts | _settings(task, report) | (figures := loss.figures())
    result["warnings"] = [*image.warnings, *halves.facts["warnings"], *figures["warnings"]]
    result |= {"seconds": fmean(seconds), "each": loss}
    return result | ({"view": View(crops=crops)} if shown else {})


def _jobs_for(task: Comparing, source: Source, shown: bool) -> list[Job]:
    if not task.doses:
        return [
            Job(
                source.path, partial(_on_halves, task, source, m, shown), None, {"method": m.method}
            )
            for m in task.methods
        ]
    return [
        Job(
            source.path,
            partial(_on_clean, task, source, method, dose, shown),
            settled={"method": method.method, "target_snr_db": dose.snr_db, "peak": dose.peak},
        )
        for dose in task.doses
        for method in task.methods
    ]


def compare_files(
    inputs: Sequence[str], task: Comparing, run: Run
) -> tuple[list[Result], list[Result]]:
    """One result per file, level and method, and their summary."""
    task = replace(task, detector=acquiring.calibrated(task.detector))
    own = [method for method in task.methods if isinstance(method, OwnMethod)]
    helpers = [*acquiring.files_of(task.detector), *(method.path for method in own)]
    derived = ("_noisy", "_denoised") if task.doses else acquiring.DERIVED
    found = discovery.find(inputs, derived, [*run.reports, *helpers])
    Guard(found, helpers, run.reports, task.reading).check()
    for method in own:  # A mistake there should cost no work.
        method.load()
    sources = found.sources
    jobs = [Job.refused(source.path, source.problem) for source in sources if source.problem]
    for number, source in enumerate(source for source in sources if not source.problem):
        jobs += _jobs_for(task, source, run.views(1) is not None and number < _SHOWN_FILES)
    results = batch.execute(jobs, run)
    return results, (ranking.on_clean if task.doses else ranking.on_halves)(results)
