"""The limits that a container or a batch system sets through Linux's control groups."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_ROOT, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@cache
def _groups(controller: str, root: Path, membership: Path) -> list[tuple[Path, bool]]:
    """This process's group and its ancestors, where SLURM sets limits; and whether of version 1."""
    found = []
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                for ancestor in (Path(group), *Path(group).parents):
                    folder = root / controllers / ancestor.relative_to("/")
                    found += [(folder, bool(controllers))] * folder.is_dir()
    return found


def memory_headroom(root: Path = _ROOT, membership: Path = _MEMBERSHIP) -> Iterator[int]:
    """Bytes left under each limit."""
    for folder, old in _groups("memory", root, membership):
        limit, used = ("limit_in_bytes", "total_rss") if old else ("max", "anon")
        with suppress(OSError, ValueError, KeyError):  # "max" means no limit.
            allowed = int((folder / f"memory.{limit}").read_text())
            # The file cache is given back on demand, so only the rest counts.
            usage = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            yield max(allowed - int(usage[used]), 0)


@cache
def cpu_quotas(root: Path = _ROOT, membership: Path = _MEMBERSHIP) -> tuple[int, ...]:
    """The cores that each quota can keep busy."""
    quotas = []
    for folder, old in _groups("cpu", root, membership):
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if old else ("cpu.max",)
        with suppress(OSError, ValueError):  # "max" and -1 mean no limit.
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            quotas += [math.ceil(quota / period)] * (quota > 0)
    return tuple(quotas)
