"""CSV, TSV and TXT: a matrix, or one column of a table whose other columns pass through."""

import csv
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from skellamctl.io.formats import text_table
from skellamctl.io.formats.text_table import Table
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image

_COUNTS = re.compile(
    r"(counts?|cts|photons?|intensity|signal|flux)\b(?!.*(err|sigma|unc))", re.IGNORECASE
)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(\.\d{3})?")
_WIDEST_TABLE = 4  # Without names, more numeric columns than this are a matrix.


def _is_ramp(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 1 and bool((steps > 0).all() or (steps < 0).all())


def _without_index_header(table: Table) -> Table:
    """pandas heads a matrix with 0, 1, 2, ..."""
    cells = [cell.strip() for cell in table.rows[0] if cell.strip()]
    if (
        table.header is None
        and len(table.rows) > 1
        and len(cells) > _WIDEST_TABLE
        and cells == [*map(str, range(len(cells)))]
    ):
        return replace(table, header=table.rows[0], rows=table.rows[1:], lines=table.lines[1:])
    return table


def _named_column(table: Table, wanted: str) -> int:
    names = [name.strip().lower() for name in table.header or ()]
    if wanted.strip().lower() in names:
        return names.index(wanted.strip().lower())
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table.rows[0]):
        return int(wanted) - 1
    raise SkellamError(
        f"it has no column {wanted!r}; give --column a heading, or a number from 1 to "
        f"{len(table.rows[0])}"
    )


def _choose(
    table: Table, values: np.ndarray, numeric: list[int]
) -> tuple[list[int], tuple[str, ...]]:
    """The columns that hold counts, and a warning if that was a guess."""
    names = [name.strip() for name in table.header or ()]
    labelled = [c for c, name in enumerate(names) if _COUNTS.match(name.replace("_", " "))]
    serial = len({re.sub(r"\d+$", "", names[c]) for c in numeric[1:]}) == 1 if names else True
    if len(numeric) > _WIDEST_TABLE and serial:
        return [
            c for c in numeric if not (c == 0 and names and not re.search(r"\d$", names[0]))
        ], ()
    varying = [c for c in numeric if not _is_ramp(values[:, c])] or numeric[-1:]
    if not names and len(numeric) > 1 and (numeric[0] in varying or len(values) < 4):
        return numeric, ()
    choices = labelled or varying
    if len(choices) == 1 and (labelled or not names or not _is_ramp(values[:, choices[0]])):
        return choices, ()
    chosen = choices[0] if labelled or not names else choices[-1]
    return [chosen], (
        f"column {chosen + 1} was taken for the counts; choose another with --column",
    )


def read(path: Path, request: Request) -> list[Image]:
    request.check_fits_whole((path.stat().st_size // 2,), 40)
    table = _without_index_header(text_table.parse(path.read_bytes()))
    cells = [[table.number(cell) for cell in row] for row in table.rows]
    values = np.array(cells, float)
    words = np.array([[cell is None for cell in row] for row in cells])
    filled = (~np.isnan(values)).sum(0)
    numeric = np.flatnonzero((filled > 0) & (filled >= words.sum(0))).tolist()
    if not numeric:
        raise SkellamError("no column is mostly numbers; give a column or matrix of counts")
    columns, cautions = (
        ([_named_column(table, request.column)], ())
        if request.column
        else _choose(table, values, numeric)
    )
    # Text in any numeric column is refused: it may mark a row of totals.
    for row, column in np.argwhere(words):
        if column in columns or column in numeric:
            cell = table.rows[row][column].strip()[:30]
            raise SkellamError(
                f"{cell!r} on line {table.lines[row]} is not a number; "
                "correct it, or remove the line"
            )
    if len(columns) > 1:  # An empty column within a matrix is missing pixels.
        columns = [c for c in range(columns[0], columns[-1] + 1) if not words[:, c].any()]
    pixels = values[:, columns]
    if np.isnan(pixels).all():
        raise SkellamError(f"column {columns[0] + 1} is empty; choose another with --column")
    if (
        all(_THOUSANDS.fullmatch(row[c].strip()) for row in table.rows for c in columns)
        and (pixels % 1).any()
    ):
        cautions += (
            "points were read as decimal marks; if they mark thousands, save without them",
        )
    if (abs(pixels) < 2**53).all() and (pixels == np.rint(pixels)).all():
        pixels = pixels.astype(np.int64)
    pixels = pixels.ravel() if 1 in pixels.shape else pixels
    native = {"text": (table, columns, path.suffix.lower())}
    return [Image(pixels, "YX"[-pixels.ndim :], cautions=cautions, native=native)]


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    pixels = images[0].pixels
    if pixels.ndim > 2:
        raise SkellamError(
            f"text holds a column or a matrix, not axes {images[0].axes}; write .tif or .npy"
        )
    matrix = pixels.reshape(len(pixels), -1)
    blank = Table([], None, [[""] * matrix.shape[1]] * len(matrix), [], ",", ".")
    table, columns, source = images[0].native.get("text", (blank, range(matrix.shape[1]), ""))
    delimiter, decimal = {".csv": ",", ".tsv": "\t", ".txt": " "}[extension], "."
    if source == extension and (len(table.rows[0]) > 1 or table.decimal == ","):
        delimiter, decimal = table.delimiter, table.decimal
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"{line}\n" for line in table.preamble)
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerows([table.header] if table.header else [])
        for row, values in zip(table.rows, matrix.reshape(len(table.rows), -1), strict=True):
            row = list(row)
            for column, value in zip(columns, values, strict=True):
                row[column] = str(value).replace(".", decimal)
            writer.writerow(row)
