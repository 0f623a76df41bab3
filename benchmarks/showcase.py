"""The README's picture: sample images at 3 dB, before and after ``denoise`` with no options."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np

from benchmarks.common import noisy
from skellamctl import denoise

_ROOT = Path(__file__).parents[1]


def readme_picture() -> None:
    panels = []
    for name in ("cell", "coins"):
        truth, counts = noisy(iio.imread(_ROOT / f"sample_images/clean/{name}.png") * 1.0, 3)
        shown = (np.clip(image / truth.max(), 0, 1) for image in (counts, denoise(counts)))
        panels += [np.pad(image, ((0, 0), (0, 4)), constant_values=1) for image in shown]
    iio.imwrite(_ROOT / "docs/before_after.png", np.uint8(255 * np.hstack(panels)[:, :-4]))
