"""What every command does around its work: progress, messages, reports and the exit code."""

import logging
import os
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from skellamctl.cli import interrupts, streams
from skellamctl.execution.config import OPTIONS, Config
from skellamctl.model.errors import SkellamError

if TYPE_CHECKING:
    from skellamctl.jobs.execution.job import Result, Run
    from skellamctl.jobs.loading import Reading
    from skellamctl.jobs.paths.naming import Destination
    from skellamctl.report import Report

_LISTED_FILES = 40  # Beyond this the table gives way to a count, unless -v is given.
_BAR = "{percentage:3.0f}%|{bar}| {n:.1f}/{total_fmt} [{elapsed}<{remaining}]"


@contextmanager
def usage() -> Iterator[None]:
    """Options that cannot go together are wrong usage, whatever the input."""
    try:
        yield
    except SkellamError as error:
        raise click.UsageError(str(error)) from None


def take(given: dict[str, Any], names: str) -> dict[str, Any]:
    """Move some options out of `given`; those that stay are the session's."""
    return {name: given.pop(name) for name in names.split()}


def config_of(given: dict[str, Any]) -> Config:
    """Takes its options out of `given`, after `reading_of` and but for the session's."""
    names = (given.keys() & OPTIONS.keys()) - {"jobs", "max_memory"}
    with usage():
        return Config(**{name: given.pop(name) for name in names})


def reading_of(given: dict[str, Any]) -> "Reading":
    from skellamctl.jobs.loading import Reading

    binning = {name: given.pop(name, None) for name in ("bin", "energy", "bin_frames", "bin_times")}
    maps = (given.get(name) for name in ("exposure", "background", "mask"))
    grid = next((path for path in maps if isinstance(path, Path)), None)
    return Reading(**take(given, "axes hdu column dataset"), **binning, grid=grid)


def destination_of(inputs: Sequence[str], given: dict[str, Any]) -> "Destination":
    from skellamctl.jobs.paths.naming import Destination

    to = Destination(
        **take(given, "output format overwrite skip_existing"), update=given.pop("update", False)
    )
    with usage():
        to.check(inputs)
    return to


class Session:
    def __init__(
        self,
        reports: Sequence[Path],
        as_json: bool,
        jobs: int | None,
        max_memory: int | None,
        quiet: bool,
        verbose: int,
        scheduler: str | None = None,
    ) -> None:
        from skellamctl.jobs.execution.job import Run

        self._as_json, self._quiet, self._verbose = as_json, quiet, verbose
        self._listed = float("inf") if verbose else _LISTED_FILES
        self._bar: Any = None
        self._done, self._said, self._lock = 0, Counter[str](), threading.Lock()
        evidence_up_to = float("inf") if reports or as_json else 0 if quiet else self._listed
        self._run = Run(
            jobs,
            max_memory,
            scheduler,
            reports,
            evidence_up_to,
            self._start,
            self._advance,
            self._finish,
        )
        # Libraries' own complaints would only repeat our one line.
        # The handler is what keeps quiet: a library's logger may have a level of its own, and
        # the TIFF reader learns of damage from warnings that must still be raised.
        handler = logging.StreamHandler()
        handler.setLevel(logging.DEBUG if verbose > 1 else logging.CRITICAL)
        logging.basicConfig(level=logging.WARNING, handlers=[handler])
        logging.getLogger("skellamctl").setLevel(logging.DEBUG if verbose > 1 else logging.CRITICAL)

    def _start(self, count: int) -> None:
        if sys.stderr and sys.stderr.isatty() and not self._quiet:
            from tqdm import tqdm

            tqdm.monitor_interval = 0  # Its thread must not be running when workers are forked.
            self._bar = tqdm(total=count, bar_format=_BAR, leave=False)

    def _advance(self, share: float) -> None:
        interrupts.check()
        if self._bar is not None:
            with self._lock:
                self._bar.update(min(share, self._done + 1 - self._bar.n))

    def _say(self, label: str, colour: str, text: str) -> None:
        from skellamctl.report.table import printable

        if self._bar is not None:
            self._bar.clear()
        label = label if os.environ.get("NO_COLOR") else click.style(label, fg=colour, bold=True)
        streams.print_message(f"{label} {printable(text)}")

    def _finish(self, result: "Result") -> None:
        self._advance(1)
        self._done += 1
        if result["error"] and not self._said[result["error"]]:
            self._said[result["error"]] = 1
            self._say("Error:", "red", result["error"])
        for warning in () if self._quiet else result["warnings"]:
            kind = "".join(filter(str.isalpha, warning))  # The same but for its figures.
            self._said[kind] += 1
            if self._said[kind] == 1 or self._listed > _LISTED_FILES:
                self._say("Warning:", "yellow", f"{result['input']}: {warning}")

    def execute(
        self,
        command: str,
        work: Callable[["Run"], "list[Result] | tuple[list[Result], list[Result]]"],
    ) -> None:
        """Do the work, report on it, and exit."""
        from skellamctl import report

        try:
            try:
                with streams.output_reserved(shown=self._verbose > 0):
                    outcome = work(self._run)
            finally:
                if self._bar is not None:
                    self._bar.close()
                interrupts.check()
            found = (
                report.Report(command, *outcome)
                if isinstance(outcome, tuple)
                else report.Report(command, outcome)
            )
            saved = [self._save(path, found) for path in self._run.reports]
            interrupts.check()
            self._show(found)
        except SkellamError as error:
            self._say("Error:", "red", str(error))
            sys.exit(1)
        except KeyboardInterrupt:
            self._say("Stopped:", "red", "finished outputs are whole; --skip-existing resumes")
            sys.exit(130)
        failed = any(result["status"] == "failed" for result in found.results)
        sys.exit(int(failed or not all(saved)))

    def _save(self, path: Path, found: "Report") -> bool:
        """One report that cannot be written costs neither the others nor the table."""
        from skellamctl import report
        from skellamctl.jobs.execution.job import explain

        try:
            report.write(path, found)
        except (SkellamError, OSError) as error:
            self._say("Error:", "red", f"cannot write the report {path}: {explain(error)}")
            return False
        return True

    def _show(self, found: "Report") -> None:
        from skellamctl import report
        from skellamctl.report import table

        repeats = sum(count - 1 for count in self._said.values())
        if repeats and self._listed == _LISTED_FILES:
            self._say(
                "Warning:", "yellow", f"{repeats} more like those above; -v or --report lists them"
            )
        statuses = Counter(result["status"] for result in found.results)
        if self._as_json:
            streams.print_result(report.to_json(found))
        elif self._quiet or not any(
            r["status"] != "failed" or "snr_db" in r for r in found.results
        ):
            return
        elif found.summary or found.command == "measure" or len(found.results) <= self._listed:
            streams.print_result(table.to_text(found) + "\n")
        else:
            counts = (f"{count} {status}" for status, count in statuses.items())
            streams.print_result(", ".join(counts) + "\n")
