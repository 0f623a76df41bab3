"""One image that lies in many files."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Series:
    files: tuple[Path, ...]  # With the last of `axes` running fastest.
    axes: str
    shape: tuple[int, ...]

    @classmethod
    def along(cls, axis: str, files: Iterable[Path]) -> "Series":
        """In natural order, in which t2 comes before t10."""
        ordered = tuple(sorted(files, key=_natural))
        return cls(ordered, axis, (len(ordered),))


def _natural(path: Path) -> list[object]:
    parts = re.split("([0-9]+)", str(path))
    return [*(int(part) if n % 2 else part.casefold() for n, part in enumerate(parts))]
