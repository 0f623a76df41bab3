"""The JSON file that ``calibrate`` writes and ``--calibration`` reads."""

import json
from pathlib import Path

from skellamctl.io import atomic
from skellamctl.model.detector import FIELDS, DetectorOptions
from skellamctl.model.errors import SkellamError
from skellamctl.model.record import checked_field, parse_versioned

SCHEMA = 1
_LARGEST = 2**20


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
    except SkellamError as error:
        raise SkellamError(f"{error}; make one with skellamctl calibrate") from None
    return DetectorOptions(gain, offset, read_noise, "calibration"), str(
        content.get("method") or ""
    )


def read(path: Path) -> tuple[DetectorOptions, str]:
    with path.open("rb") as file:
        return parse(file.read(_LARGEST))


def write(path: Path, detector: DetectorOptions, method: str) -> None:
    values = {name: getattr(detector, name) for name in FIELDS}
    content = {"schema": SCHEMA, "kind": "calibration", **values, "method": method}
    atomic.write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")
