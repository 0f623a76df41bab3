"""The JSON file that ``calibrate`` writes and ``--calibration`` reads."""

import base64
import json
import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl.io import atomic
from skellamctl.model.detector import FIELDS, DetectorOptions, SensorMaps
from skellamctl.model.errors import SkellamError
from skellamctl.model.record import checked_field, parse_versioned

SCHEMA = 2
_MOST_PIXELS = 2**25
_LARGEST = 2**20 + 18 * _MOST_PIXELS
_MAP_TYPES = {"offset": "<f4", "read_noise": "<f4", "gain": "<f4", "bad": "u1"}


def _packed(maps: SensorMaps) -> dict[str, Any]:
    """Each map in C order, compressed by zlib, in Base64."""
    streams = {name: vars(maps)[name].astype(kind).tobytes() for name, kind in _MAP_TYPES.items()}
    texts = {name: base64.b64encode(zlib.compress(raw)).decode() for name, raw in streams.items()}
    return {"shape": maps.bad.shape, **texts}


def _unpacked(content: Any) -> SensorMaps:
    try:
        shape = content["shape"]
        if not 0 < math.prod(shape) <= _MOST_PIXELS or min(shape) < 1:
            raise ValueError(shape)
        offset, read_noise, gain, bad = (
            np.frombuffer(
                zlib.decompressobj().decompress(
                    base64.b64decode(content[name]), 4 * math.prod(shape)
                ),
                kind,
            ).reshape(shape)
            for name, kind in _MAP_TYPES.items()
        )
    except (KeyError, TypeError, ValueError, zlib.error):
        raise SkellamError("its maps are damaged") from None
    if not np.isfinite([offset, read_noise, gain]).all() or gain.min() <= 0 or read_noise.min() < 0:
        raise SkellamError("its maps hold values that no detector has")
    return SensorMaps(offset, read_noise, gain, bad != 0)


def parse(text: bytes) -> tuple[DetectorOptions, str]:
    """The values, and how they were measured."""
    try:
        content = parse_versioned(text, SCHEMA)
        if content.get("kind", "calibration") != "calibration" or content.get("gain") is None:
            raise SkellamError("it is not a calibration with a gain")
        gain, offset, read_noise = (
            None if content.get(name) is None else checked_field(name, content[name])
            for name in FIELDS
        )
        maps = None if content.get("maps") is None else _unpacked(content["maps"])
    except SkellamError as error:
        raise SkellamError(f"{error}; make one with skellamctl calibrate") from None
    return DetectorOptions(gain, offset, read_noise, "calibration", maps), str(
        content.get("method") or ""
    )


def read(path: Path) -> tuple[DetectorOptions, str]:
    with path.open("rb") as file:
        head = file.read(2**20)  # An image given by mistake is not read whole.
        return parse(head + file.read(_LARGEST) if b'"maps"' in head else head)


def write(path: Path, detector: DetectorOptions, method: str) -> None:
    values = {name: getattr(detector, name) for name in FIELDS}
    content = {"schema": SCHEMA, "kind": "calibration", **values, "method": method}
    if detector.maps is not None:
        content["maps"] = _packed(detector.maps)
    atomic.write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")
