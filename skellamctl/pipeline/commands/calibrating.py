"""The ``calibrate`` command's job: all inputs together give one calibration."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from skellamctl.api.calibrating import calibrate_detector
from skellamctl.api.scene import Scene
from skellamctl.api.views import noise_lines
from skellamctl.io import calibration_file
from skellamctl.model.detector import FIELDS, Known, per_channel
from skellamctl.model.errors import SkellamError
from skellamctl.model.view import View
from skellamctl.pipeline import loading
from skellamctl.pipeline.execution import batch
from skellamctl.pipeline.execution.job import Job, Resources, Result, Run, prefix_errors
from skellamctl.pipeline.loading import Reading
from skellamctl.pipeline.paths import discovery
from skellamctl.pipeline.paths.guard import Guard
from skellamctl.pipeline.paths.naming import Destination, Target


def _calibrate(
    paths: list[Path],
    dark: Path | None,
    output: Path | None,
    reading: Reading,
    resources: Resources,
) -> Result:
    def scene(path: Path, reading: Reading) -> Scene:
        # By windows where possible: only a sample is needed, from what may be many files.
        return loading.scene_of(reading.images(path, resources.memory, windows=True)[0])

    scenes, darks = [scene(paths[0], reading)], None
    for path in paths[1:]:
        with prefix_errors(f"with {path}"):
            scenes.append(scene(path, reading))
    if dark is not None:
        with prefix_errors(f"dark frame {dark}"):
            darks = scene(dark, Reading(hdu=reading.hdu))
    findings, methods = zip(*calibrate_detector(scenes, darks), strict=True)
    detectors = [finding.detector for finding in findings]
    gain, offset, read_noise = (per_channel(detectors, name) for name in FIELDS)
    known, method = Known(gain, offset, read_noise), methods[0] + "+darks" * (dark is not None)
    if output is not None:
        with prefix_errors(f"cannot write {output}"):
            calibration_file.write(output, known, method)
    return {
        "warnings": [*dict.fromkeys(text for finding in findings for text in finding.cautions)],
        "method": method,
        **{name: getattr(known, name) for name in FIELDS},
        "gain_source": detectors[0].source,
        "view": View(noise_lines=noise_lines(scenes[0], findings)),
    }


def calibrate_files(
    inputs: Sequence[str],
    output: Path | None,
    overwrite: bool,
    dark: Path | None,
    reading: Reading,
    run: Run,
) -> list[Result]:
    found = discovery.find(inputs, ("_denoised",), [*filter(None, [dark]), *run.reports])
    sources = found.sources
    missing = [Job.refused(source.path, source.problem) for source in sources if source.problem]
    paths = [source.path for source in sources]
    targets = [Target(sources[0], output, "calibration")] if output else []
    guard = Guard(found, [dark], run.reports, reading)
    for target in guard.check(targets, Destination(overwrite=overwrite)):
        if target.problem:
            raise SkellamError(target.problem)
    return batch.execute(
        missing or [Job(paths[0], partial(_calibrate, paths, dark, output, reading), output)], run
    )
