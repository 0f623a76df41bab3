"""Where `auto`'s time goes, and how near the network runs to what the processor can do."""

import cProfile
import pstats
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.common import seconds, table
from benchmarks.speed import counts_of
from skellamctl.cli.main import main
from skellamctl.methods.network import running as network
from skellamctl.methods.plane.counts import Counts
from skellamctl.runtime.threads import thread_limit
from skellamctl.runtime.workspace import Workspace

_OPERATIONS = 88_200  # Multiplications and additions a pixel, in the network's convolutions.
# Each stage is a function, with its trials on a sample.
_STAGES = {
    "measuring the noise": ("estimation.py", "measure_noise"),
    "the network": ("running.py", "estimate"),
    "block matching": ("stages.py", "change"),
    "the bounds beside sources": ("glare.py", "bounded"),
    "the check, for spots": ("features.py", "find"),
    "the check, for lines": ("ridges.py", "restored"),
    "keeping flux": ("flux.py", "keep_flux"),
}


def _milliseconds(repeats: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(path := Path(folder, "a.tif"), counts_of(repeats))
        words = ["denoise", str(path), "--overwrite", "-q", "-j", "1"]
        for profile in (cProfile.Profile(), cProfile.Profile()):  # The first run loads all.
            with suppress(SystemExit), profile:
                main(words)
    stats = pstats.Stats(profile)
    totals = {(Path(file).name, name): row[3] for (file, _, name), row in stats.stats.items()}
    times = [totals.get(function, 0.0) for function in _STAGES.values()]
    return [1000 * t for t in (*times, stats.total_tt - sum(times), stats.total_tt)]


def stages() -> None:
    names = [*_STAGES, "reading, writing and the rest", "all"]
    rows = zip(names, _milliseconds(1), _milliseconds(4), strict=True)
    table("auto at 10 dB, file to file, ms on one core", ["stage", "512²", "2048²"], rows, 0)


def network_against_peak() -> None:
    counts, matrix = Counts(counts_of(1).astype(np.float32)), np.ones((1536, 1536), np.float32)
    with thread_limit(1):
        ours, product = seconds(
            partial(network.estimate, counts, Workspace()), partial(np.matmul, matrix, matrix)
        )
    rate, peak = _OPERATIONS * counts.values.size / ours, 2 * len(matrix) ** 3 / product
    table(
        "10⁹ operations a second, on one core",
        ["the network", "a float32 matrix product", "ratio"],
        [(rate / 1e9, peak / 1e9, rate / peak)],
    )
