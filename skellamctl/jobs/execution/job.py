"""One file's work, which ends in a result whatever goes wrong."""

import errno
import logging
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from skellamctl.jobs.paths.naming import Target
from skellamctl.model.errors import SkellamError, first_line
from skellamctl.runtime.memory import default_memory
from skellamctl.runtime.threads import thread_limit

Result = dict[str, Any]  # A report's record; "view" is for HTML alone.
Outcomes = Generator[tuple[int, Result], None, None]  # Each with its job's number.
_DETAILED_FILES = 4
log = logging.getLogger("skellamctl")


def _ignore(_: object) -> None:
    pass


@dataclass(frozen=True)
class Run:
    """What a command's jobs share."""

    jobs: int | None = None
    memory: int | None = None
    scheduler: str | None = None
    reports: Sequence[Path] = ()
    evidence_up_to: float = float("inf")  # With more files, nobody will see the estimated error.
    started: Callable[[int], None] = _ignore  # Told the number of files.
    advanced: Callable[[float], None] = _ignore  # Told each share of a file that is done.
    finished: Callable[[Result], None] = _ignore

    def views(self, files: int) -> str | None:
        """How much of each file an HTML report will show, if there is one."""
        if not any(path.suffix.lower() == ".html" for path in self.reports):
            return None
        return "full" if files <= _DETAILED_FILES else "brief"


@dataclass(frozen=True)
class Resources:
    """What one job may use."""

    memory: int
    advanced: Callable[[float], None] = _ignore
    client: Any = None  # A Dask client, if the job is to share out its own chunks.


@dataclass(frozen=True)
class Job:
    source: Path
    work: Callable[[Resources], Result] | None = None
    output: Path | None = None
    settled: Result = field(default_factory=dict)  # What is known of the result beforehand.
    local: bool = False  # It shares its work with other jobs, so it must stay in this process.

    @classmethod
    def refused(cls, source: Path, problem: object) -> "Job":
        return cls(source, settled={"status": "failed", "error": f"{source}: {problem}"})

    @classmethod
    def writing(cls, target: Target, work: Callable[[Resources], Result]) -> "Job":
        if target.problem:
            return cls.refused(target.source.path, target.problem)
        if target.done:
            return cls(target.source.path, None, target.path, {"status": "skipped"})
        return cls(target.source.path, work, target.path)

    def __call__(self, resources: Resources) -> Result:
        output = None if self.output is None else str(self.output)
        result: Result = {
            "input": str(self.source),
            "output": output,
            "status": "ok",
            "error": None,
            "warnings": [],
        }
        result |= self.settled
        if self.work is None:
            return result
        started = time.perf_counter()
        try:
            result |= self.work(resources)
        except Exception as error:
            log.debug("while working on %s", self.source, exc_info=True)
            result |= {
                "output": None,
                "status": "failed",
                "error": f"{self.source}: {explain(error)}",
            }
        result.setdefault("seconds", round(time.perf_counter() - started, 4))
        return result


def explain(error: Exception) -> str:
    """The cause and the way out, in one line."""
    if isinstance(error, SkellamError):
        return str(error)
    if isinstance(error, MemoryError):
        return "there is not enough memory; lower --max-memory or --jobs"
    if isinstance(error, FileNotFoundError):
        return "there is no such file or folder; check the path"
    if isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)
        advice = (
            "free some space, or write elsewhere" if full else "check the path and its permissions"
        )
        return f"{error.strerror or first_line(error)}; {advice}"
    return f"unexpected {type(error).__name__} ({first_line(error)}); report it with -vv's output"


@contextmanager
def prefix_errors(what: str) -> Iterator[None]:
    """Name another file, such as a mask or an output, in what goes wrong within the block."""
    try:
        yield
    except (SkellamError, OSError) as error:
        raise SkellamError(f"{what}: {explain(error)}") from error


def run_alone(jobs: Sequence[Job], memory: int | None) -> list[Result]:
    """In a worker, whose neighbours use the other cores."""
    with thread_limit(1):
        return [job(Resources(memory or default_memory())) for job in jobs]
