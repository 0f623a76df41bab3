"""Writes HyperSpy's format: the library the axes and metadata, and h5py the pixels, by windows."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl import __version__
from skellamctl.io import coordinates
from skellamctl.io.formats.rosetta.opening import Signal
from skellamctl.io.formats.rosetta.reading import OURS, Source
from skellamctl.io.raw import RawArray
from skellamctl.model import axis_names
from skellamctl.model.image import Image, Pending, Pixels, whole

_BLOCK_PIXELS = 2**22
_AXIS_KEYS = ("name", "units", "navigate", "is_binned", "offset", "scale", "axis")


def _new_axis(image: Image, letter: str, navigate: bool) -> dict[str, Any]:
    axis: dict[str, Any] = {"name": axis_names.NAMES.get(letter, letter), "navigate": navigate}
    if line := coordinates.line_of(image, letter):
        return axis | {"offset": line.origin, "scale": line.step, "units": line.unit}
    if places := image.places(letter):
        return axis | {"axis": places[0], "units": places[1]}
    return axis


def _source(image: Image) -> Source:
    """Its own, with any crop. Else as HyperSpy likes it: the spectrum last, or else the plane."""
    own: Source | None = image.native.get("rosetta")
    if own is None or len(image.axes) != sum(place is not None for place in own.order):
        signal = "E" if "E" in image.axes else "YX"
        order = sorted(range(len(image.axes)), key=lambda place: image.axes[place] in signal)
        axes = [_new_axis(image, image.axes[n], image.axes[n] not in signal) for n in order]
        return Source(axes, [*order], *((own.metadata, own.original_metadata) if own else ({}, {})))
    axes = [
        {key: axis[key] for key in _AXIS_KEYS if axis.get(key) is not None} for axis in own.axes
    ]
    for axis, place in zip(axes, own.order, strict=True):
        if image.origin and place is not None:
            start = image.origin[place]
            if "axis" in axis:
                axis["axis"] = axis["axis"][start : start + image.pixels.shape[place]]
            else:
                axis["offset"] = axis.get("offset", 0) + start * axis.get("scale", 1)
    return Source(axes, own.order, own.metadata, own.original_metadata)


def _signal(image: Image, source: Source, title: str) -> Signal:
    """Without its pixels."""
    layout = {"schema": 1, "axes": image.axes, "order": source.order, "opaque": image.opaque}
    ours = {"layout": json.dumps(layout)} | (
        {"record": image.record.to_json()} if image.record else {}
    )
    # The input's variance does not describe the result.
    kind = {k: v for k, v in source.metadata.get("Signal", {}).items() if k != "Noise_properties"}
    general = source.metadata.get("General", {}) | {"title": title}
    axes = [
        ({} if "axis" in axis else {"offset": 0.0, "scale": 1.0, "size": size}) | axis
        for axis, size in zip(source.axes, _stored_shape(image, source), strict=True)
    ]
    return {
        "data": np.zeros((1,) * len(axes), image.pixels.dtype),
        "axes": [{"navigate": False} | axis for axis in axes],
        "metadata": source.metadata
        | {"General": general, "Signal": {"signal_type": ""} | kind, OURS: ours},
        "original_metadata": source.original_metadata,
        "package_info": {"name": "skellamctl", "version": __version__},
        "attributes": {"_lazy": False},
        **{key: {} for key in ("tmp_parameters", "learning_results", "models")},
    }


def _stored_shape(image: Image, source: Source) -> list[int]:
    return [1 if place is None else image.pixels.shape[place] for place in source.order]


def _copy(pixels: Pixels, dataset: Any, order: list[int | None]) -> None:
    """In blocks that are each one run of the file, since scattered writes are very slow."""
    shape, places = dataset.shape, [place for place in order if place is not None]
    split = next(n for n in range(len(shape)) if math.prod(shape[n + 1 :]) <= _BLOCK_PIXELS)
    step = _BLOCK_PIXELS // math.prod(shape[split + 1 :])
    for *lead, block in np.ndindex(*shape[:split], math.ceil(shape[split] / step)):
        run = slice(block * step, min(block * step + step, shape[split]))
        stored = (*(slice(n, n + 1) for n in lead), run, *whole(shape[split + 1 :]))
        values = pixels[tuple(stored[order.index(place)] for place in sorted(places))]
        dataset[stored] = values.transpose(places).reshape([p.stop - p.start for p in stored])


def _add(path: Path, image: Image, title: str) -> None:
    import h5py
    from rsciio.hspy import file_writer

    source, pixels, plain = _source(image), image.pixels, path.with_suffix(".plain.partial")
    file_writer(str(path), _signal(image, source, title), write_dataset=False)
    try:
        if isinstance(pixels, Pending):
            plain.touch()
            pixels = RawArray(plain, 0, pixels.shape, pixels.dtype)
            pixels.fill(image.pixels)
        with h5py.File(path, "r+") as file:
            group, shape = file["Experiments"][title or "__unnamed__"], _stored_shape(image, source)
            dataset = group.create_dataset("data", shape, pixels.dtype, track_times=False)
            _copy(pixels, dataset, source.order)
    finally:
        plain.unlink(missing_ok=True)


def kept(images: Sequence[Image], extension: str) -> set[str]:
    axes = {axis for image in images for axis in image.axes}
    return {"rosetta", *axes, *map(coordinates.key, axes)}


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    titles = [image.name.replace("/", "-") for image in images]
    if titles != sorted(set(titles)):  # They name groups, which are read in the order of names.
        titles = [f"{n:0{len(str(len(titles)))}} {title}".strip() for n, title in enumerate(titles)]
    for image, title in zip(images, titles, strict=True):
        _add(path, image, title)
