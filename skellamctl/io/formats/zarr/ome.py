"""OME-Zarr's attributes: axes, scale and channels."""

import re
from typing import Any

import numpy as np

from skellamctl.io import coordinates, units
from skellamctl.io.coordinates import Line
from skellamctl.model import axis_names
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Colour, Image

_VERSIONS = ("0.1", "0.2", "0.3", "0.4", "0.5")
_ORDER = "TCZYX"
_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_RGB: tuple[Colour, ...] = ((255, 0, 0), (0, 255, 0), (0, 0, 255))
_WHITE = (255, 255, 255)
_SAMPLE_SIDE = 1024


def check_version(ome: dict[str, Any]) -> None:
    """Later versions place their pixels in other ways, which would be lost or made false."""
    described = (ome, *ome.get("multiscales", ())[:1], ome.get("plate", {}), ome.get("well", {}))
    for version in (str(each["version"]) for each in described if "version" in each):
        if version.partition("-")[0] not in _VERSIONS:
            raise SkellamError(
                f"it is OME-Zarr {version}, and only {_VERSIONS[0]} to {_VERSIONS[-1]} are known; "
                "convert it to one of those, or give the path of an array inside it"
            )


def fields(ome: dict[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    """The `Image` fields that the attributes give."""
    scales = ome["multiscales"][0]
    described = [a if isinstance(a, dict) else {"name": a} for a in scales.get("axes", "tczyx")]
    if len(described) != len(shape):
        described = [{"name": ""}] * len(shape)
    kinds = (a["type"] if a.get("type") in ("channel", "time") else a["name"] for a in described)
    axes = axis_names.letters([*kinds], shape)
    steps, origins = np.ones(len(shape)), np.zeros(len(shape))
    for owner in (scales["datasets"][0], scales):
        for change in owner.get("coordinateTransformations", ()):
            steps *= change.get("scale", 1)
            origins = origins * change.get("scale", 1) + change.get("translation", 0)
    channels = ome.get("omero", {}).get("channels", ())
    names, colours = ([str(c.get(key, "")) for c in channels] for key in ("label", "color"))
    coloured = all(re.fullmatch("[0-9A-Fa-f]{6}", c) for c in colours) and {*colours} != {"FFFFFF"}
    lines = {
        letter: Line(origin, step, units.canonical(axis.get("unit") or ""))
        for letter, origin, step, axis in zip(axes, origins, steps, described, strict=True)
        if letter != "Q"
    }
    moved = {a: line.places(shape[axes.index(a)]) for a, line in lines.items() if line.origin}
    return {
        "axes": axes,
        "spacing": units.usable({a: (float(s), unit) for a, (_, s, unit) in lines.items() if unit}),
        "coordinates": moved,
        "name": str(scales.get("name") or ""),
        "channel_names": tuple(names) if any(names) else (),
        "channel_colours": tuple(tuple(bytes.fromhex(c)) for c in colours) if coloured else (),
    }


def named_axes(axes: str) -> str | None:
    """Each axis as one of OME-Zarr's five, or None if they do not suffice."""
    free = [letter for letter in "ZTC" if letter not in axes]
    named = list(axes)
    # Unnamed stacks choose last, as the axes that are never mixed must stay so.
    for place in sorted(range(len(axes)), key=lambda n: axes[n] == "Q"):
        if axes[place] not in _ORDER:
            if not free:
                return None
            named[place] = free.pop(0 if axes[place] == "Q" else -1)
    return "".join(named) if "Y" in axes and "X" in axes else None


def order_of(named: str) -> tuple[int, ...]:
    return tuple(named.index(letter) for letter in _ORDER if letter in named)


def lines(image: Image, named: str) -> dict[str, Line]:
    """The places that OME-Zarr can state. A spectrum's go with the channels that stand for it."""
    found = {}
    for axis, name in zip(image.axes, named, strict=True):
        if (line := coordinates.line_of(image, axis)) and line.step > 0:
            usual = units.is_time(line.unit) if axis == "T" else units.is_length(line.unit)
            if (axis == name != "C" and usual) or (axis, name) == ("E", "C"):
                found[axis] = line
    return found


def multiscales(image: Image, named: str) -> list[dict[str, Any]]:
    axes, scale, starts, known = [], [], [], lines(image, named)
    for place in order_of(named):
        unknown = Line(float(image.origin[place] if image.origin else 0), 1.0, "")
        origin, step, unit = known.get(image.axes[place], unknown)
        axis = {"name": named[place].lower(), "type": _KINDS[named[place]]}
        axes.append(axis | {"unit": units.spelled_out(unit)} if unit else axis)
        scale.append(step)
        starts.append(origin)
    changes: list[dict[str, Any]] = [{"type": "scale", "scale": scale}]
    if any(starts):
        changes.append({"type": "translation", "translation": starts})
    level = {"path": "0", "coordinateTransformations": changes}
    name = {"name": image.name} if image.name else {}
    return [{"version": "0.4", **name, "axes": axes, "datasets": [level]}]


def move(scales: dict[str, Any], starts: list[int]) -> None:
    """Make a source's description true of a crop, which has only the full-size level."""
    del scales["datasets"][1:]
    changes = scales["datasets"][0].get("coordinateTransformations")
    if changes:  # Versions before 0.4 have no coordinates.
        old = next((c["translation"] for c in changes if "translation" in c), 0)
        moved = np.multiply(starts, changes[0].get("scale", 1)) + old
        changes[1:] = [{"type": "translation", "translation": moved.tolist()}]


def _window(array: Any, stored_axes: str, channel: int) -> dict[str, float]:
    """A range to display, from the middle of the middle plane."""
    place = [slice(max(n - _SAMPLE_SIDE, 0) // 2, (n + _SAMPLE_SIDE) // 2) for n in array.shape]
    for axis, letter in enumerate(stored_axes[:-2]):
        index = channel if letter == "C" else array.shape[axis] // 2
        place[axis] = slice(index, index + 1)
    values = array[tuple(place)].astype(float)
    low = float(np.fmin.reduce(values, axis=None, initial=0))
    high = float(np.fmax.reduce(values, axis=None, initial=low)) or 1.0
    return {"min": low, "max": high, "start": low, "end": high}


def omero(image: Image, named: str, array: Any) -> dict[str, Any] | None:
    """The channels' names and colours, if there are any. Each must have a colour and a window."""
    stored_axes = "".join(named[place] for place in order_of(named))
    count = array.shape[stored_axes.index("C")] if "C" in named else 1
    names, colours = image.channel_names, image.channel_colours
    if "S" in image.axes and "C" not in image.axes and count >= 3:
        colours = (*_RGB, _WHITE)[:count]
    if count not in (len(names), len(colours)):
        return None
    return {
        "channels": [
            {
                **({"label": names[n]} if len(names) == count else {}),
                "color": bytes(colours[n] if len(colours) == count else _WHITE).hex().upper(),
                "window": _window(array, stored_axes, n),
                "active": not (image.alpha and n == count - 1),
            }
            for n in range(count)
        ]
    }
