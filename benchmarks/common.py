"""Data, timing and tables for the benchmarks."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import imageio.v3 as iio
import numpy as np

COMMAND = [sys.executable, "-m", "skellamctl"]


class Skipped(Exception):
    """Something that a benchmark needs is not here."""


def data(name: str) -> Path:
    if not os.environ.get("SKELLAMCTL_DATA"):
        raise Skipped("set SKELLAMCTL_DATA to the benchmark data's folder")
    return Path(os.environ["SKELLAMCTL_DATA"], name)


def pictures(name: str) -> list[np.ndarray]:
    return [iio.imread(path).astype(float) for path in sorted(data(name).glob("*.png"))]


def noisy(
    clean: np.ndarray, snr_db: float | None = None, peak: float = 0, seed: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Intensity and counts. Every method, here and in the peers' figures, meets these draws."""
    scale = (
        peak / clean.max()
        if snr_db is None
        else 10 ** (snr_db / 10) * clean.sum() / (clean**2).sum()
    )
    return scale * clean, np.random.default_rng(seed).poisson(scale * clean)


def snr(truth: np.ndarray, estimate: np.ndarray) -> float:
    return float(10 * np.log10((truth**2).sum() / ((estimate - truth) ** 2).sum()))


def seconds(*functions: Callable[[], object], rounds: int = 7, warm: bool = True) -> list[float]:
    """Median wall times, taken in turn so that a drifting machine slows all alike."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds + warm):
        for function, taken in zip(functions, times, strict=True):
            started = time.perf_counter()
            function()
            taken.append(time.perf_counter() - started)
    return [statistics.median(taken[warm:]) for taken in times]


def process(*command: object) -> tuple[float, float]:
    """A whole process's wall seconds and peak resident megabytes."""
    # A small parent in between keeps this process's own memory out of the child's count.
    script = (
        "import os, subprocess, sys, time; t = time.perf_counter(); "
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
        "import resource; print(time.perf_counter() - t, resource.getrusage(-1).ru_maxrss)"
    )
    wall, peak = subprocess.check_output(
        [sys.executable, "-S", "-c", script, *map(str, command)]
    ).split()
    return float(wall), float(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6


def table(
    title: str, heads: Sequence[object], rows: Iterable[Sequence[object]], digits: int = 2
) -> str:
    """Print a Markdown table row by row as it is measured, and return it."""
    lines = []

    def add(cells: Sequence[object]) -> None:
        texts = (f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in cells)
        lines.append(f"| {' | '.join(texts)} |")
        print(lines[-1], flush=True)

    print(f"\n{title}\n")
    for cells in (heads, ["---"] * len(heads)):
        add(cells)
    for cells in rows:
        add(cells)
    return "\n".join([f"\n{title}\n", *lines, ""])
