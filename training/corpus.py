"""Builds the corpus: ``python -m training.corpus SOURCES corpus.npz``. README.md lists SOURCES."""

import csv
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import skimage.data
import tifffile
from PIL import Image

from training.synthetic import SCENES

# Kind of picture: its share of the training patches.
SHARES = {
    "photos": 0.33,
    "flowers": 0.06,
    "nuclei": 0.015,
    "fluorescence": 0.12,
    "electrons": 0.03,
    "radiographs": 0.01,
    "dead_leaves": 0.14,
    "stripes": 0.08,
    "labyrinth": 0.045,
    "clouds": 0.03,
    "spots": 0.04,
    "filaments": 0.03,
    "cells": 0.04,
    "crystal": 0.03,
}
_SCENES_PER_SHARE = 14_000
# Keep the pictures behind sample_images/ out of this list.
_SCIKIT_IMAGE = (
    "astronaut.png brick.png chelsea.png coffee.png grass.png gravel.png ihc.png retina.jpg "
    "rocket.jpg text.png"
)
_CELLPROFILER = "Fly Human Speckles Colocalization VitraImages CometAssay"
_NEUBIAS = (
    "tub_h2b_cecog nuclear_protein dapi_tublin hela-cells cell_dna_mts_actin rat_hippocampal "
    "bacteria_cords xyc_8bit__membranes_nuclei xyc_16bit__nup_nuclei golgi_bfa_sum nuclei_PLK1"
)
# Patterns of files, and the sizes at which to take them. Shrinking hides a source's own noise.
_FILES = {
    "flowers": (["flowers/flower_photos/*/*[02468].jpg", "flowers/*/*/*[02468]_n.jpg"], (0.7,)),
    "nuclei": (["nuclei/stage1_train/*/images/*.png"], (0.5,)),
    "fluorescence": (
        [
            "cell_painting/tests/data/cytotable/*/images/orig/*",
            "cell_painting/tests/data/cytotable/*/Plate_2_images/*",
            *(f"cellprofiler/Example{name}/images/*" for name in _CELLPROFILER.split()),
            *(f"neubias/image_data/*{name}*.tif" for name in _NEUBIAS.split()),
        ],
        (0.5, 0.33),
    ),
    "electrons": (
        [
            "nasa/benchmark_segmentation_data/*/train/*",
            "axons/sub-*/micr/*.png",
            "neubias/image_data/xy_8bit__em_*.tif",
        ],
        (0.5, 0.3),
    ),
    "radiographs": (["chest/png/*.png"], (0.35,)),
}
_SMALLEST = 128


def _photo_paths(sources: Path) -> list[Path]:
    cq100 = sources / "quantette/img/CQ100"
    with (cq100 / "metadata.csv").open(encoding="utf-8") as table:
        free = [
            cq100 / "img" / f"{row['Modified Filename']}.png"
            for row in csv.DictReader(table)
            # The Kodak pictures are in the colour benchmark.
            if "SA" not in row["License"] and not row["Original Filename"].startswith("kodim")
        ]
    bundled = [Path(skimage.data.__file__).parent / name for name in _SCIKIT_IMAGE.split()]
    return [*sorted((sources / "gb82/png").glob("*.png")), *filter(Path.exists, free), *bundled]


def _planes(path: Path) -> list[np.ndarray]:
    """A picture in grey, or the first few planes of a TIFF."""
    if not path.suffix.lower().startswith(".tif"):
        return [np.asarray(Image.open(path).convert("RGB").convert("F"))]
    values = tifffile.imread(path).astype(np.float32)
    values = values.mean(-1) if values.shape[-1] <= 4 else values
    return list(values.reshape(-1, *values.shape[-2:])[:4])


def _shrunk(path: Path, factors: tuple[float, ...]) -> Iterator[np.ndarray]:
    for plane in map(Image.fromarray, _planes(path)):
        for factor in factors:
            size = (round(plane.width * factor), round(plane.height * factor))
            if min(size) >= _SMALLEST:
                yield np.maximum(np.asarray(plane.resize(size, Image.Resampling.BICUBIC)), 0)


def _without_offset(picture: np.ndarray) -> np.ndarray:
    return np.maximum(picture - 0.9 * np.quantile(picture, 0.01), 0)


def _pictures(kind: str, sources: Path) -> Iterator[list[np.ndarray]]:
    """One list per source picture, so that its copies stay on one side of the split."""
    if kind == "photos":
        yield from (list(_shrunk(path, (1, 0.75, 0.55, 0.4))) for path in _photo_paths(sources))
        streets = sorted((sources / "opensfm/data/lund/images").glob("*.jpg"))
        yield from (list(_shrunk(path, (0.6,))) for path in streets)
    elif kind in _FILES:
        patterns, factors = _FILES[kind]
        for path in sorted({path for pattern in patterns for path in sources.glob(pattern)}):
            copies = _shrunk(path, factors)
            yield list(map(_without_offset, copies) if kind == "fluorescence" else copies)
    else:
        rng = np.random.default_rng([1, list(SHARES).index(kind)])
        yield from ([SCENES[kind](rng)] for _ in range(round(SHARES[kind] * _SCENES_PER_SHARE)))


def main(sources: Path, target: Path) -> None:
    arrays = {}
    for kind in SHARES:
        for number, copies in enumerate(_pictures(kind, sources)):
            split = "validation" if number % 12 == 5 else "training"
            for copy, picture in enumerate(filter(np.any, copies)):
                scaled = 1000 * (picture / picture.max())
                arrays[f"{split}/{kind}/{number}.{copy}"] = scaled.astype(np.float16)
    np.savez(target, **arrays)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
