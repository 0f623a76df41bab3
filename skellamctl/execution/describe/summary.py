"""What a report says of a denoising run."""

import math
from collections.abc import Sequence
from typing import Any

from skellamctl.core.metrics import decibels
from skellamctl.execution.describe.error import RISK_METHOD, ErrorEstimate
from skellamctl.execution.describe.totals import Totals
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.noise.measuring.fitting import NoiseFit
from skellamctl.noise.model import per_channel


def of_noise(data: Acquisition, noise: Sequence[NoiseFit]) -> dict[str, Any]:
    """The calibration, and each kind of warning once, however many channels raise it."""
    kinds: dict[str, str] = {}
    for fit in noise:
        for text in fit.warnings:
            kinds.setdefault("".join(filter(str.isalpha, text.partition(":")[0])), text)
    detectors = [fit.model for fit in noise]
    sources = {detector.source for detector in detectors}
    return {
        "warnings": [*data.flaws.notes, *kinds.values()],
        "gain": per_channel(detectors, "gain"),
        "gain_source": sources.pop() if len(sources) == 1 else "fit",
        "offset": per_channel(detectors, "offset") if data.dark is None else data.dark_level,
        "read_noise": per_channel(detectors, "read_noise"),
    }


def summarise(
    data: Acquisition, plan: Plan, totals: Totals | None, error: ErrorEstimate | None
) -> dict[str, Any]:
    fits = list(plan.fits.values())
    summary: dict[str, Any] = {
        "method": plan.method.name,
        "levels": max((fit.levels for fit in fits if fit.levels), default=None),
        "along": data.layout.names(plan.along),
        **of_noise(data, plan.noise_fits),
    }
    if data.mask is not None and totals and totals.missing > math.prod(data.layout.shape) / 2:
        summary["warnings"].append(
            "the mask leaves out most pixels; it must be non-zero where pixels are good"
        )
    if plan.strength != 1:
        summary["strength"] = plan.strength
    if totals is not None:
        summary["flux_ratio"] = totals.estimated / totals.observed if totals.observed else math.nan
    labels = dict.fromkeys(label for fit in fits for label in fit.weights)
    if labels:
        summary["weights"] = {
            label: round(sum(fit.weights.get(label, 0) for fit in fits) / len(fits), 3)
            for label in labels
        }
    for fit in reversed(fits):  # Of several channels, the first speaks for all.
        summary |= fit.facts
    if error is not None:
        # An error of zero means that the noise model does not hold, not that all is exact.
        holds = error.error and all(fit.holds for fit in plan.noise_fits)
        summary["estimated_snr_db"] = decibels(error.signal, error.error if holds else math.nan)
        summary["estimated_input_snr_db"] = decibels(error.signal, error.noise)
        summary["risk_method"] = RISK_METHOD
    return summary
