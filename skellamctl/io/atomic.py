"""Makes an output appear whole or not at all."""

import itertools
import os
import shutil
import socket
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX = f".skellamctl-{zlib.crc32(socket.gethostname().encode()):08x}-"
_numbers = itertools.count()


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f"{_PREFIX}{os.getpid()}-{next(_numbers)}.partial")


def _swap_folders(new: Path, path: Path) -> None:
    """It takes two steps, and the old folder goes back if the second fails."""
    old = _scratch_beside(path)
    try:
        path.rename(old)
        new.rename(path)
    finally:
        if not os.path.lexists(path):
            old.rename(path)
    _remove(old)


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A hidden place for a file or folder, which takes `path`'s place if the block succeeds."""
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
    scratch = _scratch_beside(path)
    try:
        yield scratch
        if scratch.is_dir() and path.is_dir():
            _swap_folders(scratch, path)
        else:
            scratch.replace(path)
    except BaseException:
        _remove(scratch)
        raise


def write_text(path: Path, text: str) -> None:
    with staged(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def sweep(folder: Path) -> None:
    """Remove what killed runs on this machine left half-written."""
    with suppress(OSError):
        for name in os.listdir(folder):
            if name.startswith(_PREFIX) and name.endswith(".partial"):
                import psutil

                owner = name.removeprefix(_PREFIX).split("-")[0]
                if owner.isdigit() and not psutil.pid_exists(int(owner)):
                    _remove(folder / name)
