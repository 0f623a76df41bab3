"""Splits delimited text into cells, as people, spreadsheets and instruments save it."""

import codecs
import csv
import itertools
import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

from skellamctl.model.errors import SkellamError

_DELIMITERS = ("\t", ";", "|", ",", " ")
_NUMBER = re.compile(
    r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[+-]?inf(?:inity)?", re.ASCII | re.IGNORECASE
)
_PERTURBED = 50  # Lines that stand for a whole table.
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_SPACED = re.compile(r"[+-]?\d{1,3}([ ']\d{3})+([.,]\d+)?")
_COMMENT = re.compile(r"\s*(%|```|sep=|#(?!N/A|[A-Z/0]+[!?]))")  # Not a spreadsheet's #DIV/0!
_STATED_GAPS = {"nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A"}  # Never a heading, as Na may be.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# By the mark between thousands. With decimals too, or with millions, it can be no decimal mark.
_THOUSANDS = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}((?:[{mark}]\d{{3}})+)([{decimal}]\d+)?", re.ASCII)
    for mark, decimal in (",.", ".,")
}


@dataclass(frozen=True)
class Table:
    preamble: list[str]  # Titles and comments, as they were.
    header: list[str] | None
    rows: list[list[str]]  # All of one length.
    lines: list[int]  # Where each row is in the file.
    delimiter: str
    decimal: str
    blank_lines: tuple[int, ...] = ()  # Bare ones within the data, which were taken for rows.
    thousands: str = ""  # The mark between them, if some cell shows it.

    def number(self, cell: str) -> float | None:
        """NaN for an empty cell, None for text."""
        if self.thousands and _THOUSANDS[self.thousands].fullmatch(cell.strip()):
            cell = cell.replace(self.thousands, "")
        return _number(cell, self.decimal)


def _sure_thousands(cell: str) -> str:
    """The mark between a number's thousands, where it can be nothing else."""
    matches = ((mark, pattern.fullmatch(cell.strip())) for mark, pattern in _THOUSANDS.items())
    return next((mark for mark, m in matches if m and (m[2] or m[1].count(mark) > 1)), "")


def _number(cell: str, decimal: str) -> float | None:
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if _SPACED.fullmatch(cell):
        cell = re.sub("[ ']", "", cell)
    if cell.lower() in _MISSING:
        return math.nan
    if decimal == "," and "." not in cell:
        cell = cell.replace(",", ".")
    return float(cell) if _NUMBER.fullmatch(cell) else None


def _any_number(cell: str) -> float | None:
    """However the table turns out to write them."""
    value = _number(cell, ",")
    if value is None and (mark := _sure_thousands(cell)):
        return _number(cell.replace(mark, ""), ",")
    return value


def _numeric_cells(row: list[str]) -> int:
    return sum(value is not None and value == value for value in map(_any_number, row))


def _decoded(data: bytes) -> str:
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise SkellamError("it is not text; save it as CSV in UTF-8, or give it its true extension")
    return text.rstrip("\x1a")


