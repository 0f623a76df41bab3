"""Lays out a line chart, for a template to draw as SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

WIDTH, HEIGHT = 440, 280
LEFT, RIGHT, TOP, BOTTOM = 58, 428, 10, 236
_LOG_SPAN = 1e4


@dataclass(frozen=True)
class Series:
    name: str
    x: ArrayLike
    y: ArrayLike
    line: bool = True
    dots: bool = False
    colour: int | None = None
    errors: ArrayLike | None = None


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    x_ticks: list[tuple[float, str]]  # Position and text.
    y_ticks: list[tuple[float, str]]
    series: list[tuple[Series, list[tuple[float, float]], str]]  # Its points, and its error bars.
    note: str = ""


class _Axis:
    """It holds `values` between two places on the page."""

    def __init__(self, values: np.ndarray, start: float, end: float) -> None:
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
        margin = 0.04 * (high - low) or 0.1 * abs(high) or 1.0
        self._range, self._ends = (low - margin, high + margin), (start, end)

    def place(self, values: ArrayLike) -> list[float]:
        return np.interp(np.asarray(values, float), self._range, self._ends).round(1).tolist()

    def ticks(self) -> list[tuple[float, str]]:
        low, high = self._range
        decade = 10.0 ** math.floor(math.log10((high - low) / 6))
        step = next(decade * k for k in (1, 2, 5, 10) if (high - low) / (decade * k) <= 7)
        values = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
        return [*zip(self.place(values), (f"{value:.5g}" for value in values), strict=True)]


class _LogAxis(_Axis):
    """It spans a few decades at most, and what lies lower is drawn at its foot."""

    def __init__(self, values: np.ndarray, start: float, end: float) -> None:
        positive = values[values > 0]
        super().__init__(np.log10(np.maximum(positive, positive.max() / _LOG_SPAN)), start, end)

    def place(self, values: ArrayLike) -> list[float]:
        return super().place(np.log10(np.maximum(values, 1e-300)))

    def ticks(self) -> list[tuple[float, str]]:
        low, high = self._range
        powers = range(math.floor(low), math.ceil(high))
        values = [k * 10.0**p for p in powers for k in (1, 2, 5)[: 1 if high - low > 3 else 3]]
        values = [value for value in values if low <= math.log10(value) <= high]
        return [*zip(self.place(values), (f"{value:g}" for value in values), strict=True)]


def chart(
    title: str,
    x_label: str,
    y_label: str,
    series: Sequence[Series],
    note: str = "",
    log: bool = False,
) -> Chart:
    points = [
        np.array(
            np.broadcast_arrays(each.x, each.y, 0 if each.errors is None else each.errors), float
        )
        for each in series
    ]
    points = [each[:, np.isfinite(each).all(0)] for each in points]
    xs, ys, errors = np.concatenate(points, axis=1)
    across = _Axis(xs, LEFT, RIGHT)
    up = (_LogAxis if log else _Axis)(np.r_[ys - errors, ys + errors], BOTTOM, TOP)
    drawn = []
    for each, (x, y, error) in zip(series, points, strict=True):
        bars = zip(across.place(x), up.place(y - error), up.place(y + error), strict=True)
        path = "".join(f"M{at} {low}V{high}" for at, low, high in bars if low != high)
        drawn.append((each, [*zip(across.place(x), up.place(y), strict=True)], path))
    return Chart(title, x_label, y_label, across.ticks(), up.ticks(), drawn, note)
