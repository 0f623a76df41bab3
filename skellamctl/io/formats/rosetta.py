"""Bruker BCF, EMD, DigitalMicrograph and HyperSpy, read only, through RosettaSciIO.

That library is under the GPL, so it is an extra, and is imported only here.
"""

import importlib
import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl.data import axis_names
from skellamctl.data.errors import SkellamError
from skellamctl.data.image import Image, full_value
from skellamctl.io import units
from skellamctl.io.raw import TRUNCATED
from skellamctl.io.request import Request

Signal = dict[str, Any]
_READERS = {".bcf": "bruker", ".emd": "emd", ".hspy": "hspy"}
_ENERGIES = ("eV", "keV", "meV", "1/cm", "cm^-1")
_NO_UNITS = ("", "pix", "[]")
_ORDER = "QTZABPCEYXS"
_BCF_HEADER, _BCF_SIZES = 0x118, 0x124


def _check_bcf(path: Path) -> None:
    """Its library would read on in a cut file, and its compiled decoder past the end."""
    with path.open("rb") as file:
        file.seek(_BCF_SIZES)
        chunk, count = struct.unpack("<4xI28xI", file.read(40))
    if path.stat().st_size < _BCF_HEADER + chunk * count:
        raise SkellamError(TRUNCATED)


def _check_hdf5(path: Path, request: Request) -> None:
    import h5py

    sizes: list[int] = []
    with h5py.File(path, "r") as file:
        file.visititems(lambda _, node: sizes.append(getattr(node, "size", 0) or 0))
    request.check_fits_whole((sum(sizes),), 4)


def _signals(path: Path, request: Request) -> list[Signal]:
    name = _READERS.get(path.suffix.lower(), "digitalmicrograph")
    reader = importlib.import_module(f"rsciio.{name}").file_reader
    if name in ("emd", "hspy"):  # Read lazily, these would stay open.
        _check_hdf5(path, request)
        return reader(str(path))
    if name == "bruker":
        _check_bcf(path)
        return reader(str(path), lazy=True, index="all")
    request.check_fits_whole((path.stat().st_size // 4,), 4)
    return reader(str(path))


def _title(signal: Signal) -> str:
    return str(signal["metadata"].get("General", {}).get("title") or "")


def _described_axes(signal: Signal) -> list[dict[str, Any]]:
    """In the array's order, without those of one entry."""
    axes = sorted(enumerate(signal["axes"]), key=lambda a: a[1].get("index_in_array", a[0]))
    return [axis for (_, axis), n in zip(axes, signal["data"].shape, strict=True) if n > 1]


def _letters(signal: Signal) -> str:
    axes = _described_axes(signal)
    names = [axis.get("name") for axis in axes]
    along = [n for n, axis in enumerate(axes) if not axis.get("navigate")]
    for place, axis in enumerate(axes):
        # What is measured at each point of a scan is a spectrum, whatever it is called.
        if axis.get("units") in _ENERGIES or along == [place]:
            names[place] = "energy"
        elif units.is_time(units.canonical(str(axis.get("units")))):
            names[place] = "time"
    return axis_names.letters(names)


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
    cubes = [signal for signal in usable if {*"EYX"} <= {*_letters(signal)}]
    return cubes or [signal for signal in usable if "Y" in _letters(signal)] or usable


def _image(signal: Signal, cautions: tuple[str, ...]) -> Image:
    pixels, axes = np.array(signal["data"]).squeeze(), _letters(signal)
    steps = {
        letter: (abs(float(axis.get("scale") or 0)), units.canonical(axis["units"]))
        for letter, axis in zip(axes, _described_axes(signal), strict=True)
        if isinstance(axis.get("units"), str) and axis["units"] not in _NO_UNITS and letter != "Q"
    }
    if colours := pixels.dtype.names:
        pixels, axes = np.stack([pixels[name] for name in colours], -1), axes + "S"
    order = sorted(range(len(axes)), key=lambda place: _ORDER.index(axes[place]))
    return Image(
        pixels.transpose(order),
        "".join(axes[place] for place in order),
        opaque=full_value(pixels.dtype) if len(colours or ()) == 4 else None,
        spacing=units.usable(steps),
        name=_title(signal),
        cautions=cautions,
        native={"microscope": True},
        extras={"the microscope's settings": ""},
    )


def read(path: Path, request: Request) -> list[Image]:
    with warnings.catch_warnings(action="ignore"):
        signals = _signals(path, request)
        chosen = _chosen(signals, request.dataset)
        itemsize = max(signal["data"].dtype.itemsize for signal in chosen)
        request.check_fits_whole((sum(signal["data"].size for signal in chosen),), itemsize)
        rest = [_title(s) or "one untitled" for s in signals if all(s is not c for c in chosen)]
        left_out = f"it also holds {', '.join(dict.fromkeys(rest))}; --dataset chooses by name"
        cautions = (left_out,) if rest and request.dataset is None else ()
        return [_image(signal, cautions) for signal in chosen]
