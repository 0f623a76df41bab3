"""Readings of the noise's variance: by the network in an image, or between repeated frames."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from importlib import resources
from typing import Any, NamedTuple, Self

import numpy as np

from skellamctl.core.correlation import WHITE, Correlation
from skellamctl.core.ramp import ramp
from skellamctl.noise.measuring.statistics import CELL, describe
from skellamctl.runtime import devices
from skellamctl.runtime.threads import parallel_map

_LEAST_PRESENT = 0.25  # Of a cell's pixels, as in training.
_GUESSED = 0.4  # A guess's error, as a share of how far it reaches.
_LOG_RATIOS, _VAGUEST = (-9.0, 9.0), 0.5  # Bounds on the logarithms that the network gives.
_BATCH_PIXELS = 2**15
_GROUPS, _LEAST_GROUP = 24, 200  # Of the pixels of repeated frames, by brightness.
_loading = threading.Lock()


class Patch(NamedTuple):
    """A part of a plane or of a signal, with NaN where there is no data."""

    values: np.ndarray
    plane: int = 0  # Its plane's number.
    box: tuple[float, float, float, float] = (0, 1, 0, 1)  # Top, bottom, left, right, from 0 to 1.
    change: np.ndarray | None = None  # If `values` is two frames' mean: their difference / √2.


@dataclass(frozen=True)
class Readings:
    """One entry for each cell: ``exp(log_variance) = variance + floor``, in pixel units."""

    mean: np.ndarray
    log_variance: np.ndarray
    floor: np.ndarray
    error: np.ndarray  # The scale of the error in `log_variance` that is the cell's own,
    shared: np.ndarray  # and of that which it shares with its patch.
    patch: np.ndarray
    plane: np.ndarray
    y: np.ndarray  # From 0 to 1 across the plane.
    x: np.ndarray
    third: np.ndarray  # The third central moment; NaN where it says nothing of the noise.

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return type(self)(*(values[chosen] for values in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        starts = np.cumsum([0, *(part.patch.max(initial=-1) + 1 for part in parts)])
        parts = [replace(p, patch=p.patch + n) for p, n in zip(parts, starts, strict=False)]
        return cls(*(np.concatenate([vars(p)[f.name] for p in parts]) for f in fields(cls)))

    def weights(self, residual: np.ndarray | float = 0.0) -> np.ndarray:
        """Inverse variances under Student's law with 4 degrees of freedom, which outliers lower.

        However many cells a patch has, they are together no surer than their shared error allows.
        """
        own = 5 / (4 * np.square(self.error) + np.square(residual) + 4 * np.square(self.shared))
        return own / (1 + np.bincount(self.patch, own)[self.patch] * np.square(self.shared))

    @property
    def common_error(self) -> float:
        """The error that all share: patches of one scene mislead alike."""
        return float(np.average(self.shared, weights=self.weights()))


class Guess(NamedTuple):
    """A value, and its error."""

    value: float
    error: float


_ANY = Guess(0, np.inf)


@dataclass(frozen=True)
class Evidence:
    """What the network makes of some patches."""

    white: Readings  # Supposing that the noise is white,
    correlated: Readings  # and that it is not.
    odds: float = -np.inf  # The logarithm of those on the second.
    correlation: Correlation = WHITE  # On the second.
    tail: float = 0.0
    gain: Guess = _ANY  # Its logarithm, by the noise's skew too: that shows in a flat field.
    read_variance: float = 0.0

    def readings(self, correlated: float) -> Readings:
        """Between the two suppositions, from 0 to 1."""
        mixed = {
            name: (1 - correlated) * vars(self.white)[name]
            + correlated * vars(self.correlated)[name]
            for name in ("log_variance", "error", "shared")
        }
        # Not knowing which holds is an error of its own.
        apart = self.correlated.log_variance - self.white.log_variance
        mixed["shared"] = np.hypot(mixed["shared"], (correlated * (1 - correlated)) ** 0.5 * apart)
        return replace(self.white, **mixed)

    def with_more(self, other: "Evidence") -> "Evidence":
        white = Readings.joined([self.white, other.white])
        return replace(
            self, white=white, correlated=Readings.joined([self.correlated, other.correlated])
        )


@cache
def _session() -> Any:
    return devices.load((resources.files(__package__) / "gauge.onnx").read_bytes(), devices.CPU)


def _in_cells(values: np.ndarray) -> np.ndarray:
    """Cut to whole cells. A signal, or an image too thin for cells, is folded into a strip."""
    if values.ndim < 2 or min(values.shape) < CELL:
        line = (values if values.shape[-1] >= values.shape[0] else values.T).ravel()
        values = line[: len(line) // CELL * CELL].reshape(-1, CELL)
    return values[: len(values) // CELL * CELL, : values.shape[1] // CELL * CELL]


def _guesswork(log_ratios: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Where a cell's detail is far more scene than usual, as at a star, its reading is a guess."""
    own = log_ratios[usable]
    return _GUESSED * np.maximum(np.median(own) - own - 0.5, 0) if len(own) else own