def _split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _delimiter(lines: list[str]) -> str:
    """The first that cuts most lines into numbers. A lone column gets one that it cannot hold."""
    filled = [line for line in lines if any(map(str.isdigit, line))]
    # Clear of the titles, and of the last line, which may have been cut.
    perturbation = filled[len(filled) // 2 : -1][:_PERTURBED] or filled[-1:]
    for delimiter in _DELIMITERS:
        if delimiter == "," and _commas_are_in_numbers(perturbation, lines[0]):
            continue
        rows = [_split(line, delimiter) for line in perturbation]
        if sum(len(row) > 1 and _numeric_cells(row) > 0 for row in rows) > len(rows) / 2:
            widths = {len(_split(line, ",")) for line in filled}
            title_only = not any(map(str.isdigit, lines[0])) and "," not in lines[0]
            one_column = (
                widths <= {1, 2}
                and (1 in widths or title_only)
                and all(_numeric_cells([line]) for line in perturbation)
            )
            # Whole numbers among "1,5", or a lone heading above them, show a decimal comma.
            if (
                delimiter == ","
                and one_column
                and any(_NUMBER.fullmatch(line.strip()) for line in lines)
            ):
                break
            if (
                delimiter == ","
                and one_column
                and title_only
                and not _rises([row[0] for row in rows])
            ):
                break
            return delimiter
    return ";"


def _commas_are_in_numbers(perturbation: list[str], first: str) -> bool:
    """Whether every word is a number, as in "1,235.74 987.10"."""
    rows = [line.split() for line in perturbation]
    if not all(_numeric_cells(row) == len(row) for row in rows):
        return False
    if max(map(len, rows), default=0) > 1:
        return True
    # "1,235.74" on its own may be a channel and its count, which would rise or be headed so.
    headed = "," in first and not _numeric_cells([first])
    grouped = (
        all(_sure_thousands(line) and "." in line for line in perturbation)
        and len(perturbation) > 2
    )
    return grouped and not headed and not _rises([line.partition(",")[0] for line in perturbation])


def _rises(cells: list[str]) -> bool:
    values = [_number(cell, ".") or 0.0 for cell in cells]
    return all(a < b for a, b in itertools.pairwise(values))


def _marks(rows: list[list[str]], lines: list[int]) -> tuple[str, str]:
    """That for decimals, and that between thousands."""
    # A column of labels may hold such things as 1.100.200, and so says nothing.
    numeric = (
        c
        for c in zip(*rows, strict=True)
        if 2 * _numeric_cells([*c[:_PERTURBED]]) > len(c[:_PERTURBED])
    )
    sure = {_sure_thousands(c) for column in numeric for c in column if len(c) > 6} - {""}
    if len(sure) == 1:
        return (".", ",") if "," in sure else (",", ".")
    commas = [
        (line, c.strip())
        for line, row in zip(lines, rows, strict=True)
        for c in row
        if "," in c and _numeric_cells([c])
    ]
    if commas and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        line, cell = commas[0]
        raise SkellamError(
            f"{cell!r} on line {line} could be thousands or a decimal; "
            "save it with a decimal point and no separators"
        )
    return "," if commas else ".", ""


def _is_damaged_data(row: list[str], width: int) -> bool:
    """A row that mixes numbers and words is no header, unless it labels a matrix's columns."""
    return len(row) == width and _numeric_cells(row) > 0 and not (width > 3 and _rises(row[1:]))


def _is_stated_gap(row: list[str]) -> bool:
    cells = {cell.strip() for cell in row} - {""}
    return bool(cells) and cells <= _STATED_GAPS


def _empty_rows(text: list[str], filled: list[int], start: int, lone: bool) -> list[int]:
    """The lines after `start` that hold a row's place, though nothing is on them."""
    found = []
    between = [
        [n for n in range(a + 1, b) if not _COMMENT.match(text[n - 1])]
        for a, b in itertools.pairwise(filled)
    ]
    bare = [[n for n in lines if not text[n - 1].strip(" ")] for lines in between]
    # Blank lines that follow every row are the file's spacing, as where lines end in CR CR LF.
    spacing = min(map(len, bare), default=0)
    for lines in between:
        found += lines[spacing :: spacing + 1][: len(lines) // (spacing + 1)]
    if lone:  # Around the data, only a quoted empty cell is surely one, and not a margin.
        around = (*range(start + 1, filled[0]), *range(filled[-1] + 1, len(text) + 1))
        found += [n for n in around if text[n - 1].strip() == '""']
    return found


def parse(data: bytes) -> Table:
    text = re.split("\r\n|\r|\n", _decoded(data))
    numbered = [(n, line) for n, line in enumerate(text, 1) if line.strip(' \t;,|"\xa0')]
    body = [(n, line) for n, line in numbered if not _COMMENT.match(line)]
    delimiter = _delimiter([line for _, line in body]) if body else ","
    rows = [_split(line, delimiter) for _, line in body]
    usual = Counter((len(row), _numeric_cells(row)) for row in rows if _numeric_cells(row))
    if not usual:
        raise SkellamError("it holds no numbers; give a column or matrix of counts")
    width = usual.most_common(1)[0][0][0]
    typical = next(
        row for row in rows if (len(row), _numeric_cells(row)) == usual.most_common(1)[0][0]
    )
    numeric = [place for place, cell in enumerate(typical) if _numeric_cells([cell])]

    def is_data(row: list[str]) -> bool:
        cells = [_any_number(row[place]) for place in numeric if place < len(row)]
        return _numeric_cells(row) > 0 and sum(cell is None for cell in cells) < max(
            len(cells) / 2, 1
        )

    first = next(n for n, row in enumerate(rows) if is_data(row))
    while first and _is_stated_gap(rows[first - 1]):
        first -= 1
    if first and _is_damaged_data(rows[first - 1], width):
        first -= 1
    named = (
        first > 0
        and sum(bool(cell.strip()) for cell in rows[first - 1]) > min(len(numeric) / 2, 1)
        and len(rows[first - 1]) >= width - (not typical[-1].strip())
    )
    lines = [n for n, _ in body[first:]]
    for line, row in zip(lines, rows[first:], strict=True):
        if len(row) < width - (not typical[-1].strip()) or any(
            cell.strip() for cell in row[width:]
        ):
            raise SkellamError(
                f"line {line} has {len(row)} values and most have {width}; "
                "complete or remove that line"
            )
    empty = _empty_rows(text, lines, body[first - 1][0] if first else 0, width == 1)
    by_line = {n: [*row, ""][:width] for n, row in zip(lines, rows[first:], strict=True)}
    by_line |= {n: [""] * width for n in empty}
    lines = sorted(by_line)
    kept = [by_line[n] for n in lines]
    decimal, thousands = _marks(kept, lines)
    return Table(
        [line for n, line in numbered if n < body[first - named][0]],
        (rows[first - 1] + [""])[:width] if named else None,
        kept,
        lines,
        delimiter,
        decimal,
        tuple(n for n in empty if not text[n - 1].strip(" ")),
        thousands,
    )
