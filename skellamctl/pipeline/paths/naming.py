"""Settles every output's name, and what stands in its way, before anything is written."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from skellamctl import io
from skellamctl.io import families
from skellamctl.io.families import Format
from skellamctl.model.errors import SkellamError
from skellamctl.pipeline.paths.discovery import Source, is_folder, is_single_file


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
    problem: str | None = None
    done: bool = False  # It exists, and is to be skipped.
    note: str | None = None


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
        return ".ome.tif"
    return (extension or family.extensions[0]) if keeps(family) else ".tif"


def _place(
    source: Source, to: Destination, suffix: str, extension: str, full_name: bool = False
) -> Path:
    stem = source.path.name if full_name else families.split_name(source.path.name)[0]
    if to.output is None:
        return source.path.with_name(stem + suffix + extension)
    return Path(to.output, *source.relative.parts[:-1], stem + extension)


def file_identity(path: Path) -> tuple[int, int] | None:
    """The same for every name of a file, links included; None if there is no such file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _obstacle(target: Target, to: Destination, protected: set[tuple[int, int] | None]) -> Target:
    path, identity = target.path, file_identity(target.path)
    if identity in protected or any(
        file_identity(p) in protected for p in path.parents if ".zarr" in p.name
    ):
        return replace(target, problem=f"the output {path} is an input; choose another with -o")
    if identity is None:
        return target
    if to.skip_existing:
        return replace(target, done=True)
    if not to.overwrite and not to.update:
        return replace(target, problem=f"{path} exists; add --overwrite or --skip-existing")
    if not path.is_file() and not any(
        (path / n).exists() for n in ("zarr.json", ".zarray", ".zgroup")
    ):
        return replace(target, problem=f"{path} is not an image to replace; remove it, or use -o")
    return target


def assign(
    sources: Sequence[Source],
    to: Destination,
    single: bool,
    suffix: str,
    keeps: Callable[[Format], bool],
    also_read: Iterable[Path] = (),
) -> list[Target]:
    """`keeps` says whether an input's own format can hold its output."""
    targets = []
    for source in sources:
        if source.problem:
            targets.append(Target(source, source.path, source.problem))
            continue
        extension = extension_of(to.format) if to.format else _default_extension(source, keeps)
        path = (
            Path(to.output or "") if to.is_file(single) else _place(source, to, suffix, extension)
        )
        if to.is_file(single) and to.format and not families.split_name(path.name)[1]:
            path = path.with_name(path.name + extension)
        targets.append(Target(source, path))
    if to.output is None:  # A shell's glob also lists what an earlier run wrote.
        outputs = {target.path for target in targets if not target.problem}
        targets = [t for t in targets if t.problem or t.source.path not in outputs]

    def shared() -> set[str]:
        names = Counter(str(t.path).casefold() for t in targets if not t.problem)
        return {name for name, count in names.items() if count > 1}

    taken = shared()
    for number, target in enumerate(targets):
        own, new = (families.split_name(p.name)[1] for p in (target.source.path, target.path))
        if str(target.path).casefold() in taken and own != new and not target.problem:
            path = _place(target.source, to, suffix, new, full_name=True)
            targets[number] = replace(
                target,
                path=path,
                note="another input has the same name, so the output's name keeps the extension",
            )
    taken = shared()
    protected = {*map(file_identity, (*(t.source.path for t in targets), *also_read))} - {None}
    return [
        t
        if t.problem
        else replace(t, problem=f"another input would also be written to {t.path}; run them apart")
        if str(t.path).casefold() in taken
        else _obstacle(t, to, protected)
        for t in targets
    ]