def _run(patches: Sequence[Patch], step: float) -> tuple[Readings, Readings, np.ndarray]:
    """For patches of one shape: both readings, and a row of verdicts on each patch."""
    values = np.array([_in_cells(patch.values) for patch in patches], float)
    changes = [_in_cells(patch.change) for patch in patches if patch.change is not None]
    seen = describe(values, step, np.array(changes, float) if changes else None)
    with _loading:
        session = _session()
    cells, shared, odds, spectrum, line = session.run(
        None, {"pixels": seen.pixels, "cells": seen.cells, "patch": seen.patch}
    )
    # A picture with no noise at all is unlike any in training, and may get any answer.
    cells, shared = cells.clip(*_LOG_RATIOS), np.minimum(shared, _VAGUEST)
    usable = (seen.present > _LEAST_PRESENT) & (seen.typical > 0)
    number, row, column = np.nonzero(usable)
    top, bottom, left, right = np.array([patch.box for patch in patches])[number].T
    white, correlated = (
        Readings(
            seen.mean[usable],
            cells[:, n, 0][usable] + np.log(seen.power[usable]),
            seen.floor.ravel()[number],
            np.exp(cells[:, n, 1][usable], dtype=float),
            np.hypot(np.exp(shared[number, n], dtype=float), _guesswork(cells[:, n, 0], usable)),
            number,
            np.array([patch.plane for patch in patches])[number],
            top + (bottom - top) * (row + 0.5) / usable.shape[1],
            left + (right - left) * (column + 0.5) / usable.shape[2],
            seen.third[usable] * (np.nan if changes or n else 1),
        )
        for n in (0, 1)
    )
    unit = np.log(np.where(seen.typical > 0, seen.typical, 1).ravel())
    errors = np.log1p(np.exp(line[:, 1] + 2)) - 3
    read = np.maximum(np.exp(line[:, 0, 1]) - 0.03, 0) * np.exp(unit)
    verdicts = [
        usable.sum((1, 2)),
        *shared.T,
        *odds.T,
        line[:, 0, 0] + unit / 2,
        read,
        line[:, 0, 2],
    ]
    return white, correlated, np.column_stack([*verdicts, errors, spectrum])


def read(patches: Sequence[Patch], step: float) -> Evidence | None:
    """None if the patches are too small, or constant. `step` is that between possible values."""
    alike: dict[tuple[int, ...], list[Patch]] = {}
    for patch in patches:
        if (cut := _in_cells(patch.values)).size:
            alike.setdefault(cut.shape, []).append(patch)
    batches = [
        same[start : start + size]
        for (rows, columns), same in alike.items()
        for size in [max(_BATCH_PIXELS // (rows * columns), 1)]
        for start in range(0, len(same), size)
    ]
    runs = parallel_map(lambda batch: _run(batch, step), batches)
    if not sum(len(white) for white, _, _ in runs):
        return None
    whites, correlateds, verdicts = zip(*runs, strict=True)
    white, correlated = Readings.joined(whites), Readings.joined(correlateds)
    rows = np.concatenate(verdicts)
    rows = rows[rows[:, 0] > 0]
    cells, _, if_not, odds, tail_odds, gain, read_variance, tail, *errors = rows[:, :11].T

    def surest(values: np.ndarray, log_errors: np.ndarray) -> Any:
        return np.average(values, 0, np.exp(-2 * log_errors))

    def together(log_odds: np.ndarray) -> float:
        """Patches of one scene are far from independent witnesses."""
        return float(np.average(log_odds, weights=cells) * min(cells.sum() / cells.max(), 4) ** 0.5)

    evidence = Evidence(
        white,
        correlated,
        together(odds),
        Correlation.of_bands(np.exp(surest(rows[:, 11:], if_not))),
        float(surest(tail, errors[2]) * ramp(together(tail_odds), 0, 2)),
        Guess(surest(gain, errors[0]), surest(np.exp(errors[0]), errors[0])),
        surest(read_variance, errors[1]),
    )
    is_plane = all(patch.values.ndim == 2 and min(patch.values.shape) >= CELL for patch in patches)
    return evidence if is_plane else replace(evidence, odds=-np.inf)


def of_frames(stacks: Sequence[np.ndarray]) -> Evidence | None:
    """Pixel by pixel, from repeated frames of a still scene. Differences ignore drift."""
    parts = [
        (stack.mean(0, dtype=float), np.square(np.diff(stack, axis=0), dtype=float).mean(0) / 2)
        for stack in stacks
    ]
    mean, variance = (np.concatenate([part[n].ravel() for part in parts]) for n in (0, 1))
    order = np.argsort(mean)[: np.count_nonzero(mean == mean)]
    groups = np.array_split(order, np.clip(len(order) // _LEAST_GROUP, 1, _GROUPS))
    rows = [(mean[g].mean(), variance[g].mean(), len(g)) for g in groups if variance[g].any()]
    if not rows:
        return None
    frames, (means, variances, pixels) = min(map(len, stacks)), np.array(rows).T
    if np.ptp(means) < 6 * np.sqrt(variances.mean() / frames):  # Sorted by chance alone: a flat.
        means, variances, pixels = (np.array([a.mean()]) for a in (means, variances, pixels))
    error = np.sqrt(3 / (pixels * (frames - 1)))
    places = dict.fromkeys(("patch", "plane", "y", "x"), np.zeros(len(means), int))
    found = Readings(
        means, np.log(variances), 0 * means, error, error / 4, **places, third=np.nan * means
    )
    return Evidence(found, found)


def lattice_step(values: np.ndarray) -> float:
    """The step between possible values, whatever their offset; 0 if they show none."""
    levels, counts = np.unique(values[values == values], return_counts=True)
    if len(levels) < 2:
        return 0.0
    # A gap counts as often as its rarer side occurs, so that one stray value has no say.
    gaps, weights = np.diff(levels.astype(float)), np.minimum(counts[1:], counts[:-1])
    step = float(np.quantile(gaps, 0.1, weights=weights, method="inverted_cdf"))
    if step <= 4 * np.spacing(abs(np.median(levels))):  # Only the floats' own precision.
        return 0.0
    is_whole = abs(gaps / step - np.rint(gaps / step)) < 0.01
    return step if np.average(is_whole & (gaps > step / 2), weights=weights) > 0.95 else 0.0
