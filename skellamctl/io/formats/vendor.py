"""Zeiss CZI, Nikon ND2 and Leica LIF, read only. Each scene or position is one image."""

import itertools
import math
import platform
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl.io import coordinates
from skellamctl.io.raw import TRUNCATED
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image

_ORDER = "TZECYXS"
_SETTINGS = {"the microscope's settings": ""}


def _images(pixels: np.ndarray, axes: list[str], name: str, **fields: Any) -> Iterator[Image]:
    """In OME's order of axes. Positions, tiles and other unknown axes become separate images."""
    axes = ["E" if axis in "λΛ" and "E" not in axes else axis for axis in axes]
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
        image = Image(
            pixels[index],
            letters,
            name=label,
            native={"microscope": True},
            extras=_SETTINGS,
            **fields,
        )
        yield coordinates.as_spectrum(image)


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


def _czi_planes(file: Any) -> list[dict[str, int]]:
    """Each stored block's place. The library's own ranges start at 0 whatever the file's do."""
    found = []

    def note(_: int, block: Any) -> bool:
        found.append(block.coordinate.to_dict())
        return True

    file.enumerate_subblocks(note)
    return found


def _czi(path: Path, request: Request) -> Iterator[Image]:
    try:
        from pylibCZIrw import czi
    except ImportError as error:
        if sys.version_info < (3, 14) and (sys.platform, platform.machine()) != (
            "darwin",
            "x86_64",
        ):
            raise
        raise SkellamError(
            "CZI files need pylibCZIrw, which is not built for Python 3.14 or Intel Macs; "
            "use another Python or machine, or export it as OME-TIFF"
        ) from error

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
        scenes = file.scenes_bounding_rectangle or {None: file.total_bounding_rectangle}
        found = _czi_planes(file)
        for scene, area in scenes.items():
            # Scenes need not have the same planes.
            own = [plane for plane in found if scene is None or plane.get("S", scene) == scene]
            used = {a: sorted({plane[a] for plane in own if a in plane}) for a in file.CZI_DIMS}
            first = {a: places[0] for a, places in used.items() if places and a != "S"}
            ranges = {a: used[a] for a in first if len(used[a]) > 1}
            counts = [len(places) for places in ranges.values()]
            request.check_fits_whole((*counts, len(scenes) * area.w * area.h), 4)
            kinds = [file.get_channel_pixel_type(c) for c in used["C"] or [0]]
            planes = np.array(
                [
                    file.read(
                        plane=first | dict(zip(ranges, places, strict=True)),
                        scene=scene,
                        pixel_type=kinds[0] if len(set(kinds)) == 1 else None,
                    )
                    for places in itertools.product(*ranges.values())
                ]
            )
            pixels, colour = planes.reshape(*counts, *planes.shape[1:]), planes.shape[-1] > 1
            yield from _images(
                pixels[..., ::-1] if colour else pixels[..., 0],  # Stored as blue, green, red.
                [*ranges, *"YXS"[: 2 + colour]],
                "" if scene is None else f"scene {scene}",
                spacing=spacing,
                channel_names=tuple(names[c] for c in used["C"] if c < len(names)) or names,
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
        # Raw FLIM data is a stream of photons in a secret coding. The images made from it follow.
        images = [image for image in file.images if not image.is_flim]
        skipped = ", ".join(image.name for image in file.images if image.is_flim)
        if not images:
            holds = "only raw FLIM data" if skipped else "no images"
            raise SkellamError(f"it holds {holds}; export an image from LAS X as TIFF")
        notes = (f"its raw FLIM data ({skipped}) cannot be read, and is left out",) * bool(skipped)
        size = path.stat().st_size
        if any(math.prod(image.shape) * image.dtype.itemsize > size for image in images):
            raise SkellamError(TRUNCATED)
        request.check_fits_whole((sum(math.prod(image.shape) for image in images),), 4)
        for image in images:
            steps = {
                a: abs(float(c[1] - c[0]))
                for a, c in image.coords.items()
                if a in "XYZT" and len(c) > 1
            }
            spacing = _steps({a: 1e6 * steps.get(a, 0) for a in "XYZ"}, steps.get("T", 0))
            bands = [1e9 * image.coords[a] for a in image.sizes if a in "λΛ" and a in image.coords]
            placed = coordinates.fields({"E": (bands[0], "nm")} if bands else {})
            placed["spacing"] |= spacing
            yield from _images(
                image.asarray(), list(image.sizes), image.name, warnings=notes, **placed
            )


def read(path: Path, request: Request) -> list[Image]:
    reader = {".nd2": _nd2, ".lif": _lif}.get(path.suffix.lower(), _czi)
    return list(reader(path, request))
