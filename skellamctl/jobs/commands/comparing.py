"""The ``compare`` command's jobs: methods by noise levels by trials, over clean images."""

import statistics
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, partial

import numpy as np

from skellamctl.data.detector import Detector
from skellamctl.data.layout import Layout, smoothing_view
from skellamctl.data.view import View
from skellamctl.execution.config import Config
from skellamctl.execution.estimation import Estimation
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.scoring import Scaled, score_images
from skellamctl.execution.simulation import Dose, Simulation
from skellamctl.io.request import Request
from skellamctl.jobs import loading
from skellamctl.jobs.commands.simulating import stream_of
from skellamctl.jobs.execution import batch
from skellamctl.jobs.execution.job import Job, Resources, Result, Run
from skellamctl.jobs.loading import Reading
from skellamctl.jobs.paths import discovery
from skellamctl.jobs.paths.discovery import Source
from skellamctl.jobs.paths.guard import Guard

_CROP = 160
_SPREAD = {"mean": statistics.fmean, "median": statistics.median, "min": min, "max": max}


@dataclass(frozen=True)
class Comparing:
    methods: Sequence[Config]
    doses: Sequence[Dose]
    trials: int
    seed: int
    reading: Reading


def _middle(data: Acquisition, scale: float) -> np.ndarray:
    layout = data.layout
    plane = smoothing_view(
        data.read_with_gaps(next(layout.regions(layout.others(layout.plane)))), layout.plane
    )
    side = _CROP ** (3 - plane.ndim)
    return plane[tuple(slice(max(n - side, 0) // 2, (n + side) // 2) for n in plane.shape)] / scale


def _denoised(noisy: Acquisition, options: Config, memory: int) -> tuple[Acquisition, Result]:
    started = time.perf_counter()
    estimation = Estimation.fit(noisy, replace(options, gain=1.0), memory)
    estimate, report = estimation.in_memory(estimation.store), estimation.report()
    facts = {key: report[key] for key in ("levels", "along")}
    return Acquisition(estimate, noisy.layout), facts | {"seconds": time.perf_counter() - started}


@cache
def _warm_up(options: Config, ndim: int, memory: int) -> None:
    """Load the method's code, so that its first trial is timed like the rest."""
    counts = np.random.default_rng(0).poisson(2.0, (16,) * ndim)
    _denoised(Acquisition(counts, Layout.of(counts.shape)), replace(options, along=None), memory)


def _compare(
    task: Comparing, source: Source, options: Config, dose: Dose, shown: bool, resources: Resources
) -> Result:
    clean = loading.acquisition_of(task.reading.images(source.path, resources.memory)[0])
    Request(resources.memory).check_fits_whole(clean.layout.shape, 8)
    _warm_up(options, len(clean.layout.plane), resources.memory)
    trials, result = [], Result()
    for trial in range(task.trials):  # Every method meets the same draws.
        seed = (*stream_of(task.seed, source.relative), trial)
        simulation = Simulation(clean.pixels, clean.layout, dose, Detector(), seed)
        noisy = Acquisition(simulation.draw(), clean.layout)
        estimate, facts = _denoised(noisy, options, resources.memory)
        scores = score_images(Scaled(clean), Scaled(estimate, simulation.scale), None)
        trials.append(asdict(scores) | {"seconds": facts.pop("seconds")})
        if shown and trial == 0:
            crops = {
                "clean": _middle(clean, 1),
                "noisy": _middle(noisy, simulation.scale),
                options.method: _middle(estimate, simulation.scale),
            }
            result["view"] = View(crops=crops)
    averages = {key: statistics.fmean(trial[key] for trial in trials) for key in trials[0]}
    return (
        result
        | facts
        | averages
        | {"scale": simulation.scale, "seed": task.seed, "trials": task.trials, "each": trials}
    )


def _summary(results: Sequence[Result]) -> list[Result]:
    """The paper's table: over all images and trials, for each method and level."""
    groups = defaultdict[tuple, list[Result]](list)
    for result in results:
        groups[result.get("method"), result.get("target_snr_db"), result.get("peak")] += result.pop(
            "each", []
        )
    rows = []
    for (method, snr_db, peak), trials in groups.items():
        if not trials:
            continue
        row = {"method": method, "target_snr_db": snr_db, "peak": peak, "runs": len(trials)}
        for key in ("snr_db", "ssim"):
            values = [trial[key] for trial in trials]
            row |= {f"{key}_{name}": measure(values) for name, measure in _SPREAD.items()}  # type: ignore[operator]
            row[f"{key}_std"] = (
                float(np.std(values, ddof=1))
                if len(values) > 1 and np.isfinite(values).all()
                else None
            )
        rows.append(row | {"seconds": statistics.fmean(trial["seconds"] for trial in trials)})
    return rows


def compare_files(
    inputs: Sequence[str], task: Comparing, run: Run
) -> tuple[list[Result], list[Result]]:
    """One result per file, level and method, and their summary."""
    found = discovery.find(inputs, ("_noisy", "_denoised"), run.reports)
    Guard(found, (), run.reports, task.reading).check()
    sources = found.sources
    jobs = [Job.refused(source.path, source.problem) for source in sources if source.problem]
    for number, source in enumerate(source for source in sources if not source.problem):
        shown = run.views(1) is not None and number < 3
        jobs += [
            Job(
                source.path,
                partial(_compare, task, source, options, dose, shown),
                settled={"method": options.method, "target_snr_db": dose.snr_db, "peak": dose.peak},
            )
            for dose in task.doses
            for options in task.methods
        ]
    results = batch.execute(jobs, run)
    return results, _summary(results)
