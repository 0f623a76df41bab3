"""CSV, TSV and TXT: a matrix, or one column of a table whose other columns pass through."""

import csv
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from skellamctl.io.formats.text import choosing
from skellamctl.io.formats.text.table import Table, parse
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image

_THOUSANDS = re.compile(r"[1-9]\d{0,2}(\.\d{3})?")


def read(path: Path, request: Request) -> list[Image]:
    request.check_fits_whole((path.stat().st_size // 2,), 40)
    table = choosing.without_separators(choosing.with_axis_as_header(parse(path.read_bytes())))
    cells = [[table.number(cell) for cell in row] for row in table.rows]
    values = np.array(cells, float)
    words = np.array([[cell is None for cell in row] for row in cells])
    filled = (~np.isnan(values)).sum(0)
    numeric = np.flatnonzero((filled > 0) & (filled >= words.sum(0))).tolist()
    if not numeric:
        raise SkellamError("no column is mostly numbers; give a column or matrix of counts")
    columns, apart, notes = choosing.choose(table, values, numeric, request.column)
    if table.blank_lines:
        notes += (
            f"blank lines within the data, such as line {table.blank_lines[0]}, were taken for "
            "missing values; remove them if they only separate",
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
        notes += ("points were read as decimal marks; if they mark thousands, save without them",)
    if (abs(pixels) < 2**53).all() and (pixels == np.rint(pixels)).all():
        pixels = pixels.astype(np.int64)
    pixels = pixels.ravel() if 1 in pixels.shape else pixels
    native = {"text": (table, columns, path.suffix.lower())}
    axes = "X" if pixels.ndim == 1 else apart or "YX"
    others = [
        c for c in range(values.shape[1]) if c not in columns and (filled[c] or words[:, c].any())
    ]
    contents = {"the headings": table.header or table.preamble, "the other columns": others}
    extras = {name: "text" for name, present in contents.items() if present}
    return [Image(pixels, axes, warnings=notes, native=native, extras=extras)]


def _cropped(table: Table, columns: Sequence[int], image: Image) -> tuple[Table, Sequence[int]]:
    """Only the crop's rows, and of the counts only its columns. Other columns stay."""
    spans = [slice(s, s + n) for s, n in zip(image.origin, image.pixels.shape, strict=True)]
    if len(spans) == 1:
        spans.insert(len(columns) == 1, slice(None))
    left_out = set(columns) - set(columns[spans[1]])
    stay = [c for c in range(len(table.rows[0])) if c not in left_out]
    rows = [[row[c] for c in stay] for row in table.rows[spans[0]]]
    header = table.header and [name for c, name in enumerate(table.header) if c not in left_out]
    return replace(table, rows=rows, header=header), [*map(stay.index, columns[spans[1]])]


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    pixels = images[0].pixels
    if pixels.ndim > 2:
        raise SkellamError(
            f"text holds a column or a matrix, not axes {images[0].axes}; write .tif or .npy"
        )
    matrix = pixels.reshape(len(pixels), -1)
    blank = Table([], None, [[""] * matrix.shape[1]] * len(matrix), [], ",", ".")
    table, columns, source = images[0].native.get("text", (blank, range(matrix.shape[1]), ""))
    if images[0].origin and table is not blank:
        table, columns = _cropped(table, columns, images[0])
    delimiter, decimal = {".csv": ",", ".tsv": "\t", ".txt": " "}[extension], "."
    if source == extension and (len(table.rows[0]) > 1 or table.decimal == ","):
        delimiter, decimal = table.delimiter, table.decimal
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"{line}\n" for line in table.preamble)
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerows([table.header] if table.header else [])
        for row, values in zip(table.rows, matrix.reshape(len(table.rows), -1), strict=True):
            # Between spaces an empty cell would vanish, and those after it would shift.
            row = [cell or "nan" for cell in row] if delimiter == " " else list(row)
            for column, value in zip(columns, values, strict=True):
                row[column] = str(value).replace(".", decimal)
            writer.writerow(row)
