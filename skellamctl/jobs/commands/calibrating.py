"""The ``calibrate`` command's job: all inputs together give one calibration."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from skellamctl.execution.describe.views import noise_lines
from skellamctl.execution.input.acquisition import Acquisition, Overlay
from skellamctl.execution.inspect.calibration import calibrate_detector
from skellamctl.execution.inspect.inspection import marked
from skellamctl.io import calibration_file
from skellamctl.io.request import split_hdu
from skellamctl.jobs import loading
from skellamctl.jobs.execution import batch
from skellamctl.jobs.execution.job import Job, Resources, Result, Run, prefix_errors
from skellamctl.jobs.loading import Reading
from skellamctl.jobs.paths import discovery
from skellamctl.jobs.paths.guard import Guard
from skellamctl.jobs.paths.naming import Destination, Target
from skellamctl.model.detector import FIELDS
from skellamctl.model.errors import SkellamError
from skellamctl.model.view import View


def _calibrate(
    paths: list[Path],
    dark: Path | None,
    output: Path | None,
    reading: Reading,
    resources: Resources,
) -> Result:
    def acquisition(path: Path, reading: Reading, lit: bool = True) -> Acquisition:
        # By windows where possible: only a sample is needed, from what may be many files.
        image = reading.images(path, resources.memory, windows=True)[0]
        data = loading.acquisition_of(image)
        flagged = Overlay.on(data.layout, image.flagged, "file's own mask")
        return marked(replace(data, flagged=flagged), image.cfa) if lit else data

    acquisitions, darks = [acquisition(paths[0], reading)], None
    for path in paths[1:]:
        with prefix_errors(f"with {path}"):
            acquisitions.append(acquisition(path, reading))
    if dark is not None:
        with prefix_errors(f"dark frame {dark}"):
            darks = acquisition(dark, Reading(hdu=reading.hdu, dataset=reading.dataset), lit=False)
    found = calibrate_detector(acquisitions, darks)
    if output is not None:
        with prefix_errors(f"cannot write {output}"):
            calibration_file.write(output, found.values, found.method)
    return {
        "warnings": found.warnings,
        "method": found.method,
        **{name: getattr(found.values, name) for name in FIELDS},
        "gain_source": found.values.source,
        "view": View(noise_lines=noise_lines(found.fits)),
    }


def calibrate_files(
    inputs: Sequence[str],
    output: Path | None,
    overwrite: bool,
    dark: Path | None,
    reading: Reading,
    run: Run,
) -> list[Result]:
    helper = dark and split_hdu(dark)[0]
    found = discovery.find(inputs, ("_denoised",), [*filter(None, [helper]), *run.reports])
    sources = found.sources
    missing = [Job.refused(source.path, source.problem) for source in sources if source.problem]
    paths = [source.path for source in sources]
    targets = [Target(sources[0], output, "calibration")] if output else []
    guard = Guard(found, [helper], run.reports, reading)
    for target in guard.check(targets, Destination(overwrite=overwrite)):
        if target.problem:
            raise SkellamError(target.problem)
    return batch.execute(
        missing or [Job(paths[0], partial(_calibrate, paths, dark, output, reading), output)], run
    )
