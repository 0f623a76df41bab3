"""The record: what an output file says of its own making."""

import json
import re
from dataclasses import dataclass, fields
from typing import Any

from skellamctl.model.errors import SkellamError, check_number

SCHEMA = 3
DIGEST_LENGTH = 12  # Hexadecimal digits: few, as the record shares MRC's ten labels.
KINDS = ("noisy", "denoised", "uncertainty", "significance")
MAPS = KINDS[2:]  # They describe an estimate, and are not light.
_TEXTS = ("method", "version", "crop", "thinned")

# A number, or one number for each channel.
PerChannel = float | tuple[float, ...]


@dataclass(frozen=True)
class Provenance:
    """Digests of what an output was made from."""

    options: str  # Those that affect its values.
    inputs: str  # Each file's name, size and date.

    @classmethod
    def from_content(cls, content: dict) -> "Provenance | None":
        digests = [content.get(field.name) for field in fields(cls)]
        if digests == [None, None]:
            return None
        if not all(isinstance(d, str) and re.fullmatch("[0-9a-f]+", d) for d in digests):
            raise SkellamError("options and inputs must be hexadecimal digests")
        return cls(content["options"], content["inputs"])


@dataclass(frozen=True)
class Record:
    """Stored as JSON in the file's metadata. ``value = stored / stretch + zero``."""

    kind: str
    scale: float | None = None  # Photons per grey level of the clean image.
    seed: int | None = None
    gain: PerChannel | None = None
    offset: PerChannel | None = None
    read_noise: PerChannel | None = None
    stretch: float = 1.0
    zero: float = 0.0
    method: str | None = None  # That denoised it.
    blank: int | None = None  # The stored integer that marks a missing pixel.
    provenance: Provenance | None = None
    version: str | None = None  # Of skellamctl.
    crop: str | None = None  # The part of its source that it shows, as ``--crop`` names it.
    thinned: str | None = None  # How it was thinned, so that the draw can be made again.

    def to_json(self) -> str:
        content = {"schema": SCHEMA, **vars(self)}
        if provenance := content.pop("provenance"):
            content |= vars(provenance)
        for optional in (*_TEXTS, "blank"):
            if content[optional] is None:
                del content[optional]
        return json.dumps(content, separators=(",", ":"), allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Record":
        try:
            content = parse_versioned(text, SCHEMA)
            if content.get("kind") not in KINDS:
                raise SkellamError(f"kind must be one of {', '.join(KINDS)}")
            texts: dict[str, Any] = {name: content.get(name) for name in _TEXTS}
            for name, value in texts.items():
                if not isinstance(value, str | None):
                    raise SkellamError(f"{name} must be text")
            numbers: dict[str, Any] = {
                field.name: checked_field(field.name, content[field.name])
                for field in fields(cls)[1:]
                if content.get(field.name) is not None and field.name not in (*_TEXTS, "provenance")
            }
            provenance = Provenance.from_content(content)
        except SkellamError as error:
            raise SkellamError(
                f"its skellamctl record is unusable ({error}); make the file again"
            ) from None
        return cls(content["kind"], provenance=provenance, **texts | numbers)


def parse_versioned(text: str | bytes, newest: int) -> dict:
    """A JSON object whose ``schema`` this release knows."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        raise SkellamError("it is not valid JSON") from None
    if not isinstance(content, dict) or type(content.get("schema")) is not int:
        raise SkellamError("it has no schema number")
    if not 1 <= content["schema"] <= newest:
        raise SkellamError(f"schema {content['schema']} needs a newer skellamctl")
    return content


def checked_field(name: str, value: object) -> PerChannel:
    """One numeric field of a record or calibration file, or a line saying what is wrong."""
    if name in ("gain", "offset", "read_noise") and isinstance(value, list) and value:
        return tuple(_checked_number(name, item) for item in value)
    if name in ("seed", "blank"):
        if type(value) is not int:
            raise SkellamError(f"{name} must be a whole number")
        return value
    return _checked_number(name, value)


def _checked_number(name: str, value: object) -> float:
    if type(value) not in (int, float) or abs(value) > 1e300:  # type: ignore[arg-type]
        raise SkellamError(f"{name} must be a finite number")
    return check_number(
        name,
        value,
        above=0 if name in ("gain", "scale", "stretch") else None,
        at_least=0 if name == "read_noise" else None,
    )
