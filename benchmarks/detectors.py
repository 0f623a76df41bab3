"""Seeded pairs of a scene and a detector, denoised with no options and with the true model."""

from dataclasses import dataclass

import numpy as np

import skellamctl
from benchmarks.common import table
from benchmarks.detector_kinds import DETECTORS, SCENES, Frame, between
from skellamctl.execution.config import Config
from skellamctl.execution.estimation import Estimation
from skellamctl.execution.input.acquisition import Acquisition, Overlay
from skellamctl.execution.inspect.inspection import inspect
from skellamctl.model.layout import Layout
from skellamctl.noise.measuring.fitting import NoiseFit

NEAR_DB = 0.3


def draw(seed: int) -> tuple[str, Frame]:
    """Successive seeds go through every pairing."""
    rng, (turn, kind) = np.random.default_rng(seed), divmod(seed, len(DETECTORS))
    scene, detector = SCENES[(turn + kind) % len(SCENES)], DETECTORS[kind]
    clean, level = scene(rng), between(rng, 1, 100)
    frame = detector(rng, clean * level / np.quantile(clean, 0.6))
    return f"{scene.__name__}, {detector.__name__.replace('_', ' ')}, {level:.0f} photons", frame


@dataclass(frozen=True)
class Outcome:
    seed: int
    name: str
    gained: float  # dB over the input.
    lost: float  # dB against the true model.
    lost_by_noise: float  # The same, with each pixel's error in units of its noise.
    warnings: tuple[str, ...]


def told(frame: Frame, method: str) -> np.ndarray:
    """The result under the true model."""
    layout, config = Layout.of(frame.pixels.shape, frame.axes), Config(method)
    data = Acquisition(frame.pixels, layout, mask=Overlay.on(layout, frame.good, "mask"))
    estimation = Estimation.fit_to(*inspect(data, config, [NoiseFit(frame.model)]), config, 2**32)
    return estimation.in_memory(estimation.store)


def run(seed: int, method: str = "auto") -> Outcome:
    name, frame = draw(seed)

    data = ... if frame.good is None else frame.good
    variance = np.asarray(frame.model.variance(frame.mean))[data]

    def decibels(pixels: np.ndarray) -> np.ndarray:
        """Of the error; and of that in units of each pixel's noise, which stars do not rule."""
        squares = np.square(pixels[data] - frame.mean[data])
        return 10 * np.log10([squares.mean(), np.mean(squares / (variance + np.median(variance)))])

    done = skellamctl.denoise_with_report(frame.pixels, method=method, axes=frame.axes)
    blind = decibels(done.image)
    gained, lost = decibels(frame.pixels) - blind, blind - decibels(told(frame, method))
    return Outcome(seed, name, gained[0], *lost, tuple(done.report["warnings"]))


def no_options(seeds: range = range(90_000, 90_480), method: str = "auto") -> list[Outcome]:
    outcomes = [run(seed, method) for seed in seeds]
    worse = [outcome for outcome in outcomes if outcome.gained < 0]
    near = np.mean([(o.lost <= NEAR_DB, o.lost_by_noise <= NEAR_DB) for o in outcomes], 0)
    table(
        "Scenes and detectors, with no options",
        ["pairs", "worse than the input", f"within {NEAR_DB} dB", "and in units of the noise"],
        [[len(outcomes), len(worse), *(f"{share:.1%}" for share in near)]],
    )
    table(
        "The five furthest from the true model",
        ["seed", "pair", "dB lost", "dB over the input", "warning"],
        (
            [o.seed, o.name, o.lost, o.gained, "; ".join(w.partition(":")[0] for w in o.warnings)]
            for o in sorted(outcomes, key=lambda outcome: -outcome.lost)[:5]
        ),
    )
    return outcomes
