"""The one check on every path that a run writes, made before any work.

No output, sidecar, uncertainty map, calibration or report may be, hold or lie inside an input, or
another of them. What exists is replaced only as the options allow.
"""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from skellamctl import io
from skellamctl.io import families
from skellamctl.jobs.loading import Reading
from skellamctl.jobs.paths import contents, places
from skellamctl.jobs.paths.discovery import Inputs, is_folder
from skellamctl.jobs.paths.naming import Destination, Target
from skellamctl.model.errors import SkellamError
from skellamctl.model.record import KINDS, MAPS, Record

_COMPANION = "companion file"
_ROLES = {**{kind: f"{kind} map" for kind in MAPS}, "calibration": "calibration"}


@dataclass(frozen=True, eq=False)
class _Written:
    """A path that the run will write."""

    path: Path
    role: str  # As messages call it.
    target: Target | None = None


def _locations(path: Path) -> set[Path]:
    """A link counts both where it is and where it leads."""
    entry = places.entry(path)
    return {entry, places.real(entry)} if os.path.islink(entry) else {entry}


def _written_for(target: Target) -> list[_Written]:
    if target.problem:
        return []
    paths = places.with_sidecar(target.path) if target.kind in KINDS else [target.path]
    roles = _ROLES.get(target.kind, "output"), "sidecar"
    beside = io.companions(target.source.path, target.path)
    return [
        *(_Written(path, role, target) for path, role in zip(paths, roles, strict=False)),
        *(_Written(path, _COMPANION, target) for path in beside),
    ]


def _clashes_with_inputs(
    written: Sequence[_Written], read: Iterable[Path]
) -> Iterator[tuple[_Written, str]]:
    inputs = {location: path for path in read for location in _locations(path)}
    same = {places.identity(location): path for location, path in inputs.items()}
    folders = {folder: path for location, path in inputs.items() for folder in location.parents}
    holding = {places.identity(folder): path for folder, path in folders.items()}
    identity_of = cache(places.identity)  # Thousands of outputs share a few folders.
    for item in written:
        for location in _locations(item.path):
            identity = places.identity(location)
            if identity in same:
                yield item, "it is an input"
            elif identity in holding:
                yield item, f"it holds {holding[identity]}, which is an input"
            for folder in map(identity_of, location.parents):
                if folder in same:
                    yield item, f"it lies inside {same[folder]}, which is an input"


def _portable_parts(location: Path) -> tuple[str, ...]:
    """Names that differ only in case, or in how accents are coded, are one file on many disks."""
    return tuple(unicodedata.normalize("NFC", str(location)).casefold().split(os.sep))


def _clashes_among(written: Sequence[_Written]) -> Iterator[tuple[_Written, str]]:
    at = defaultdict[tuple[str, ...], list[_Written]](list)
    for item in written:
        for parts in {*map(_portable_parts, _locations(item.path))}:
            at[parts].append(item)
    for parts, items in at.items():
        for item in items if len(items) > 1 else ():
            other = items[item is items[0]]
            if item.target and other.target and item.target.source != other.target.source:
                yield item, "another input would also be written there"
            elif item.role == "output":
                yield item, f"the {other.role} {other.path} would replace the output"
            else:
                yield item, f"it would replace the {other.role} {other.path}"
        for depth in range(1, len(parts)):
            for outer in at.get(parts[:depth], ()):
                yield outer, f"it would hold the {items[0].role} {items[0].path}"
                yield from ((i, f"it lies inside the {outer.role} {outer.path}") for i in items)


