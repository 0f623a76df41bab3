"""Digests of what an output was made from, by which ``--update`` knows if it is current."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from skellamctl.io.request import split_hdu
from skellamctl.jobs.paths import places
from skellamctl.model.record import DIGEST_LENGTH, Provenance


def _digest(items: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for item in items:
        digest.update(json.dumps(item, default=repr).encode())
    return digest.hexdigest()[:DIGEST_LENGTH]


def _given(settings: Any) -> Iterator[tuple[str, object]]:
    """Every option that is set, so that one added later counts with no change here."""
    for field in fields(settings):
        value = getattr(settings, field.name)
        if is_dataclass(value):
            yield from _given(value)
        elif value is not None and value is not False:
            yield field.name, value


def _files_in(path: Path) -> Iterator[Path]:
    """A store's own date does not move when a chunk is rewritten, so each of its files counts."""
    if not os.path.isdir(path):
        yield from places.with_sidecar(path)
    for root, folders, names in os.walk(path, followlinks=True):
        folders.sort()
        yield from (Path(root, name) for name in sorted(names))


def _sizes_and_dates(paths: Iterable[Path]) -> Iterator[tuple[str, int, int]]:
    for path in paths:
        for file in _files_in(path):
            try:
                status = file.stat()
            except OSError:  # A sidecar that is absent, or an input whose reading will say why.
                continue
            # Not the whole path: moving a project, with its dates, leaves it current.
            yield file.relative_to(path.parent).as_posix(), status.st_size, status.st_mtime_ns


def provenance_of(inputs: Iterable[Path], settings: Any, version: str | None = None) -> Provenance:
    """`settings` is a dataclass of options, in which each path is one more input.

    `version` is given where another release would compute other values.
    """
    given = [*_given(settings), *([("version", version)] if version else [])]
    paths = {name: split_hdu(value) for name, value in given if isinstance(value, Path)}
    files = [file for file, _ in paths.values()]
    options = [(name, paths[name][1] or True if name in paths else v) for name, v in given]
    return Provenance(
        _digest(sorted(options, key=str)), _digest(_sizes_and_dates([*inputs, *files]))
    )
