"""From RosettaSciIO's signals to images."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl.io import coordinates, units
from skellamctl.io.formats.rosetta import opening
from skellamctl.io.formats.rosetta.opening import Signal
from skellamctl.io.request import Request
from skellamctl.model import axis_names
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Window, full_value
from skellamctl.model.record import Record, parse_versioned

OURS = "skellamctl"  # In the metadata: the record, and the image's own axes.
_ENERGIES = ("eV", "keV", "meV", "1/cm", "cm^-1")
_NO_UNITS = ("pix", "[]")
_ORDER = "QTZABPCEYXS"


@dataclass(frozen=True)
class Source:
    """A signal without its data."""

    axes: list[dict[str, Any]]  # In the stored order,
    order: list[int | None]  # with the image's axis that each is; None for one of a single entry.
    metadata: dict[str, Any]
    original_metadata: dict[str, Any]


@dataclass(frozen=True)
class _Lazy:
    """A Dask array, read by windows."""

    array: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.array.chunksize

    def __getitem__(self, window: Window) -> np.ndarray:
        values = self.array[window].compute(scheduler="synchronous")
        return np.asarray(values.todense() if hasattr(values, "todense") else values)


def _title(signal: Signal) -> str:
    return str(signal["metadata"].get("General", {}).get("title") or "")


def _axes(signal: Signal) -> list[dict[str, Any]]:
    """In the array's order."""
    axes = sorted(enumerate(signal["axes"]), key=lambda a: a[1].get("index_in_array", a[0]))
    return [axis | {"size": n} for (_, axis), n in zip(axes, signal["data"].shape, strict=True)]


def _letters(signal: Signal) -> str:
    """Of the axes that have several entries."""
    axes = [axis for axis in _axes(signal) if axis["size"] > 1]
    names = [axis.get("name") for axis in axes]
    along = [n for n, axis in enumerate(axes) if not axis.get("navigate")]
    for place, axis in enumerate(axes):
        # What is measured at each point of a scan is a spectrum, whatever it is called.
        if axis.get("units") in _ENERGIES or along == [place]:
            names[place] = "energy"
        elif units.is_time(units.canonical(str(axis.get("units")))):
            names[place] = "time"
    # Two axes measured at once are a picture, such as a diffraction pattern or a streak.
    if len(along) == 2 and not ({*map(axis_names.letter, names)} >= {*"EYX"}):
        names = ["" if axis_names.letter(name) in "YX" else name for name in names]
        names[along[0]], names[along[1]] = ("x", "y") if axes[along[0]].get("name") == "x" else "yx"
    return axis_names.letters(names, [axis["size"] for axis in axes])


def _chosen(signals: list[Signal], wanted: str | None) -> list[Signal]:
    """Spectrum images if there are any, as the maps beside them are made from them."""
    usable = [s for s in signals if s["data"].dtype.kind in "buifV" and s["data"].size > 1]
    if not usable:
        raise SkellamError("it holds no array of real numbers; export an image as TIFF")
    if wanted is not None:
        if named := [signal for signal in usable if _title(signal) == wanted]:
            return named
        titles = ", ".join(dict.fromkeys(map(_title, usable)))
        raise SkellamError(f"it has no image called {wanted}; give --dataset one of {titles}")
    if ours := [signal for signal in usable if OURS in signal["metadata"]]:
        return ours
    usable = [s for s in usable if not s["data"].dtype.names] or usable  # Not the overview photo.
    cubes = [signal for signal in usable if {*"EYX"} <= {*_letters(signal)}]
    return cubes or [signal for signal in usable if "Y" in _letters(signal)] or usable


def _places(axis: dict[str, Any]) -> coordinates.Places:
    unit = axis.get("units")
    unit = unit if isinstance(unit, str) and unit not in _NO_UNITS else ""
    if axis.get("axis") is not None and np.asarray(axis["axis"]).dtype.kind in "uif":
        return axis["axis"], unit
    line = coordinates.Line(float(axis.get("offset") or 0), float(axis.get("scale") or 0), unit)
    return line.places(axis["size"])


def _layout(signal: Signal) -> tuple[str, list[int | None], float | None]:
    """The image's axes, which of them each stored one is, and its full opacity."""
    if layout := signal["metadata"].get(OURS, {}).get("layout"):
        found = parse_versioned(layout, 1)
        return found["axes"], found["order"], found["opaque"]
    letters, dtype = _letters(signal), signal["data"].dtype
    ranked = sorted(range(len(letters)), key=lambda place: _ORDER.index(letters[place]))
    places = map(ranked.index, range(len(letters)))
    return (
        "".join(letters[place] for place in ranked) + "S" * bool(dtype.names),
        [next(places) if extent > 1 else None for extent in signal["data"].shape],
        full_value(dtype[0]) if len(dtype.names or ()) == 4 else None,
    )


def _image(signal: Signal, notes: tuple[str, ...], held: bool) -> Image:
    stored, (axes, order, opaque) = _axes(signal), _layout(signal)
    own = {place: axis for place, axis in zip(order, stored, strict=True) if place is not None}
    pixels = np.array(signal["data"]) if held else signal["data"]
    pixels = pixels.squeeze(tuple(n for n, place in enumerate(order) if place is None))
    pixels = pixels.transpose(np.argsort([*own]).tolist())
    if colours := pixels.dtype.names:
        pixels = np.stack([pixels[name] for name in colours], -1)
    record = signal["metadata"].get(OURS, {}).get("record")
    source = Source(stored, order, signal["metadata"], signal.get("original_metadata", {}))
    return Image(
        pixels if held else _Lazy(pixels),
        axes,
        Record.from_json(record) if record else None,
        opaque=opaque,
        name=_title(signal),
        warnings=notes,
        native={"microscope": True, "rosetta": source},
        extras={"the microscope's settings": "rosetta"},
        **coordinates.fields({axes[place]: _places(axis) for place, axis in own.items()}),
    )


def read(path: Path, request: Request) -> list[Image]:
    with warnings.catch_warnings(action="ignore"):
        signals = opening.signals(path, request)
        chosen = _chosen(signals, request.dataset)
        itemsize = max(signal["data"].dtype.itemsize for signal in chosen)
        total = (sum(signal["data"].size for signal in chosen),)
        held = request.fits_whole(total, itemsize)
        for signal in chosen:  # A window costs at least a chunk.
            request.check_fits_whole(getattr(signal["data"], "chunksize", total), itemsize)
        rest = [_title(s) or "one untitled" for s in signals if all(s is not c for c in chosen)]
        left_out = f"it also holds {', '.join(dict.fromkeys(rest))}; --dataset chooses by name"
        notes = (left_out,) if rest and request.dataset is None else ()
        return [_image(signal, notes, held) for signal in chosen]
