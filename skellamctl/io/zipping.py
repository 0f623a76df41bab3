"""Gzips a file that has to be written out of order."""

import gzip
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def zipping(path: Path) -> Iterator[Path]:
    """A place for the plain file, which is packed into `path` if the block succeeds."""
    plain = path.with_suffix(".plain.partial")
    try:
        yield plain
        with (
            plain.open("rb") as data,
            path.open("wb") as file,
            gzip.GzipFile("", "wb", 1, file, mtime=0) as packed,
        ):
            shutil.copyfileobj(data, packed)
    finally:
        plain.unlink(missing_ok=True)
