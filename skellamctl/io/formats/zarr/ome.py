"""OME-Zarr's attributes: axes, scale and channels."""

import re
from typing import Any

import numpy as np

from skellamctl.data.image import Colour, Image, default_axes
from skellamctl.io import units

_ORDER = "TCZYX"
_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_RGB: tuple[Colour, ...] = ((255, 0, 0), (0, 255, 0), (0, 0, 255))
_WHITE = (255, 255, 255)
_SAMPLE_SIDE = 1024


def letters(names: list[str | None] | None, ndim: int) -> str:
    found = "".join(
        n.upper() if n and n.upper() in [*"TZCYXSQ"] else "C" if n == "channel" else "Q"
        for n in names or ()
    )
    return found if len(found) == ndim and "X" in found else default_axes(ndim)


def fields(ome: dict[str, Any], ndim: int) -> dict[str, Any]:
    """The `Image` fields that the attributes give."""
    scales = ome["multiscales"][0]
    described = [a if isinstance(a, dict) else {"name": a} for a in scales.get("axes", "tczyx")]
    by_kind = {"channel": "c", "time": "t"}
    axes = letters([by_kind.get(a.get("type", ""), a["name"]) for a in described], ndim)
    steps = np.ones(ndim)
    for owner in (scales["datasets"][0], scales):
        for change in owner.get("coordinateTransformations", ()):
            steps *= change.get("scale", 1)
    channels = ome.get("omero", {}).get("channels", ())
    names, colours = ([str(c.get(key, "")) for c in channels] for key in ("label", "color"))
    coloured = all(re.fullmatch("[0-9A-Fa-f]{6}", c) for c in colours) and {*colours} != {"FFFFFF"}
    spacing = {
        letter: (float(step), units.canonical(axis["unit"]))
        for letter, step, axis in zip(axes, steps, described, strict=False)
        if axis.get("unit")
    }
    return {
        "axes": axes,
        "spacing": units.usable(spacing),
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


def holds_step(axis: str, unit: str) -> bool:
    return units.is_time(unit) if axis == "T" else axis in "XYZ" and units.is_length(unit)


def multiscales(image: Image, named: str) -> list[dict[str, Any]]:
    axes, scale = [], []
    for place in order_of(named):
        step, unit = image.spacing.get(image.axes[place], (1.0, ""))
        known = holds_step(image.axes[place], unit)
        axis = {"name": named[place].lower(), "type": _KINDS[named[place]]}
        axes.append(axis | {"unit": units.spelled_out(unit)} if known else axis)
        scale.append(step if known else 1.0)
    changes: list[dict[str, Any]] = [{"type": "scale", "scale": scale}]
    if any(image.origin):
        starts = [image.origin[place] for place in order_of(named)]
        changes.append({"type": "translation", "translation": np.multiply(starts, scale).tolist()})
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
