"""What is already at a path that a run would write: who made it, and what else it holds."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from skellamctl import io
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.record import KINDS, Record
from skellamctl.runtime.memory import default_memory

# How a CSV, a JSON and an HTML report begin.
_REPORT = re.compile(
    rb'input,output,status,error,warnings|{\s*"schema": \d+,\s*"results"'
    rb"|<!doctype.*<title>skellamctl",
    re.DOTALL | re.IGNORECASE,
)
_REPORT_HEAD = 1024  # Bytes.
ZARR_METADATA = {"zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata"}
_DESKTOP_LITTER = re.compile(r"\.DS_Store|Thumbs\.db|\._.*")
_CHUNK = re.compile(r"(c|\d+)(\.\d+)*")


def record_of(path: Path, kind: str, hdu: str | None, column: str | None) -> Record | None:
    """The record of an image of this kind that skellamctl made; None for any other file."""
    # A file may be readable only as a whole, or only with the part named that was denoised.
    for part in dict.fromkeys([(None, None), (hdu, column)]):
        with suppress(OSError, SkellamError, MemoryError):
            for image in io.read(path, Request(default_memory(), *part, windows=True)):
                if image.record and image.record.kind == kind:
                    return image.record
    return None


def _json_object(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, RecursionError):
        if path.is_file() and isinstance(content := json.loads(path.read_bytes()), dict):
            return content
    return {}


def is_sidecar(path: Path) -> bool:
    content = _json_object(path)
    return "schema" in content and content.get("kind") in KINDS


def is_report(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return _REPORT.match(file.read(_REPORT_HEAD)) is not None
    return False


def is_zarr_node(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in ZARR_METADATA)


def _members(folder: Path) -> list[Path]:
    return [
        path
        for path in sorted(folder.iterdir())
        if path.name not in ZARR_METADATA and not _DESKTOP_LITTER.fullmatch(path.name)
    ]


def _levels(attributes: dict[str, Any]) -> set[str]:
    """The members of a group that hold its first image's pyramid."""
    try:
        datasets = attributes.get("ome", attributes)["multiscales"][0]["datasets"]
        return {level["path"] for level in datasets}
    except (LookupError, TypeError, AttributeError):
        return set()


def _not_chunks(folder: Path) -> Iterator[Path]:
    for path in _members(folder):
        if not _CHUNK.fullmatch(path.name) or (path.is_dir() and is_zarr_node(path)):
            yield path
        elif path.is_dir() and not path.is_symlink():
            yield from _not_chunks(path)


def _not_levels(folder: Path, levels: set[Path]) -> Iterator[Path]:
    for path in _members(folder):
        if path.is_dir() and path in levels:
            yield from _not_chunks(path)
        elif path.is_dir() and any(path in level.parents for level in levels):
            yield from _not_levels(path, levels)
        else:
            yield path


def _attributes(group: Path) -> dict[str, Any]:
    return _json_object(group / "zarr.json").get("attributes") or _json_object(group / ".zattrs")


def _is_set(attributes: dict[str, Any]) -> bool:
    kinds = {"plate", "well", "bioformats2raw.layout"}
    return not _levels(attributes) and not kinds.isdisjoint(attributes.get("ome", attributes))


def _extras_in_set(group: Path, source: Path) -> Iterator[Path]:
    """Every image must be one of ours, and all else a copy of what the source has."""
    for path in _members(group):
        attributes, own = _attributes(path), source / path.name
        if _levels(attributes):
            yield from extras_in_store(path, own) if "skellamctl" in attributes else [path]
        elif path.is_dir() and not path.is_symlink():
            yield from _extras_in_set(path, own)
        elif not own.exists():
            yield path


def extras_in_store(store: Path, source: Path) -> Iterator[Path]:
    """What a Zarr store holds beside one image, and that writing `source` would not bring back."""
    metadata = _json_object(store / "zarr.json")
    if metadata.get("node_type") == "array" or (store / ".zarray").is_file():
        yield from _not_chunks(store)
        return
    attributes = _attributes(store)
    if _is_set(attributes):
        yield from _extras_in_set(store, source)
        return
    for path in _not_levels(store, {store / level for level in _levels(attributes)}):
        own = source / path.name  # Labels and tables are copied.
        if (
            path.parent == store
            and path.is_dir()
            and "skellamctl" in attributes
            and (own.is_dir() or path.name == "labels")
        ):
            yield from (p for p in _members(path) if not (own / p.name).exists())
        else:
            yield path
