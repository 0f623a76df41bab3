"""The ``measure`` command's jobs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

from skellamctl.execution.config import Config
from skellamctl.execution.measuring import Spectrum, measure_regions
from skellamctl.io import regions as region_files
from skellamctl.io import world
from skellamctl.io.request import split_hdu
from skellamctl.jobs import joining, loading
from skellamctl.jobs.commands import acquiring
from skellamctl.jobs.execution import batch
from skellamctl.jobs.execution.job import Job, Resources, Result, Run, prefix_errors
from skellamctl.jobs.loading import Reading
from skellamctl.jobs.paths import discovery
from skellamctl.jobs.paths.guard import Guard
from skellamctl.jobs.stacking import find_series
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image
from skellamctl.model.series import Series


@dataclass(frozen=True)
class Measuring:
    regions: Path
    config: Config
    reading: Reading
    stack: str | None = None


def _spectrum(image: Image, reading: Reading) -> Spectrum | None:
    """An event list's band was taken as it was binned; a cube's is taken here."""
    if loading.layout_of(image).spectral_axis is None:
        reading.check_used(image)
        return None
    replace(reading, energy=None).check_used(image)
    return Spectrum(*world.channel_centres(image), reading.energy if image.bin is None else None)


def _measure_image(
    task: Measuring, image: Image, place: tuple[int, int], views: str | None, resources: Resources
) -> Result:
    if image.record and image.record.kind != "noisy":
        raise SkellamError("it is no longer raw, so its noise is unknown; measure the raw file")
    spectrum, memory = _spectrum(image, task.reading), resources.memory
    data, config = acquiring.acquire(image, place, task.config, memory)
    with prefix_errors(f"regions {task.regions}"):
        wcs = cache(partial(world.sky_wcs, image))
        regions = region_files.read(task.regions, data.layout, wcs, memory)
    result = measure_regions(
        data, regions, config, memory, spectrum, lambda done: resources.advanced(done / place[1])
    )
    result["warnings"] = [*image.warnings, *result["warnings"]]
    if views:
        from skellamctl.execution.describe.regions import regions_view

        result["view"] = acquiring.placed(regions_view(data, regions, views == "brief"), image)
    return result | ({} if image.bin is None else {"bin": image.bin})


def _measure_file(task: Measuring, path: Path, views: str | None, resources: Resources) -> Result:
    return _measure(task, task.reading.images(path, resources.memory), views, resources)


def _measure_series(
    task: Measuring, series: Series, views: str | None, resources: Resources
) -> Result:
    """Files that are one image have one result, whose planes are in their order."""
    read = partial(task.reading.images, memory=resources.memory)
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        joined, problems = joining.join(series, read, resources.memory, Path(folder))
        for path, problem in problems.items():  # The planes after it would be misnumbered.
            raise SkellamError(f"{path} is part of its stack: {problem}")
        result = _measure(task, [each.image for each in joined], views, resources)
    return result | {"files": len(series.files)}


def _measure(
    task: Measuring, images: Sequence[Image], views: str | None, resources: Resources
) -> Result:
    each = [
        _measure_image(task, image, (number, len(images)), None if number else views, resources)
        for number, image in enumerate(images)
    ]
    if len(each) == 1:
        return each[0]
    named = zip((image.name or str(n) for n, image in enumerate(images)), each, strict=True)
    return each[0] | {
        "regions": [{"image": name, **row} for name, r in named for row in r["regions"]],
        "warnings": [*dict.fromkeys(text for result in each for text in result["warnings"])],
    }


def measure_files(inputs: Sequence[str], task: Measuring, run: Run) -> list[Result]:
    task = replace(task, config=acquiring.calibrated(task.config))
    helpers = [split_hdu(task.regions)[0], *acquiring.files_of(task.config)]
    found = discovery.find(inputs, acquiring.DERIVED, [*run.reports, *helpers])
    Guard(found, helpers, run.reports, task.reading).check()
    series = {each.files[0]: each for each in find_series(found.sources, task.stack, task.reading)}
    later = {path for each in series.values() for path in each.files[1:]}
    sources = [source for source in found.sources if source.path not in later]
    jobs, views = [], run.views(len(sources))
    for source in sources:
        if source.problem:
            jobs.append(Job.refused(source.path, source.problem))
        elif source.path in series:
            jobs.append(
                Job(source.path, partial(_measure_series, task, series[source.path], views))
            )
        else:
            jobs.append(Job(source.path, partial(_measure_file, task, source.path, views)))
    return batch.execute(jobs, run)
