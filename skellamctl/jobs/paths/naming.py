"""Gives every output its name. `guard` says whether it may be written."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from skellamctl import io
from skellamctl.io import families
from skellamctl.io.families import Format
from skellamctl.jobs.paths import places
from skellamctl.jobs.paths.discovery import Inputs, Source, is_folder, is_single_file
from skellamctl.model.errors import SkellamError
from skellamctl.model.record import Provenance


@dataclass(frozen=True)
class Destination:
    """The options that say where outputs go."""

    output: str | None = None
    format: str | None = None
    overwrite: bool = False
    skip_existing: bool = False
    update: bool = False

    def check(self, inputs: Sequence[str]) -> None:
        if self.overwrite + self.skip_existing + self.update > 1:
            raise SkellamError("give only one of --overwrite, --skip-existing and --update")
        wanted = families.writable_format(extension_of(self.format)) if self.format else None
        if self.output is not None and self.is_file(is_single_file(inputs)):
            extension = families.split_name(Path(self.output).name)[1]
            if not extension and not wanted:
                raise SkellamError(
                    f"{self.output} names no format; end it in .tif or the like, or in / for a "
                    "folder"
                )
            if extension and wanted not in (None, families.writable_format(extension)):
                raise SkellamError(f"{self.output} is not in --format {self.format}; leave one out")

    def is_file(self, single: bool) -> bool:
        named = self.output is not None and not self.output.endswith(("/", os.sep))
        return single and named and not is_folder(Path(self.output or ""))


@dataclass(frozen=True)
class Target:
    source: Source
    path: Path
    kind: str  # A record's kind, or "calibration".
    problem: str | None = None
    done: bool = False  # It exists, and is to be skipped.
    note: str | None = None
    provenance: Provenance | None = None  # What its record will hold.


def extension_of(name: str) -> str:
    """The writable extension that ``--format`` names."""
    extension = "." + name.lower().lstrip(".")
    families.writable_format(extension)
    return extension


def _default_extension(source: Source, keeps: Callable[[Format], bool]) -> str:
    extension = families.split_name(source.path.name)[1]
    try:
        family = families.BY_EXTENSION[extension] if extension else io.identify(source.path)
    except (OSError, SkellamError):  # Reading it will say why.
        return ".tif"
    if not family.writable:
        return family.becomes if keeps(families.BY_EXTENSION[family.becomes]) else ".tif"
    return (extension or family.extensions[0]) if keeps(family) else ".tif"


def _place(
    source: Source, to: Destination, kind: str, extension: str, full_name: bool = False
) -> Path:
    stem = source.path.name if full_name else families.split_name(source.path.name)[0]
    if to.output is None:
        return source.path.with_name(f"{stem}_{kind}{extension}")
    return Path(to.output, *source.relative.parts[:-1], stem + extension)


def assign(
    sources: Sequence[Source],
    to: Destination,
    single: bool,
    kind: str,
    keeps: Callable[[Format], bool],
) -> list[Target]:
    """A target for each source. `keeps` says whether an input's own format can hold its output."""
    targets = []
    for source in sources:
        if source.problem:
            targets.append(Target(source, source.path, kind, source.problem))
            continue
        extension = extension_of(to.format) if to.format else _default_extension(source, keeps)
        path = Path(to.output or "") if to.is_file(single) else _place(source, to, kind, extension)
        if to.is_file(single) and to.format and not families.split_name(path.name)[1]:
            path = path.with_name(path.name + extension)
        targets.append(Target(source, path, kind))
    names = Counter(str(target.path).casefold() for target in targets if not target.problem)
    for number, target in enumerate(targets):
        own, new = (families.split_name(p.name)[1] for p in (target.source.path, target.path))
        if names[str(target.path).casefold()] > 1 and own != new and not target.problem:
            targets[number] = replace(
                target,
                path=_place(target.source, to, kind, new, full_name=True),
                note="another input has the same name, so the output's name keeps the extension",
            )
    return targets


def without_outputs(
    inputs: Inputs, to: Destination, kind: str, *keeps: Callable[[Format], bool]
) -> Inputs:
    """A shell's glob also lists what an earlier run wrote beside its inputs."""
    suspects = [s for s in inputs.sources if f"_{kind}" in s.path.name and not s.problem]
    if to.output is not None or not suspects:
        return inputs
    outputs = {
        places.entry(target.path)
        for keep in keeps
        for target in assign(inputs.sources, to, False, kind, keep)
        if not target.problem
    }
    earlier = {source.path for source in suspects if places.entry(source.path) in outputs}
    return Inputs(
        [source for source in inputs.sources if source.path not in earlier],
        [*inputs.passed_over, *earlier],
    )
