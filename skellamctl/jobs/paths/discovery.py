"""Finds the images that files, folders and globs name, and pairs them with references."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from skellamctl import io
from skellamctl.io import families
from skellamctl.jobs.paths import places
from skellamctl.model.errors import SkellamError


@dataclass(frozen=True)
class Source:
    path: Path
    relative: Path  # Its place in the tree that an output folder mirrors.
    problem: str | None = None  # Why nothing was found under this name.
    companions: tuple[Path, ...] = ()  # Other files that are read with it.

    @property
    def files(self) -> tuple[Path, ...]:
        return self.path, *self.companions


@dataclass(frozen=True)
class Inputs:
    sources: list[Source]
    passed_over: list[Path]  # Found too, but lying where the run writes.


def is_folder(path: Path) -> bool:
    return os.path.isdir(path) and not families.is_store(path)


def _is_image(path: Path) -> bool:
    """DICOM files often have no extension, or digits for one."""
    if families.split_name(path.name)[1]:
        return True
    if path.name != "DICOMDIR" and not path.suffix[1:].isalpha() and path.is_file():
        with suppress(OSError), path.open("rb") as file:
            family = families.by_content(file.read(families.HEAD))
            return bool(family and family.signature)
    return False


def _walk(folder: Path, problems: dict[Path, str]) -> Iterator[Path]:
    """Linked folders are followed last, so that each folder is taken once, by its own name."""

    def unreadable(error: OSError) -> None:
        problems[Path(error.filename)] = "the folder cannot be read; check its permissions"

    tops, seen, above = [folder], set[Path](), places.real(folder).parents
    for top in tops:
        for root, folders, files in os.walk(top, onerror=unreadable):
            here, real = Path(root), places.real(Path(root))
            if real in above:
                problems[here] = "it links to a folder above the input; name what you need from it"
            if real in seen or real in above:
                folders.clear()
                continue
            seen.add(real)
            visible = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
            stores = [name for name in visible if families.is_store(here / name)]
            folders[:] = [name for name in visible if name not in stores]
            tops += [here / name for name in folders if os.path.islink(here / name)]
            yield from (here / name for name in stores)
            for path in (here / name for name in sorted(files) if name[0] != "."):
                if _is_image(path):
                    yield path
                elif not path.suffix and os.path.islink(path) and not os.path.exists(path):
                    problems[path] = "the link leads nowhere; mend or remove it"


def _is_incidental(path: Path) -> bool:
    family = families.named(path)
    return bool(family and family.incidental)


def _expand(given: str, own_suffixes: tuple[str, ...], own_places: set[Path]) -> Inputs:
    path, problems = Path(given), dict[Path, str]()
    if is_folder(path):
        depth, found = len(path.parts), [*_walk(path, problems)]
    elif os.path.lexists(path):
        return Inputs([Source(path, Path(path.name))], [])
    elif glob.has_magic(given):
        depth = next(n for n, part in enumerate(path.parts) if glob.has_magic(part))
        found = [
            p
            for match in map(Path, sorted(glob.glob(given, recursive=True)))
            for p in (_walk(match, problems) if is_folder(match) else filter(_is_image, [match]))
            if not any(part.endswith(".zarr") for part in p.parts[depth:-1])
        ]
    else:
        return Inputs([Source(path, path, "there is no such file or folder; check the path")], [])

    @cache
    def is_own(p: Path) -> bool:
        # Only below the folder searched: an output folder that holds the input hides nothing.
        return len(p.parts) > depth and (places.real(p) in own_places or is_own(p.parent))

    passed_over = [p for p in found if own_places and is_own(p)]
    found = [
        p
        for p in found
        if not (own_places and is_own(p))
        and not families.split_name(p.name)[0].endswith(own_suffixes)
    ]
    if is_folder(path):  # Beside images, text files are notes and reports.
        found = [p for p in found if not _is_incidental(p)] or found
    if not found and not problems:
        problems[path] = "no images were found there; check the path and the extensions"
    blocked = [Source(p, p, problem) for p, problem in problems.items()]
    return Inputs([*blocked, *(Source(p, Path(*p.parts[depth:])) for p in found)], passed_over)


def _once_a_set(sources: Iterable[Source]) -> Iterator[Source]:
    """Of files that are read together, the first stands for them all."""
    taken = set[Path]()
    for source in sources:
        if not taken or places.entry(source.path) not in taken:
            companions = () if source.problem else io.members(source.path)
            if companions and (family := families.named(source.path)) and family.sets:
                taken.update(map(places.entry, companions))
            yield replace(source, companions=companions)


def find(
    inputs: Sequence[str], own_suffixes: tuple[str, ...] = (), own_paths: Sequence[Path] = ()
) -> Inputs:
    """In folders and globs, a run's own outputs are passed over, by suffix or by place."""
    sources, passed_over = dict[Path, Source](), list[Path]()
    for given in inputs:
        found = _expand(given, own_suffixes, {*map(places.real, own_paths)})
        passed_over += found.passed_over
        for source in found.sources:
            sources.setdefault(places.entry(source.path), source)
    return Inputs([*_once_a_set(sources.values())], passed_over)


def is_single_file(inputs: Sequence[str]) -> bool:
    if len(inputs) != 1 or is_folder(Path(inputs[0])):
        return False
    return os.path.lexists(inputs[0]) or not glob.has_magic(inputs[0])


def _key(relative: Path) -> str:
    stem = re.sub("(_noisy|_denoised)+$", "", families.split_name(relative.name)[0])
    return str(relative.parent / stem)


class References:
    """One clean file for every input, or a folder of them paired by relative path."""

    def __init__(self, path: Path) -> None:
        self.path, self._by_key = path, defaultdict[str, list[Path]](list)
        self._paired = is_folder(path)
        for source in find([str(path)], ("_noisy", "_denoised")).sources if self._paired else ():
            # With its extension too: outputs whose names would collide keep theirs.
            for key in {_key(source.relative), str(source.relative)}:
                self._by_key[key].append(source.path)

    @property
    def files(self) -> list[Path]:
        return [path for paths in self._by_key.values() for path in paths] or [self.path]

    def of(self, source: Source) -> Path:
        if not self._paired:
            return self.path
        matches = self._by_key.get(_key(source.relative), [])
        if len(matches) > 1:
            matches = [path for path in matches if path.suffix == source.path.suffix] or matches
        if len(matches) != 1:
            count = "several references" if matches else "no reference"
            raise SkellamError(
                f"{self.path} has {count} named {_key(source.relative)}; keep exactly one"
            )
        return matches[0]
