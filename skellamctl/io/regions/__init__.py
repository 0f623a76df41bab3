"""Reads regions: a DS9 file, ImageJ's ROIs, or a label image in any image format."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl import io
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError, first_line, missing_extra
from skellamctl.model.image import Image, load
from skellamctl.model.layout import Layout
from skellamctl.model.regions import Regions, from_labels

_SHAPES = {".reg": "ds9", ".ds9": "ds9", ".roi": "imagej", ".zip": "imagej"}
_NAMES = {"ds9": "DS9 regions", "imagej": "ImageJ ROIs"}


def _labels_in(image: Image) -> np.ndarray:
    """In a painted picture, each colour but black is a label."""
    labels = load(image.pixels)
    if "S" not in image.axes:
        return labels
    colours = np.moveaxis(labels, image.axes.index("S"), 0)
    colours = colours[:-1] * (colours[-1] > 0) if image.alpha else colours
    if (colours == colours[0]).all():
        return colours[0]
    return np.ravel_multi_index(
        tuple(colours.astype(int)), (int(colours.max()) + 1,) * len(colours)
    )


def read(path: Path, layout: Layout, wcs: Callable[[], Any], memory: int) -> Regions:
    """`wcs` gives the image's place on the sky, or None, and is called only if that is needed."""
    if (kind := _SHAPES.get(path.suffix.lower())) is None:
        return from_labels(_labels_in(io.read(path, Request(memory, ancillary=True))[0]), layout)
    if len(layout.plane) != 2:
        raise SkellamError("its shapes are for images, and the input is a signal; give labels")
    try:
        return importlib.import_module(f"skellamctl.io.regions.{kind}").read(path, layout, wcs)
    except ImportError:
        raise missing_extra(f"{_NAMES[kind]} need", "regions") from None
    except (SkellamError, OSError, MemoryError):
        raise
    except Exception as error:  # Parsers raise anything at all on damaged input.
        raise SkellamError(
            f"it cannot be read as {_NAMES[kind]} ({first_line(error)}); save it again"
        ) from error
