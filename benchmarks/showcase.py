"""The README's picture: an image, a movie and a cube, before and after ``denoise``."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
from PIL import Image, ImageDraw

from benchmarks import cube_scenes, stack_scenes
from benchmarks.common import noisy
from skellamctl import denoise

_ROOT = Path(__file__).parents[1]
_SIDE, _GAP, _CAPTION = 288, 4, 24


def _plane() -> list[np.ndarray]:
    truth, counts = noisy(iio.imread(_ROOT / "sample_images/clean/coins.png")[:, :256] * 1.0, 3)
    return [image / truth.max() for image in (counts, denoise(counts))]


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
    columns = {
        "an image at 3 dB": _plane(),
        "one frame of a movie that deforms": _movie(),
        "three bands of an X-ray cube": _cube(),
    }
    step = _SIDE + _GAP
    sheet = Image.new("RGB", (len(columns) * step - _GAP, _CAPTION + 2 * step - _GAP), "white")
    for column, (caption, pair) in enumerate(columns.items()):
        ImageDraw.Draw(sheet).text((column * step + _GAP, _GAP), caption, "black", font_size=15)
        for row, values in enumerate(pair):
            panel = Image.fromarray(np.uint8(255 * np.clip(values, 0, 1)))
            place = column * step, _CAPTION + row * step
            sheet.paste(panel.resize((_SIDE, _SIDE), Image.Resampling.NEAREST), place)
    sheet.save(_ROOT / "docs/before_after.png", optimize=True)
