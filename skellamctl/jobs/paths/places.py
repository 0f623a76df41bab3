"""Where a path really leads, whatever links and ``..`` it is spelled with."""

import os
from pathlib import Path

from skellamctl import io
from skellamctl.io import families


def real(path: Path) -> Path:
    """With every link followed. Unlike `Path.resolve`, a loop of links raises nothing."""
    return Path(os.path.realpath(path))


def entry(path: Path) -> Path:
    """With every link followed but a last one: the entry that a rename would replace."""
    return real(path) if path.name == ".." else real(path.parent) / path.name


def identity(path: Path) -> tuple[int, int] | Path:
    """Equal for all names of a file: hard links, and other cases where the disk ignores case."""
    try:
        status = os.stat(path)
    except OSError:
        return path
    return (status.st_dev, status.st_ino) if status.st_ino else path  # Some shares give all 0.


def with_sidecar(path: Path) -> list[Path]:
    """An image's path, and its record's if the format keeps that in a file of its own."""
    family = families.named(path)
    return [path, io.sidecar_of(path)] if family and family.sidecar else [path]
