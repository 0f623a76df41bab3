"""The ``score`` command's jobs."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from skellamctl.execution.describe.views import middle, planes
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.scoring import Scaled, check_shapes, range_of, score_images
from skellamctl.execution.thinning import Thinning, held_out_scores, steps_from
from skellamctl.io.request import split_hdu
from skellamctl.jobs import loading
from skellamctl.jobs.commands import acquiring
from skellamctl.jobs.execution import batch
from skellamctl.jobs.execution.job import Job, Resources, Result, Run, prefix_errors
from skellamctl.jobs.loading import Reading
from skellamctl.jobs.paths import discovery
from skellamctl.jobs.paths.guard import Guard
from skellamctl.model.crop import Crop, Cropped
from skellamctl.model.detector import DetectorOptions
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image

_MOST_BESIDE = 16  # Estimates that a page shows side by side.


@dataclass(frozen=True)
class Scoring:
    reading: Reading
    scale: float | None = None
    data_range: float | None = None
    mask: Path | None = None
    min_snr: float | None = None
    min_ssim: float | None = None


class Pair(NamedTuple):
    reference: Scaled
    estimate: Scaled
    thinned: list[Thinning]  # If the estimate came from some of the reference's own photons.


def _in_grey_levels(image: Image, data: Acquisition, scale: float | None) -> Scaled:
    """A simulated image's record leads back to the clean one's units."""
    record = image.record
    if record is None or record.scale is None:
        return Scaled(data, scale or 1.0)
    return Scaled(data, scale or record.scale, DetectorOptions(record.gain, record.offset))


def _cut_like(truth: Image, image: Image) -> Image:
    """A crop is scored against that part of a whole reference."""
    if not (image.record and image.record.crop) or truth.pixels.shape == image.pixels.shape:
        return truth
    region = Crop.of(image.record.crop).window(loading.layout_of(truth))
    return replace(truth, pixels=Cropped(truth.pixels, region))


def references_for(path: Path, images: list[Image], reading: Reading, memory: int) -> list[Image]:
    """The clean image that goes with each of `images`."""
    with prefix_errors(f"reference {path}"):
        truths = reading.images(path, memory)
        truths = [loading.counterpart(truths, n, len(images)) for n in range(len(images))]
        truths = [*map(_cut_like, truths, images)]
    for truth, image in zip(truths, images, strict=True):
        if truth.pixels.shape != image.pixels.shape:
            check_shapes(loading.layout_of(truth), loading.layout_of(image))
    return truths


def pairs(truths: list[Image], estimates: list[Image], options: Scoring, memory: int) -> list[Pair]:
    matched = []
    for number, (truth, estimate) in enumerate(zip(truths, estimates, strict=True)):
        layout = loading.layout_of(truth)
        mask = loading.overlay(options.mask, "mask", layout, (number, len(truths)), memory)
        same = estimate.pixels.shape == layout.shape  # Some formats forget the axes.
        other = Acquisition(estimate.pixels, layout) if same else loading.acquisition_of(estimate)
        matched.append(
            Pair(
                _in_grey_levels(truth, Acquisition(truth.pixels, layout, mask), None),
                _in_grey_levels(estimate, other, options.scale),
                steps_from(truth.pixels, estimate.record.thinned if estimate.record else None),
            )
        )
    return matched


def _scores(pair: Pair, data_range: float | None) -> Result:
    if not pair.thinned:
        return asdict(score_images(pair.reference, pair.estimate, data_range)) | {"warnings": []}
    return held_out_scores(*pair, range_of(pair.reference, data_range))


def measure(matched: list[Pair], data_range: float | None) -> Result:
    """For a file of several images, the mean of their scores. It has `warnings` of its own."""
    scores = [_scores(pair, data_range) for pair in matched]
    warnings = [*dict.fromkeys(text for each in scores for text in each.pop("warnings"))]
    shared = (key for key in scores[0] if all(key in each for each in scores))
    means = {key: sum(each[key] for each in scores) / len(scores) for key in shared}
    return means | {"warnings": warnings}


def view(pair: Pair, names: tuple[str, str], image: Image, views: str | None) -> Result:
    if views is None:
        return {}
    shown = planes(pair[0].data.layout, pair[0].grey, pair[1].grey, views == "brief")
    return {"view": acquiring.placed(replace(shown, names=names), image)}


def _score(
    reference: Path,
    path: Path,
    options: Scoring,
    views: str | None,
    beside: bool,
    resources: Resources,
) -> Result:
    images = options.reading.images(path, resources.memory)
    truths = references_for(reference, images, options.reading, resources.memory)
    matched = pairs(truths, images, options, resources.memory)
    result: Result = {
        "reference": str(reference),
        **measure(matched, options.data_range),
        "scale": matched[0][1].scale,
    }
    for key, name, least in (
        ("snr_db", "snr", options.min_snr),
        ("ssim", "ssim", options.min_ssim),
    ):
        if least is not None and (math.isnan(result[key]) or result[key] < least):
            error = f"{path}: {name.upper()} {result[key]:.4g} is below --min-{name} {least:g}"
            result |= {"status": "failed", "error": error}
    if (record := images[0].record) and record.method:
        result["method"] = record.method
    result |= view(matched[0], ("Reference", "Estimate"), images[0], views)
    if views and beside:
        crops = (middle(side.data.layout, side.grey) for side in matched[0][:2])
        named = dict(zip(("reference", str(path)), crops, strict=True))
        result["view"] = replace(result["view"], crops=named)
    return result


def score_files(reference: Path, inputs: Sequence[str], options: Scoring, run: Run) -> list[Result]:
    references = discovery.References(reference)
    found = discovery.find(inputs, ("_uncertainty", "_significance"), run.reports)
    mask = options.mask and split_hdu(options.mask)[0]
    Guard(found, [*references.files, mask], run.reports, options.reading).check()
    sources = found.sources
    jobs = []
    for source in sources:
        try:
            if source.problem:
                raise SkellamError(source.problem)
            work = partial(
                _score,
                references.of(source),
                source.path,
                options,
                run.views(len(sources)),
                1 < len(sources) <= _MOST_BESIDE,
            )
            jobs.append(Job(source.path, work))
        except SkellamError as error:
            jobs.append(Job.refused(source.path, error))
    return batch.execute(jobs, run)
