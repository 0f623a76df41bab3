"""Which cells of a table are counts, and which are its axis."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skellamctl.io.formats.text.table import Table
from skellamctl.model.errors import SkellamError

_COUNTS = re.compile(
    r"(counts?|cts|photons?|intensity|signal|flux)\b(?!.*(err|sigma|unc))", re.IGNORECASE
)
_WIDEST_TABLE = 4  # Without names or an axis, more numeric columns than this are a matrix.
_LONG = 8  # Noise keeps to one direction for this many values once in 20 000 times.


class Choice(NamedTuple):
    columns: list[int]
    axes: str | None = None  # If several columns are not the picture that a matrix is.
    notes: tuple[str, ...] = ()


def _is_ramp(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    moves = steps[steps != 0]
    # An axis that was rounded repeats values, but a step or two among equal counts is no axis.
    moving = len(moves) == len(steps) > 1 or len(moves) >= max(2 * _LONG, len(steps) / 10)
    return moving and bool((moves > 0).all() or (moves < 0).all())


def _is_even(values: np.ndarray) -> bool:
    places = np.flatnonzero(np.isfinite(values))
    steps = np.diff(values[places]) / np.diff(places)
    return len(steps) > 2 and _is_ramp(values) and bool(np.ptp(steps) < 0.01 * abs(steps[0]))


def _is_axis(values: np.ndarray, others: np.ndarray) -> bool:
    """Whether a column is more orderly than most of those beside it, as in no picture."""
    if not _is_ramp(values):
        return False
    tests = (_is_even, _is_ramp) if np.isfinite(values).sum() >= _LONG else (_is_even,)
    return any(test(values) and 2 * sum(map(test, others.T)) <= others.shape[1] for test in tests)


def _without_axes(values: np.ndarray, numeric: list[int]) -> list[int]:
    """Axes stand at either side: a channel number and its energy, for instance."""
    left = list(numeric)
    while len(left) > 1 and _is_axis(values[:, left[0]], values[:, left[1:]]):
        del left[0]
    while len(left) > 1 and _is_axis(values[:, left[-1]], values[:, left[:-1]]):
        del left[-1]
    return left


def without_separators(table: Table) -> Table:
    """Blank lines are no rows if an axis runs on evenly across them."""
    if not table.blank_lines or len(table.rows[0]) < 2:
        return table
    blank = set(table.blank_lines)
    rows = {n: row for n, row in zip(table.lines, table.rows, strict=True) if n not in blank}
    if not _is_even(np.array([table.number(row[0]) for row in rows.values()], float)):
        return table
    return replace(table, rows=[*rows.values()], lines=[*rows], blank_lines=())


def with_axis_as_header(table: Table) -> Table:
    """pandas heads a matrix with 0, 1, 2, ..., and a spectrometer its rows with wavelengths."""
    cells = [cell.strip() for cell in table.rows[0] if cell.strip()]
    if table.header is not None or len(table.rows) < 2 or len(cells) <= _WIDEST_TABLE:
        return table
    top = np.array([[table.number(cell) for cell in row] for row in table.rows[:50]], float)
    if cells == [*map(str, range(len(cells)))] or _is_axis(top[0, 1:], top[1:, 1:].T):
        return replace(table, header=table.rows[0], rows=table.rows[1:], lines=table.lines[1:])
    return table


def _named(table: Table, wanted: str) -> int:
    names = [name.strip().lower() for name in table.header or ()]
    if wanted.strip().lower() in names:
        return names.index(wanted.strip().lower())
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table.rows[0]):
        return int(wanted) - 1
    raise SkellamError(
        f"it has no column {wanted!r}; give --column a heading, or a number from 1 to "
        f"{len(table.rows[0])}"
    )


def _of_a_wide_table(names: list[str], numeric: list[int], data: list[int]) -> Choice:
    if names:  # A first column that is not headed like the others labels the rows.
        return Choice([c for c in data if c or re.search(r"\d$", names[0])])
    if data == numeric:
        return Choice(data)
    axis = next(c for c in numeric if c not in data)
    note = (
        f"column {axis + 1} was taken for an axis, and each of the others for a spectrum; "
        "give --axes YX if those are one image"
    )
    return Choice(data, "XC", (note,))


def choose(table: Table, values: np.ndarray, numeric: list[int], wanted: str | None) -> Choice:
    """The columns that hold counts, and a warning if that was a guess."""
    if wanted:
        return Choice([_named(table, wanted)])
    names, data = [name.strip() for name in table.header or ()], _without_axes(values, numeric)
    stems = {
        "" if table.number(names[c]) is not None else re.sub(r"\d+$", "", names[c])
        for c in numeric[1:]
        if names
    }
    if len(numeric) > _WIDEST_TABLE and len(stems) <= 1:
        return _of_a_wide_table(names, numeric, data)
    varying = [c for c in data if not _is_ramp(values[:, c])] or data[-1:]
    plain = data == numeric and (numeric[0] in varying or len(values) < 4)
    if not names and len(numeric) > 1 and plain:
        return Choice(numeric)
    labelled = [c for c, name in enumerate(names) if _COUNTS.match(name.replace("_", " "))]
    choices = labelled or varying
    if len(choices) == 1 and (labelled or not names or not _is_ramp(values[:, choices[0]])):
        return Choice(choices)
    chosen = choices[0] if labelled or not names else choices[-1]
    note = f"column {chosen + 1} was taken for the counts; choose another with --column"
    return Choice([chosen], None, (note,))
