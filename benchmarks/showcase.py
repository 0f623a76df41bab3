"""The README's picture: its example, and a movie and a cube before and after ``denoise``."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
from PIL import Image, ImageDraw

from benchmarks import cube_scenes, stack_scenes
from skellamctl import denoise, simulate

_ROOT = Path(__file__).parents[1]
_SIDE, _GAP, _CAPTION = 256, 4, 24


def _plane() -> list[np.ndarray]:
    clean = iio.imread(_ROOT / "sample_images/clean/coins.png")
    shot = simulate(clean, snr_db=6)
    results = (denoise(shot.counts, method=method) for method in ("sh", "auto"))
    images = shot.counts, *results, shot.scale * clean
    return [image[:256, :256] / images[-1].max() for image in images]


def _movie() -> list[np.ndarray]:
    truth = stack_scenes.deforming(side=144)
    counts = np.random.default_rng(0).poisson(truth)
    return [
        movie[13] / np.quantile(truth, 0.997) for movie in (counts, denoise(counts, axes="TYX"))
    ]


def _cube() -> list[np.ndarray]:
    """The three bands that vary most, as red, green and blue."""

    def bands(cube: np.ndarray) -> np.ndarray:
        return np.dstack([part.sum(0) for part in np.array_split(cube, 16)])

    truth = cube_scenes.minerals()
    counts, chosen = (
        np.random.default_rng(0).poisson(truth),
        bands(truth).std((0, 1)).argsort()[-3:],
    )
    white = np.quantile(bands(truth), 0.99, (0, 1))
    return [(bands(cube) / white)[..., chosen] for cube in (counts, denoise(counts, axes="EYX"))]


def readme_picture() -> None:
    captions = (
        *("counts at 6 dB", "sh, three Haar levels", "auto", "the clean image"),
        *("a frame of a movie", "auto", "three bands of an X-ray cube", "auto"),
    )
    across, down = _SIDE + _GAP, _SIDE + _CAPTION
    sheet = Image.new("RGB", (4 * across - _GAP, 2 * down), "white")
    panels = zip(captions, (*_plane(), *_movie(), *_cube()), strict=True)
    for number, (caption, values) in enumerate(panels):
        left, top = number % 4 * across, number // 4 * down
        ImageDraw.Draw(sheet).text((left + _GAP, top + _GAP), caption, "black", font_size=14)
        panel = Image.fromarray(np.uint8(255 * np.clip(values, 0, 1)))
        sheet.paste(panel.resize((_SIDE, _SIDE), Image.Resampling.NEAREST), (left, top + _CAPTION))
    sheet.save(_ROOT / "docs/before_after.png", optimize=True)
