"""BigDataViewer's layout: a pyramid for each time point and set-up, and XML beside the file."""

import itertools
import re
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

from skellamctl.io.formats.hdf5 import files

_CELLS = re.compile(r"/t\d{5,}/(s\d{2,})/(\d+)/cells")
TYPE = "dataType"  # Of a set-up. Without it, its pixels are unsigned ones stored as int16.


def setup_of(file: Any, name: str) -> Any:
    """The group that describes an array's set-up; None if the array is not the viewer's."""
    match = _CELLS.fullmatch(name)
    return file[match[1]] if match and f"{match[1]}/resolutions" in file else None


def views(file: Any) -> list[str]:
    """The full-size level of each pyramid."""
    full = (name for name in files.links(file) if name.endswith("/0/cells"))
    return sorted(name for name in full if setup_of(file, name) is not None and file.get(name))


def smaller_levels(file: Any, name: str) -> list[str]:
    if setup_of(file, name) is None or not name.endswith("/0/cells"):
        return []
    names = (f"{name.removesuffix('0/cells')}{level}/cells" for level in itertools.count(1))
    return [*itertools.takewhile(file.get, names)]


def is_unsigned(file: Any, name: str) -> bool:
    setup = setup_of(file, name)
    return setup is not None and TYPE not in setup.attrs


def companions(source: Path, output: Path) -> dict[Path, bytes]:
    """The viewer opens the XML, which names the file."""
    old, new = (f">{escape(p.name)}</hdf5>".encode(errors="replace") for p in (source, output))
    xml = source.with_suffix(".xml")
    content = xml.read_bytes() if xml.is_file() else b""
    return {output.with_suffix(".xml"): content.replace(old, new)} if old in content else {}
