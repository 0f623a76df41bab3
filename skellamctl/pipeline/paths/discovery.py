"""Finds the images that files, folders and globs name, and pairs them with references."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from skellamctl.io import families
from skellamctl.model.errors import SkellamError


@dataclass(frozen=True)
class Source:
    path: Path
    relative: Path  # Its place in the tree that an output folder mirrors.
    problem: str | None = None  # Why nothing was found under this name.


def is_folder(path: Path) -> bool:
    return os.path.isdir(path) and not families.is_store(path)


def _is_image(path: Path) -> bool:
    """DICOM files often have no extension, or digits for one."""
    if families.split_name(path.name)[1]:
        return True
    if path.name != "DICOMDIR" and not path.suffix[1:].isalpha() and path.is_file():
        with suppress(OSError), path.open("rb") as file:
            return families.by_content(file.read(132)) is families.BY_EXTENSION[".dcm"]
    return False


def _walk(folder: Path, unreadable: list[Path]) -> Iterator[Path]:
    for root, folders, files in os.walk(
        folder, onerror=lambda e: unreadable.append(Path(e.filename))
    ):
        here = Path(root)
        visible = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        stores = [name for name in visible if families.is_store(here / name)]
        folders[:] = [name for name in visible if name not in stores]
        yield from (here / name for name in stores)
        yield from filter(_is_image, (here / name for name in sorted(files) if name[0] != "."))


def _is_text(path: Path) -> bool:
    return path.suffix.lower() in families.BY_EXTENSION[".csv"].extensions


def _expand(given: str, is_output: Callable[[Path], bool]) -> list[Source]:
    path, unreadable = Path(given), list[Path]()
    if is_folder(path):
        root, found = path, [p for p in _walk(path, unreadable) if not is_output(p)]
        # Beside images, text files are notes and reports.
        found = [p for p in found if not _is_text(p)] or found
    elif os.path.lexists(path):
        return [Source(path, Path(path.name))]
    elif glob.has_magic(given):
        first = next(n for n, part in enumerate(path.parts) if glob.has_magic(part))
        root, matches = (
            Path(*path.parts[:first]),
            map(Path, sorted(glob.glob(given, recursive=True))),
        )
        found = [
            p
            for match in matches
            for p in (_walk(match, unreadable) if is_folder(match) else filter(_is_image, [match]))
            if not is_output(p) and not any(part.endswith(".zarr") for part in p.parts[first:-1])
        ]
    else:
        return [Source(path, path, "there is no such file or folder; check the path")]
    blocked = [Source(p, p, "the folder cannot be read; check its permissions") for p in unreadable]
    if not found and not blocked:
        return [Source(path, path, "no images were found there; check the path and the extensions")]
    depth = len(root.parts)
    return [*blocked, *(Source(p, Path(*p.parts[depth:])) for p in found)]


def find(
    inputs: Sequence[str], own_suffixes: tuple[str, ...] = (), own_paths: Sequence[Path] = ()
) -> list[Source]:
    """In folders and globs, a run's own outputs are passed over, by suffix or by place."""
    sources: dict[Path, Source] = {}
    for given in inputs:
        # An output folder that holds the input hides nothing.
        base = os.path.abspath(given) + os.sep
        own = tuple(
            p for p in (os.path.abspath(p) + os.sep for p in own_paths) if not base.startswith(p)
        )

        def is_output(path: Path, own: tuple[str, ...] = own) -> bool:
            named = families.split_name(path.name)[0].endswith(own_suffixes)
            return named or (os.path.abspath(path) + os.sep).startswith(own)

        for source in _expand(given, is_output):
            sources.setdefault(source.path, source)
    return list(sources.values())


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
        for source in find([str(path)], ("_noisy", "_denoised")) if self._paired else ():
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