def _never_replaced(item: _Written) -> str | None:
    """Why no option lets this be replaced, if so."""
    path = places.entry(item.path)
    if path.name in contents.ZARR_METADATA:
        return "that name belongs to a Zarr store"
    if not os.path.exists(path):
        return None
    if item.role == "sidecar":
        return None if contents.is_sidecar(path) else "another program's file is there"
    if path.is_file():
        return None
    family = families.named(path)
    if not (item.target and family and family.folder and contents.is_zarr_node(path)):
        return "what is there is not a file or an image to replace"
    try:
        extra = next(contents.extras_in_store(path, item.target.source.path), None)
    except OSError as error:
        return f"the store there cannot be listed ({error.strerror})"
    return (
        f"that store also holds {extra.relative_to(path)}, which would be lost" if extra else None
    )


class Guard:
    """Knows all that a run reads, and its reports."""

    def __init__(
        self,
        inputs: Inputs,
        also_read: Iterable[Path | None],
        reports: Sequence[Path],
        reading: Reading,
    ) -> None:
        named = [
            *(path for source in inputs.sources if not source.problem for path in source.files),
            *(path for path in also_read if path and not is_folder(path)),
        ]
        self._read = [file for path in named for file in places.with_sidecar(path)]
        self._passed_over = {*map(places.entry, inputs.passed_over)}
        self._reports = [_Written(path, "report") for path in reports]
        self._reading = reading

    def check(self, targets: Sequence[Target] = (), to: Destination | None = None) -> list[Target]:
        """The targets, each marked if it is refused or to be skipped. Call it once, with them all.

        A report that may not be written stops the whole run.
        """
        to, each = to or Destination(), [*map(_written_for, targets)]
        written = [*self._reports, *(item for items in each for item in items)]
        clashes: dict[_Written, str] = {}
        for item, cause in (*_clashes_with_inputs(written, self._read), *_clashes_among(written)):
            clashes.setdefault(item, cause)
        for report in self._reports:
            self._check_report(report, clashes.get(report), to)
        checked = []
        for target, items in zip(targets, each, strict=True):
            try:
                for item in items:
                    _refuse_if(item, clashes.get(item))
                checked.append(self._settled(target, items, to) if items else target)
            except SkellamError as error:
                checked.append(replace(target, problem=str(error)))
        return checked

    def _check_report(self, report: _Written, clash: str | None, to: Destination) -> None:
        _refuse_if(report, clash or _never_replaced(report))
        path = places.entry(report.path)
        if os.path.lexists(path) and not contents.is_report(path):
            if path in self._passed_over:
                _refuse_if(report, "it is an input")
            if to.update:
                _refuse_if(report, "--update replaces only skellamctl's own reports")

    def _settled(self, target: Target, items: Sequence[_Written], to: Destination) -> Target:
        """What the options make of a file that is there already."""
        path = places.entry(target.path)
        exists = os.path.lexists(path)
        if to.skip_existing and os.path.exists(path):
            return replace(target, done=True)
        record = self._record(path, target) if exists and to.update else None
        if record and record.provenance and record.provenance == target.provenance:
            return replace(target, done=True)
        for item in items:
            _refuse_if(item, _never_replaced(item))
        for item in (item for item in items if item.role == _COMPANION and not exists):
            if os.path.lexists(item.path) and not to.overwrite:
                raise SkellamError(f"{item.path} exists; add --overwrite")
        if exists and to.update and not record:
            raise SkellamError(
                f"{target.path} is not this command's {items[0].role}, so --update leaves it; "
                "check that input and output are not swapped, or remove it"
            )
        if exists and not to.update and not to.overwrite:
            ways = "--overwrite" + " or --skip-existing" * (target.kind in KINDS)
            raise SkellamError(f"{target.path} exists; add {ways}")
        # Among the inputs, it was only presumed to be an earlier run's output.
        if path in self._passed_over and not (record or self._record(path, target)):
            _refuse_if(items[0], "it is an input")
        return target

    def _record(self, path: Path, target: Target) -> Record | None:
        return contents.record_of(path, target.kind, self._reading.hdu, self._reading.column)


def _refuse_if(item: _Written, cause: str | None) -> None:
    if cause:
        raise SkellamError(
            f"cannot write the {item.role} {item.path}: {cause}; choose another name"
        )
