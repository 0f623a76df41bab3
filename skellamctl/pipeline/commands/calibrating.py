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
from skellamctl.pipeline.execution.job import Job, Means, Result, Run, concerning
from skellamctl.pipeline.loading import Reading
from skellamctl.pipeline.paths import discovery, naming


def _calibrate(
    paths: list[Path], dark: Path | None, output: Path | None, reading: Reading, means: Means
) -> Result:
    def scene(path: Path, reading: Reading) -> Scene:
        # By windows where possible: only a sample is needed, from what may be many files.
        return loading.scene_of(reading.images(path, means.memory, windows=True)[0])

    scenes, darks = [scene(paths[0], reading)], None
    for path in paths[1:]:
        with concerning(f"with {path}"):
            scenes.append(scene(path, reading))
    if dark is not None:
        with concerning(f"dark frame {dark}"):
            darks = scene(dark, Reading(hdu=reading.hdu))
    findings, methods = zip(*calibrate_detector(scenes, darks), strict=True)
    detectors = [finding.detector for finding in findings]
    gain, offset, read_noise = (per_channel(detectors, name) for name in FIELDS)
    known, method = Known(gain, offset, read_noise), methods[0] + "+darks" * (dark is not None)
    if output is not None:
        with concerning(f"cannot write {output}"):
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
    sources = discovery.find(inputs, ("_denoised",), [*filter(None, [dark]), *run.reports])
    missing = [Job.refused(source.path, source.problem) for source in sources if source.problem]
    paths = [source.path for source in sources]
    run.protect([*paths, dark, output])
    if output is not None and output.exists():
        if naming.file_identity(output) in map(naming.file_identity, filter(None, [*paths, dark])):
            raise SkellamError(f"{output}: the output is an input; choose another with -o")
        if not overwrite:
            raise SkellamError(f"{output}: it exists; add --overwrite")
    return batch.execute(
        missing or [Job(paths[0], partial(_calibrate, paths, dark, output, reading), output)], run
    )
