"""From files to the acquisitions that the array layer works on, and back to files."""

import math
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from skellamctl import io
from skellamctl.execution.input.acquisition import Acquisition, Overlay
from skellamctl.io import families
from skellamctl.io.request import Request
from skellamctl.jobs.execution.job import prefix_errors
from skellamctl.model.errors import SkellamError
from skellamctl.model.events import EnergyBand
from skellamctl.model.image import Image, Pending, Sink
from skellamctl.model.layout import Layout
from skellamctl.model.sizes import format_size

_HELD_BYTES = 2**27  # A larger output is written by windows where its format allows.


@dataclass(frozen=True)
class Reading:
    """The options that say how to take a file."""

    axes: str | None = None
    hdu: str | None = None
    column: str | None = None
    bin: float | None = None
    energy: EnergyBand | None = None
    dataset: str | None = None
    grid: Path | None = None
    bin_frames: int | None = None
    bin_times: int | None = None

    def images(self, path: Path, memory: int, windows: bool = False) -> list[Image]:
        request = Request(
            memory,
            self.hdu,
            self.column,
            windows,
            bin=self.bin,
            energy=self.energy,
            dataset=self.dataset,
            grid=self.grid,
            bin_frames=self.bin_frames,
            bin_times=self.bin_times,
        )
        images = io.read(path, request)
        if self.axes is None:
            return images
        return [
            replace(image, axes=Layout.of(image.pixels.shape, self.axes).axes) for image in images
        ]

    def check_used(self, image: Image) -> None:
        """Of an input. Its reference or estimate may well be an image."""
        if image.bin is None and (self.bin or self.energy):
            raise SkellamError("it is not an event list; leave out --bin and --energy")
        if not image.tagged and (self.bin_frames, self.bin_times) != (None, None):
            raise SkellamError(
                "it is not a scan's list of photons; leave out --bin-frames and --bin-times"
            )


def layout_of(image: Image) -> Layout:
    return Layout.of(image.pixels.shape, image.axes, alpha=image.alpha)


def acquisition_of(image: Image) -> Acquisition:
    return Acquisition(image.pixels, layout_of(image), durations=image.durations)


def counterpart(images: list[Image], place: int, count: int) -> Image:
    """Of another file's images, the one that goes with image `place` of `count`."""
    if len(images) not in (1, count):
        raise SkellamError(
            f"it holds {len(images)} images and the input {count}; give one, or one for each"
        )
    return images[place % len(images)]


def overlay(
    path: Path | None, name: str, layout: Layout, place: tuple[int, int], memory: int
) -> Overlay | None:
    if path is None:
        return None
    with prefix_errors(f"{name} {path}"):
        # The counts in a file must not be taken for the mask or exposure that lies beside them.
        image = counterpart(
            io.read(path, Request(memory, ancillary=name in ("mask", "exposure", "bad-pixel map"))),
            *place,
        )
        pixels = image.pixels
        coloured = "S" in image.axes and "S" not in layout.axes and pixels.shape != layout.shape
        if coloured and name in ("mask", "bad-pixel map"):  # Painted in an editor.
            pixels = np.moveaxis(
                acquisition_of(image).read(layout_of(image).photons)[0], image.axes.index("S"), 0
            ).max(0)
        return Overlay.on(layout, pixels, name)


def check_room(output: Path, pixels: int, dtype: np.dtype) -> None:
    """Refuse an output that the disk cannot hold, before the hours that it may take to make."""
    folder = next(path for path in output.absolute().parents if path.is_dir())
    needed, free = pixels * dtype.itemsize, shutil.disk_usage(folder).free
    family = families.of_output(output)
    if family.windowed and not family.compressed and needed > free:
        raise SkellamError(
            f"its output needs {format_size(needed)}, and {folder} has {format_size(free)} free; "
            "write elsewhere, or make it smaller with --crop, or a PTU's with --bin-frames and "
            "--bin-times"
        )


def produce(
    shape: tuple[int, ...],
    dtype: np.dtype,
    store: Callable[[Sink], None],
    output: Path,
    memory: int,
    stream: bool = False,
    total: int = 0,
) -> np.ndarray | Pending:
    """The pixels now, or if they are many, the means to make them as the file is written.

    `total` counts the pixels of all the file's images, which are held until it is written.
    """
    family = families.of_output(output)
    total = max(total, math.prod(shape))
    if family.windowed and (stream or total * dtype.itemsize > min(memory / 8, _HELD_BYTES)):
        return Pending(shape, dtype, store)
    if not family.windowed:
        with prefix_errors(f"output {output}"):
            held = shape if total == math.prod(shape) else (total,)
            Request(memory).check_fits_whole(held, 16 * (not family.holds_floats))
    pixels = np.empty(shape, dtype)
    store(pixels)
    return pixels


def save(path: Path, images: list[Image]) -> list[str]:
    try:
        return io.write(path, images)
    except OSError as error:
        with prefix_errors(f"cannot write {path}"):
            raise error
