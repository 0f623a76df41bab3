"""What each stage of `auto` earns on random planes, by switching it off."""

import time
from collections.abc import Iterator
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
from scipy import ndimage

from benchmarks import random_scenes
from benchmarks.common import snr, table
from skellamctl.methods import auto
from skellamctl.methods.interface import Patch, Settings
from skellamctl.methods.plane import estimator, glare
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import thread_limit
from skellamctl.runtime.workspace import Workspace
from skellamctl.statistics.check import Check

_SEEDS = 6  # For each kind of scene.
_WITHOUT = {
    "none": nullcontext,
    "block matching": lambda: patch.object(auto, "_matched", lambda trial, _: trial),
    "the bounds beside sources": lambda: patch.object(glare, "bounded", lambda _, rate: rate),
    "the check": lambda: patch.object(Check, "restored", lambda _, seen, rate, found: rate),
    "flux": lambda: patch.object(estimator, "keep_flux", lambda _, rate, levels: rate),
}


def _denoised(counts: np.ndarray) -> np.ndarray:
    seen = Observation(counts.astype(np.float32))
    fitted = auto.fit("auto", [Patch(seen)], Settings(counts.shape, whole=seen))
    return fitted.apply(seen, Workspace()).rate


def _cases() -> Iterator[tuple[np.ndarray, list[np.ndarray], np.ndarray, np.ndarray]]:
    """The scene, its faint features, and the counts of each."""
    for number, kind in enumerate(random_scenes.KINDS):
        for seed, photons in enumerate(np.geomspace(0.2, 200, _SEEDS)):
            rng = np.random.default_rng([number, seed])
            light = kind(rng)
            light *= (
                photons / np.median(light)
                if kind is random_scenes.cluster
                else photons / light.mean()
            )
            features = random_scenes.faint_features(rng, light)
            yield light, features, rng.poisson(light), rng.poisson(sum(features))


def _figures(
    light: np.ndarray, features: list[np.ndarray], counts: np.ndarray, extra: np.ndarray
) -> list[float]:
    started = time.process_time()
    plain = _denoised(counts)
    spent = time.process_time() - started
    change = _denoised(counts + extra) - plain
    kept = [(own * change).sum() / (own * extra).sum() for own in features]
    # Where the truth is even, so that no blur of a real edge counts as a moat.
    even = ndimage.minimum_filter(light, 3) > 0.7 * light
    lowest = (plain / light)[even].min() if even.any() else 1
    return [
        snr(light, plain),
        np.mean(kept[1:]),
        kept[0],
        lowest,
        abs(plain.sum() / counts.sum() - 1),
        spent / light.size,
    ]


def stage_by_stage() -> None:
    cases = list(_cases())

    def rows() -> Iterator[list[object]]:
        whole = None
        for name, switch in _WITHOUT.items():
            with switch(), thread_limit(1):
                found = np.array([_figures(*case) for case in cases]).T
            whole = found[0] if whole is None else whole
            lost = whole - found[0]
            yield [
                name,
                lost.mean(),
                lost.max(),
                found[1].mean(),
                found[2].mean(),
                np.quantile(found[3], 0.1),
                100 * found[4].max(),
                1e6 * found[5].mean(),
            ]

    _denoised(cases[0][2])
    heads = [
        "stage left out",
        "dB lost, mean",
        "dB lost, most",
        "spots kept",
        "trails kept",
        "darkest pixel over its truth",
        "worst flux error, %",
        "µs a pixel",
    ]
    table(f"auto on {len(cases)} random planes", heads, rows())
