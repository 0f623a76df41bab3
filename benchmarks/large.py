"""Large files: time per pixel, use of cores, and peak memory. Needs about 8 GB of scratch space."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
import zarr
from skimage import data

from benchmarks.common import COMMAND, process, seconds, table
from skellamctl import denoise


def _counts(shape: tuple[int, ...]) -> np.ndarray:
    block = np.random.default_rng(0).poisson(np.tile(data.camera(), (2, 2)) / 15).astype(np.uint16)
    return np.tile(block, [-(-extent // 1024) for extent in shape])[tuple(map(slice, shape))]


def _denoise(path: Path, *options: object) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as output:
        return process(*COMMAND, "denoise", path, "-o", f"{output}/", "-q", *options)


def scaling() -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = {side: Path(folder, f"{side}.tif") for side in (64, 3163, 10_000)}
        for side, path in paths.items():
            tifffile.imwrite(path, _counts((side, side)))
        runs = [
            ("sh", 64, 2),
            ("sh", 3163, 2),
            ("sh", 10_000, 2),
            ("sh", 10_000, 1),
            ("auto", 3163, 2),
            ("auto", 3163, 1),
            ("auto", 10_000, 2),
        ]
        times = {
            (method, side, jobs): min(
                _denoise(paths[side], "-m", method, "-j", jobs)[0]
                for _ in range(3 if method == "sh" else 1)
            )
            for method, side, jobs in runs
        }
    rows = [
        (method, side**2 / 1e6, jobs, t, 1e9 * t / side**2)
        for (method, side, jobs), t in times.items()
    ]
    table(
        "Whole command, TIFF to TIFF",
        ["method", "megapixels", "jobs", "seconds", "ns per pixel"],
        rows,
    )
    counts = _counts((10_000, 10_000))
    one, two = seconds(*(partial(denoise, counts, method="sh", jobs=jobs) for jobs in (1, 2)))
    table(
        "sh on 100 megapixels in memory",
        ["1 job, s", "2 jobs, s", "ratio"],
        [(one, two, one / two)],
    )


def tenfold() -> None:
    """`auto`, on ten times the pixels, frames and files."""

    def write(path: Path, shape: tuple[int, ...], files: int) -> None:
        path.mkdir()
        light = np.tile(data.camera(), (16, 16))[: shape[-2], : shape[-1]] / 15
        rng = np.random.default_rng(0)
        for number in range(files):
            counts = rng.poisson(light, shape).astype(np.uint16)
            axes = {"axes": "TYX"[-len(shape) :]}
            tifffile.imwrite(path / f"{number}.tif", counts, metadata=axes)

    def rows() -> Iterator[list[object]]:
        for name, *sizes in (
            ("2000², then 6325² pixels", ((2000, 2000), 1), ((6325, 6325), 1)),
            ("200, then 2,000 frames of 192²", ((200, 192, 192), 1), ((2000, 192, 192), 1)),
            ("40, then 400 files of 256²", ((256, 256), 40), ((256, 256), 400)),
        ):
            runs = []
            for size in sizes:
                with tempfile.TemporaryDirectory() as folder:
                    write(path := Path(folder, "in"), *size)
                    runs.append(_denoise(path, "--max-memory", "1GB"))
            (small, _), (large, peak) = runs
            yield [name, small, large, large / small, round(peak)]

    table("auto, with --max-memory 1GB", ["input", "s", "s", "ratio", "peak MB"], rows(), 1)


def bounded_memory() -> None:
    def rows() -> Iterator[list[object]]:
        with tempfile.TemporaryDirectory() as folder:
            plane, volume = Path(folder, "a.tif"), Path(folder, "a.zarr")
            store = zarr.create_array(
                volume,
                shape=(1024,) * 3,
                chunks=(32, 128, 128),
                dtype="u2",
                dimension_names=[*"zyx"],
            )
            slab = np.array(
                [np.roll(_counts((1024, 1024)), 512 * z + z // 2, 0) for z in range(32)]
            )
            for top in range(0, 1024, 32):
                store[top : top + 32] = slab
            for method, along in (("sh", "YX"), ("sh", "ZYX"), ("auto", "ZYX")):
                yield [
                    "1024³ uint16 Zarr (2.1 GB)",
                    f"{method} along {along}",
                    *_denoise(volume, "-m", method, "--along", along, "--max-memory", "500MB"),
                ]
            tifffile.imwrite(plane, _counts((16384, 16384)))
            for method in ("sh", "auto"):
                yield [
                    "16384² uint16 TIFF",
                    method,
                    *_denoise(plane, "-m", method, "--max-memory", "500MB"),
                ]

    table("With --max-memory 500MB", ["input", "method", "seconds", "peak MB"], rows(), 0)
