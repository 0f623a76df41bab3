"""Zeiss CZI, Nikon ND2 and Leica LIF, read only. Each scene or position is one image."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl.io.request import Request
from skellamctl.model.image import Image

_ORDER = "TZCYXS"


def _images(pixels: np.ndarray, axes: list[str], name: str, **fields: Any) -> Iterator[Image]:
    """In OME's order of axes. Positions, tiles and other unknown axes become separate images."""
    axes = ["C" if axis in "λΛ" and "C" not in axes else axis for axis in axes]
    known = sorted(
        (n for n, a in enumerate(axes) if a in _ORDER), key=lambda n: _ORDER.index(axes[n])
    )
    other = [n for n in range(len(axes)) if n not in known]
    pixels, letters = pixels.transpose(*other, *known), "".join(axes[n] for n in known)
    if "Y" not in letters and "Z" in letters:  # An XZ section: depth takes the place of Y.
        pixels = np.moveaxis(pixels, len(other) + letters.index("Z"), -2)
        letters = letters.replace("Z", "").replace("X", "YX")
        fields["spacing"] = {"Y" if a == "Z" else a: step for a, step in fields["spacing"].items()}
    for index in np.ndindex(pixels.shape[: len(other)]):
        label = " ".join([name, *map(str, index)]).strip()
        yield Image(pixels[index], letters, name=label, native={"ome": {}}, **fields)


def _steps(micrometres: Mapping[str, float], seconds: float = 0) -> dict[str, tuple[float, str]]:
    steps = {axis: (float(step), "µm") for axis, step in micrometres.items()}
    return {
        axis: step for axis, step in {**steps, "T": (float(seconds), "s")}.items() if step[0] > 0
    }


def _listed(tree: Any, *keys: str) -> list[Any]:
    """A branch of XML read as dictionaries, where one child and several look different."""
    for key in keys:
        tree = (tree or {}).get(key)
    return tree if isinstance(tree, list) else [tree] if tree else []


def _czi(path: Path, request: Request) -> Iterator[Image]:
    from pylibCZIrw import czi

    with czi.open_czi(str(path)) as file:
        about = file.metadata["ImageDocument"]["Metadata"]
        sizes = {
            d["@Id"]: 1e6 * float(d.get("Value") or 0)
            for d in _listed(about, "Scaling", "Items", "Distance")
        }
        dimensions = ("Information", "Image", "Dimensions")
        interval = _listed(about, *dimensions, "T", "Positions", "Interval", "Increment")
        names = tuple(
            c.get("@Name", "") for c in _listed(about, *dimensions, "Channels", "Channel")
        )
        spacing = _steps({a: sizes.get(a, 0) for a in "XYZ"}, float(interval[0]) if interval else 0)
        box = file.total_bounding_box
        ranges = {
            a: range(*span) for a, span in box.items() if a not in "XY" and span[1] - span[0] > 1
        }
        counts = [len(span) for span in ranges.values()]
        scenes = file.scenes_bounding_rectangle or {None: file.total_bounding_rectangle}
        request.check_fits_whole((*counts, sum(area.w * area.h for area in scenes.values())), 4)
        for scene in scenes:
            planes = np.array(
                [
                    file.read(
                        plane={
                            a: span[i] for (a, span), i in zip(ranges.items(), index, strict=True)
                        },
                        scene=scene,
                    )
                    for index in np.ndindex(*counts)
                ]
            )
            pixels, colour = planes.reshape(*counts, *planes.shape[1:]), planes.shape[-1] > 1
            yield from _images(
                pixels[..., ::-1] if colour else pixels[..., 0],  # Stored as blue, green, red.
                [*ranges, *"YXS"[: 2 + colour]],
                "" if scene is None else f"scene {scene}",
                spacing=spacing,
                channel_names=names,
            )


def _nd2(path: Path, request: Request) -> Iterator[Image]:
    import nd2

    with nd2.ND2File(path) as file:
        request.check_fits_whole(file.shape, file.dtype.itemsize)
        periods = [getattr(loop.parameters, "periodMs", 0) / 1000 for loop in file.experiment]
        sizes = {
            a.upper(): size
            for a, size in file.voxel_size()._asdict().items()
            if a.upper() in file.sizes
        }
        names = (
            () if file.is_legacy else tuple(c.channel.name for c in file.metadata.channels or ())
        )
        spacing = _steps(sizes, max(periods, default=0))
        yield from _images(
            np.array(file.asarray()), list(file.sizes), "", spacing=spacing, channel_names=names
        )


def _lif(path: Path, request: Request) -> Iterator[Image]:
    import liffile

    with liffile.LifFile(path) as file:
        request.check_fits_whole((sum(math.prod(image.shape) for image in file.images),), 4)
        for image in file.images:
            steps = {
                a: abs(float(c[1] - c[0]))
                for a, c in image.coords.items()
                if a in "XYZT" and len(c) > 1
            }
            spacing = _steps({a: 1e6 * steps.get(a, 0) for a in "XYZ"}, steps.get("T", 0))
            yield from _images(image.asarray(), list(image.sizes), image.name, spacing=spacing)


def read(path: Path, request: Request) -> list[Image]:
    reader = {".nd2": _nd2, ".lif": _lif}.get(path.suffix.lower(), _czi)
    return list(reader(path, request))
