"""Cameras' raw mosaics: DNG, and through rawpy the makers' own formats. All are written as DNG."""

from collections.abc import Sequence
from pathlib import Path

from skellamctl.io.formats.camera import dng, makers
from skellamctl.io.formats.camera.writing import write
from skellamctl.io.request import Request
from skellamctl.model.image import Image

__all__ = ["kept", "read", "write"]


def read(path: Path, request: Request) -> list[Image]:
    reader = dng if path.suffix.lower() == ".dng" else makers
    return [reader.read(path, request)]


def kept(images: Sequence[Image], extension: str) -> set[str]:
    return {"camera", "cfa", "orientation", "exif"}
