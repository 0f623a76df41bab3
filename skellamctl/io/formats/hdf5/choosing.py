"""Finds the array in an HDF5 file that holds the counts."""

import posixpath
import re
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from skellamctl.io.formats.hdf5 import files, viewer
from skellamctl.model.errors import SkellamError

_ANCILLARY = re.compile(
    "mask|flat|dark|white|error|variance|weight|uncert|exposure|background|model|respons|resid|psf",
    re.IGNORECASE,
)
_PART = re.compile(r"(.*/data)_\d{6}")  # A detector such as Eiger starts a new file every so often.
_LISTED = 6


class Choice(NamedTuple):
    images: list[tuple[str, ...]]  # Each one's parts.
    notes: tuple[str, ...] = ()


def _is_array(node: Any) -> bool:
    numeric = isinstance(node, h5py.Dataset) and node.dtype.kind in "buif"
    return numeric and (node.size or 0) > 1


def _rank(node: Any) -> int:
    return min(sum(extent > 1 for extent in node.shape), 2)


def _is_signal(file: Any, name: str) -> bool:
    """By NeXus's attribute of the group, or by its older one of the array."""
    group, own = posixpath.split(name)
    return files.text(file[group], "signal") == own or files.text(file[name], "signal") == "1"


def _default(file: Any) -> str:
    """Where NeXus's chain of ``default`` attributes leads."""
    name = "/"
    for _ in range(_LISTED):
        step = files.text(file[name], "default") or files.text(file[name], "signal")
        if not step or file.get(posixpath.join(name, step)) is None:
            break
        name = posixpath.join(name, step)
    return name


def _listed(file: Any, names: list[str]) -> str:
    largest = sorted(names, key=lambda name: -file[name].size)[:_LISTED]
    shown = [f"{name} ({' x '.join(map(str, file[name].shape))})" for name in largest]
    return ", ".join(shown) + ", ..." * (len(names) > _LISTED)


def _arrays(file: Any) -> list[str]:
    """Each array once, by the name under which NeXus describes it if it has several."""
    names = [name for name in files.links(file) if _is_array(file.get(name))]
    names.sort(key=lambda name: _is_signal(file, name))
    return sorted({file[name]: name for name in names}.values())


def _named(file: Any, wanted: str) -> str:
    name = posixpath.normpath("/" + wanted.lstrip("/"))
    if isinstance(file.get(name), h5py.Group):
        name = posixpath.join(name, files.text(file[name], "signal") or ".")
    if _is_array(file.get(name)):
        return name
    raise SkellamError(
        f"it has no array of real numbers at {wanted}; "
        f"give --dataset one of {_listed(file, _arrays(file)) or 'another file'}"
    )


def _check_links(file: Any) -> None:
    """Without its data files, all that a detector's master file shows is its mask."""
    for name, link in files.links(file).items():
        if isinstance(link, h5py.ExternalLink) and file.get(name) is None:
            raise SkellamError(
                f"its {name} is in {link.filename}, which is missing or damaged; "
                "copy that too, or name an array with --dataset"
            )


def _parts(file: Any) -> tuple[list[str], tuple[str, ...]]:
    """The numbered arrays of a master file's one run, and a warning if it was stopped early."""
    found = sorted(filter(None, map(_PART.fullmatch, files.links(file))), key=lambda m: m[0])
    if len({match[1] for match in found}) != 1 or _is_array(file.get(found[0][1])):
        return [], ()  # A virtual array may join them already.
    names = [match[0] for match in found]
    taken = [name for name in names if file.get(name) is not None]
    absent = [file.get(name, getlink=True) for name in names[len(taken) :]]
    if taken != names[: len(taken)] or any(_is_there(file, link) for link in absent):
        return [], ()
    if not all(_is_array(file[n]) and file[n].shape[1:] == file[taken[0]].shape[1:] for n in taken):
        return [], ()
    if not absent:
        return taken, ()
    return taken, (
        f"its last {len(absent)} of {len(names)} data files are missing, as after a run that was "
        "stopped; if it was not, copy them too",
    )


def _is_there(file: Any, link: Any) -> bool:
    return (Path(file.filename).parent / getattr(link, "filename", "")).exists()


def choose(file: Any, wanted: str | None, ancillary: bool) -> Choice:
    written = [name for name in files.texts(file, files.WRITTEN) if _is_array(file.get(name))]
    # A file made anew from another format has one array, whatever the source called it.
    anew = written and files.text(file, "creator") == "skellamctl"
    if wanted is not None and (not anew or wanted in file):
        return Choice([(_named(file, wanted),)])
    if written and all(map(_PART.fullmatch, written)):
        return Choice([tuple(written)])
    if each := written or viewer.views(file):
        return Choice([(name,) for name in each])
    parts, notes = _parts(file)
    return Choice([tuple(parts)], notes) if parts else Choice([(_only(file, ancillary),)])


def _only(file: Any, ancillary: bool) -> str:
    names = [name for name in _arrays(file) if not file[name].is_scale]
    # A plot of a monitor's counts may be the default beside a detector's frames.
    rank = max((_rank(file[name]) for name in names), default=0)
    if _is_array(file.get(default := _default(file))) and _rank(file[default]) >= rank:
        return default
    _check_links(file)
    if not names:
        raise SkellamError("it holds no array of real numbers; name a file with an image")
    names = [name for name in names if _rank(file[name]) == rank]
    if not ancillary:  # As a mask, a file of counts and masks is ambiguous.
        names = [n for n in names if not _ANCILLARY.search(posixpath.basename(n))] or names
        names = [name for name in names if _is_signal(file, name)] or names
    if len(names) > 1:
        way_out = "save the one to use on its own" if ancillary else "choose one with --dataset"
        raise SkellamError(f"it holds {len(names)} arrays: {_listed(file, names)}; {way_out}")
    return names[0]
