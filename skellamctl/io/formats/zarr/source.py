"""What is remembered of a store, to write another like it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

Shape = tuple[int, ...]
RECORD = "skellamctl"
LAYOUT = "skellamctl_layout"  # The image's own axes, where OME-Zarr orders or names them otherwise.


@dataclass(frozen=True)
class Level:
    path: str
    shape: Shape
    chunks: Shape
    shards: Shape | None

    @classmethod
    def of(cls, path: str, array: Any) -> "Level":
        return cls(path, array.shape, array.chunks, array.shards)


@dataclass(frozen=True)
class Source:
    path: Path
    version: int
    attributes: dict[str, Any]
    levels: tuple[Level, ...]  # Largest first. A plain array has one.
    order: tuple[int, ...]  # Which of the image's axes each stored axis is.
    dimension_names: tuple[str | None, ...] | None

    @property
    def is_ome(self) -> bool:
        return "multiscales" in ome_part(self.attributes)

    @property
    def members(self) -> list[str]:
        """The folders beside an OME-Zarr image's levels, such as its labels and tables."""
        pyramids = ome_part(self.attributes)["multiscales"]
        levels = {level["path"].split("/")[0] for each in pyramids for level in each["datasets"]}
        folders = (entry.name for entry in self.path.iterdir() if entry.is_dir())
        return sorted(name for name in folders if name not in levels and name[0] != ".")


def ome_part(attributes: dict[str, Any]) -> dict[str, Any]:
    return attributes.get("ome", attributes)
