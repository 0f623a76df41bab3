"""Reports: JSON, CSV and HTML files, and the terminal's table."""

import csv
import io
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from skellamctl import __version__
from skellamctl.io import atomic

SCHEMA = 1
Row = dict[str, Any]


@dataclass(frozen=True)
class Report:
    command: str
    results: Sequence[Row]
    summary: Sequence[Row] = ()


def _plain(value: Any) -> Any:
    """Strict JSON: null for what is not finite, and no pictures."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if key != "view"}
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(report: Report) -> str:
    content = {"schema": SCHEMA, "results": report.results, "version": __version__}
    if report.command == "compare":
        content["summary"] = report.summary
    return json.dumps(_plain(content), indent=2, allow_nan=False) + "\n"


def _cell(value: Any) -> Any:
    if isinstance(value, dict):
        value = [f"{key}={item}" for key, item in value.items()]
    if isinstance(value, list):
        value = " | ".join(map(str, value))
    # A spreadsheet would run such text as a formula.
    risky = isinstance(value, str) and (
        value.lstrip().startswith(tuple("=+-@")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if risky else value


def _flat(result: Row) -> list[Row]:
    """A row for each measured region. Its `error` is a number, so a failure's is a warning."""
    if "regions" not in result:
        return [result | {"error": None, "warnings": [result["error"]]}]
    shared = {key: result[key] for key in ("gain", "offset", "read_noise", "warnings")}
    return [
        {"input": result["input"], "status": result["status"], **row, **shared}
        for row in result["regions"]
    ]


def to_csv(report: Report) -> str:
    results = report.results
    if report.command == "measure":
        results = [row for result in results for row in _flat(result)]
    rows = _plain([*results, *({"status": "summary", **row} for row in report.summary)])
    rows = [row | {"version": __version__} for row in rows]
    columns = dict.fromkeys(key for row in rows for key in row if key != "images")
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(row.get(key)) for key in columns] for row in rows)
    return text.getvalue()


def write(path: Path, report: Report) -> None:
    if path.suffix.lower() == ".html":
        from skellamctl.report.html import to_html

        atomic.write_text(path, to_html(report))
    else:
        atomic.write_text(path, (to_csv if path.suffix.lower() == ".csv" else to_json)(report))
