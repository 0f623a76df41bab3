"""Speed, as ratios against a peer in the same run."""

import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from scipy import signal
from skimage import data, restoration

from benchmarks import peers
from benchmarks.common import COMMAND, noisy, process, seconds, table
from skellamctl import denoise, denoise_with_report

_NO_TELEMETRY = "import os; os.environ['ORT_DISABLE_TELEMETRY'] = '1'"
_REWRITE = """
import os, sys, tifffile
os.mkdir(sys.argv[2])
for name in os.listdir(sys.argv[1]):
    tifffile.imwrite(f"{sys.argv[2]}/{name}", tifffile.imread(f"{sys.argv[1]}/{name}"))
"""


def counts_of(repeats: int) -> np.ndarray:
    return noisy(np.tile(data.camera().astype(float), (repeats, repeats)), 10)[1].astype(np.uint16)


def against_wavelets() -> None:
    counts, methods = counts_of(4), ("sh", "ss", "hf", "sbg", "sbt", "sbl", "sb")
    floats, copy, pool = (
        counts.astype(np.float32),
        np.empty(counts.shape, np.float32),
        ThreadPoolExecutor(2),
    )
    shifts = iter(range(1, 10**6))

    def ours(method: str) -> None:  # Another picture each time, so that no table is reused.
        denoise(np.roll(counts, 5 * next(shifts), 0), method=method)

    def traffic() -> None:  # The least that any method does: read the counts, write the floats.
        list(pool.map(np.copyto, np.split(copy, 2), np.split(counts, 2)))

    wavelet = partial(restoration.denoise_wavelet, floats, wavelet="haar", wavelet_levels=3)
    peer, limit, *times = seconds(wavelet, traffic, *(partial(ours, method) for method in methods))
    rows = [
        (method, 1000 * t, peer / t, t / limit) for method, t in zip(methods, times, strict=True)
    ]
    title = (
        f"2048x2048, fit included. The peer takes {1e3 * peer:.0f} ms, a copy {1e3 * limit:.1f}."
    )
    table(
        title,
        ["method", "ms", "times as fast as denoise_wavelet", "times the copy's time"],
        rows,
        1,
    )


def _bm3d_seconds(counts: np.ndarray) -> float:
    peers.anscombe_bm3d(counts[:32, :32])  # Loads it, without the cost of a whole run.
    return seconds(partial(peers.anscombe_bm3d, counts), rounds=1, warm=False)[0]


def against_bm3d() -> None:
    rows = []
    for level in (0, 10):
        counts, methods = (
            noisy(data.camera().astype(float), level)[1],
            ("auto", "context", "learned"),
        )
        peer = _bm3d_seconds(counts)
        times = seconds(*(partial(denoise, counts, method=method) for method in methods), rounds=3)
        rows += [(level, m, t, peer, peer / t) for m, t in zip(methods, times, strict=True)]
    table(
        "512x512, no options",
        ["input dB", "method", "seconds", "Anscombe + BM3D", "times as fast"],
        rows,
    )


def by_shape() -> None:
    """Pixels a second of `auto`, over those of Anscombe + BM3D on 512x512, in three draws."""
    rng, light = np.random.default_rng(0), noisy(data.camera().astype(float), 10)[0]
    drifting = np.array([np.roll(light, frame, 1) for frame in range(48)]) / 4
    firing = signal.lfilter([1], [1, -0.8], rng.random((96, 16, 16)) < 0.02, 0)
    cells = np.kron(firing, np.pad(np.ones((8, 8)), 4))
    decays = np.multiply.outer(np.exp(-np.arange(512) / 150), light[:256, :256] / 100)
    movie, cube = partial(denoise, axes="TYX"), partial(denoise, axes="EYX")
    inputs = {
        "512x512, with its report": (light, denoise_with_report),
        "2048x2048": (np.tile(light, (4, 4)), denoise),
        "48 drifting frames of 512x512": (drifting, movie),
        "96 frames of 256x256, with events": (light[::2, ::2] / 4 * (1 + 2 * cells), movie),
        "512 channels of 256x256": (decays, cube),
    }
    plane = counts_of(1)
    peer = _bm3d_seconds(plane)
    rows = []
    for name, (rate, run) in inputs.items():
        draws = (rng.poisson(rate).astype(np.uint16) for _ in range(3))
        times = [
            seconds(partial(run, counts), rounds=1, warm=not number)[0]
            for number, counts in enumerate(draws)
        ]
        mean = np.mean(times)
        rows.append((name, mean, max(times), (rate.size / mean) / (plane.size / peer)))
    columns = ["input", "mean seconds", "slowest", "times BM3D's pixels a second"]
    table("auto, with no options", columns, rows)


def start_up() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.tif")
        tifffile.imwrite(path, counts_of(1))
        imports = "import click, numba, onnxruntime, tifffile"
        commands = {
            imports: [sys.executable, "-c", f"{_NO_TELEMETRY}; {imports}"],
            "skellamctl --help": [*COMMAND, "--help"],
            "denoise one 512x512 file, sh": [*COMMAND, "denoise", path, "--overwrite", "-m", "sh"],
            "the same, auto": [*COMMAND, "denoise", path, "--overwrite"],
        }
        times = seconds(*(partial(process, *command) for command in commands.values()), rounds=5)
    table(
        "Whole processes",
        ["command", "seconds", "ratio"],
        [(n, t, t / times[0]) for n, t in zip(commands, times, strict=True)],
    )


def many_files() -> None:
    with tempfile.TemporaryDirectory() as name:
        source, target, rng = Path(name, "in"), Path(name, "out"), np.random.default_rng(0)
        source.mkdir()
        for number in range(1000):
            tifffile.imwrite(
                source / f"{number}.tif",
                rng.poisson(data.camera()[::2, ::2] / 15).astype(np.uint16),
            )
        commands = (
            [sys.executable, "-c", _REWRITE, source, target],
            [*COMMAND, "denoise", source, "-o", target, "-m", "sh"],
        )
        rounds = []
        for _ in range(5):
            rounds.append([])
            for command in commands:
                shutil.rmtree(target, ignore_errors=True)
                rounds[-1].append(process(*command)[0])
    peer, ours = np.median(rounds, axis=0).tolist()
    table(
        "1,000 files of 256x256",
        ["tifffile alone, s", "sh, s", "ratio"],
        [(peer, ours, ours / peer)],
    )
