"""Parse a matrix as NumPy, pandas, R, MATLAB and spreadsheets write it as text."""

from __future__ import annotations

import contextlib
import logging
import re
from collections import Counter

from groupshuffle._readers.delimited import Record, split_records
from groupshuffle._readers.names import IDENTIFIERS, plain
from groupshuffle._readers.numbers import parse_number
from groupshuffle._readers.tables import Dialect

_log = logging.getLogger(__name__)

_PLAIN_NUMBERS = re.compile(r"[-+0-9.eE ]*")
_COMPLEX = re.compile(r"\(?[-+0-9.eE ]+[ij]\)?")
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|-|#\S+", re.IGNORECASE)
_COMMENT = re.compile(r"^[ \t]*(#(?![A-Z/]{3})|%).*", re.MULTILINE)  # but #N/A is a cell
_SAMPLE_LINES = 50


def parse_matrix(path: str, text: str, dialect: Dialect) -> list[list[complex]]:
    """Return the rows of numbers, leaving out comments, titles, a header and row labels."""
    if text.startswith("%%MatrixMarket"):
        raise ValueError(f"{path} is a Matrix Market file; convert it to .npy with scipy.io.mmread")
    records = _split(path, _COMMENT.sub("", text), dialect.delimiter)
    records = _without_labels(path, _without_margins(records), dialect.header)
    if not records or not records[0].cells:
        raise ValueError(f"{path} holds no numbers")
    width = Counter(len(cells) for _, cells in records).most_common(1)[0][0]
    for line, cells in records:
        if len(cells) != width:
            raise ValueError(f"{path}, line {line}: {len(cells)} entries, other rows have {width}")
    decimal = dialect.decimal or _decimal_mark(path, records)
    return [_parse_row(path, record, decimal) for record in records]


def _split(path: str, text: str, delimiter: str | None) -> list[Record]:
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):  # Excel's own marker
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    if delimiter is None:
        lines = [line for line in text.split("\n") if line.strip()][-_SAMPLE_LINES:]
        votes = Counter(_line_delimiter(line[:2000]) for line in reversed(lines))
        delimiter = votes.most_common(1)[0][0] if votes else " "
    if delimiter == " ":
        rows = (Record(i, line.split()) for i, line in enumerate(text.split("\n"), 1))
        records = [record for record in rows if record.cells]
    else:
        records = split_records(path, text, delimiter)
    return [Record(line, [cell.strip().strip('"') for cell in cells]) for line, cells in records]


def _line_delimiter(line: str) -> str:
    line = re.sub(r'"[^"]*"', "q", line).strip()
    for delimiter in ";|\t":
        if delimiter in line.rstrip(";") and f",{delimiter}" not in line:
            return delimiter
    # Between numbers that only spaces separate, a comma is a decimal mark.
    return "," if "," in line and not re.search(r"\d,\d+ +[-+\u2212]?\d+,\d+( |$)", line) else " "


def _without_margins(records: list[Record]) -> list[Record]:
    """Drop the empty cells that end a row, and the empty columns on the left."""
    for _, cells in records:
        while cells and not cells[-1]:
            cells.pop()
    records = [record for record in records if record.cells]
    margin = min((next(i for i, c in enumerate(cells) if c) for _, cells in records), default=0)
    return [Record(line, cells[margin:]) for line, cells in records]


def _without_labels(path: str, records: list[Record], header: bool | None) -> list[Record]:
    if not records:
        return records
    width = Counter(len(cells) for _, cells in reversed(records)).most_common(1)[0][0]
    start = 0 if header is False else _count_headings(path, records, width, bool(header))
    headings, records = records[:start], records[start:]
    for line, cells in headings:
        _log.info(f"{path}, line {line}: skipped the heading {' '.join(cells).strip()[:40]!r}")
    firsts = [cells[0] for _, cells in records]
    names = headings[-1].cells if headings else []
    if records and len(names) == width + 1:
        raise ValueError(
            f"{path}, line {headings[-1].line}: the header names {len(names)} columns, but the "
            f"rows have {width} entries; fill in or delete the last column"
        )
    corner = len(names) == width and (not names[0] or plain(names[0]) in IDENTIFIERS)
    indexed = corner or (len(names) == width - 1 > 1 and _counts_up(firsts))
    if records and width > 1 and (indexed or not any(not c or _is_data(c) for c in firsts)):
        _log.info(f"{path}: skipped the first column, which labels the rows")
        return [Record(line, cells[1:]) for line, cells in records]
    return records


def _count_headings(path: str, records: list[Record], width: int, declared: bool) -> int:
    """Count the titles and the header above the data."""
    start = 0
    while start < len(records) and _is_heading(records[start].cells, width):
        start += 1
    if start == len(records) or (start and len(records[start - 1].cells) >= max(2, width - 1)):
        return start
    (line, top), below = records[start], records[start + 1 :]
    if declared or (not top[0] and _counts_up(top[1:])):
        return start + 1
    # pandas numbers the columns, but so may the first row of a small matrix of integers.
    numbers = top if _is_data(top[0]) else top[1:]
    if below and _counts_up(numbers):
        integers = all(cell.lstrip("-").isdecimal() for _, cells in below for cell in cells[1:])
        if len(below) == len(numbers) or not integers:
            raise ValueError(
                f"{path}, line {line}: cannot tell whether {', '.join(numbers[:3])}, ... "
                "numbers the columns or is data; pass --header or --no-header"
            )
    return start


def _is_heading(cells: list[str], width: int) -> bool:
    """A row of words, or a title: a row of another width with more words than numbers."""
    numbers = sum(map(_is_data, cells))
    return not numbers or (len(cells) != width and sum(map(bool, cells)) >= 2 * numbers)


def _is_data(cell: str) -> bool:
    """Whether a cell is meant as an entry. One mistyped as `0.5x` must not pass for a label."""
    return bool(re.match(r"[-+\u2212(]*[.,]?\d", cell) or _MISSING.fullmatch(cell))


def _counts_up(cells: list[str]) -> bool:
    counts = ([str(first + i) for i in range(len(cells))] for first in (0, 1))
    return len(cells) > 1 and cells in counts


def _decimal_mark(path: str, records: list[Record]) -> str:
    """Take the mark from the first number with a comma that can be read in only one way."""
    doubt = None
    for line, cells in records:
        for cell in (cell for cell in cells if "," in cell):
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            if marks and not doubt:
                doubt = f"{path}, line {line}: the comma in {cell} may mark decimals or thousands"
    if doubt:
        raise ValueError(f"{doubt}; pass --decimal comma or --decimal point")
    return "."


def _parse_row(path: str, record: Record, decimal: str) -> list[complex]:
    line, cells = record
    if decimal == "." and _PLAIN_NUMBERS.fullmatch("".join(cells)):
        with contextlib.suppress(ValueError):  # the usual case, many times faster
            return list(map(float, cells))
    row = []
    for column, cell in enumerate(cells, 1):
        value: complex | None = parse_number(cell, decimal)
        if value is None and _COMPLEX.fullmatch(cell):
            with contextlib.suppress(ValueError):
                value = complex(cell.replace(" ", "").replace("i", "j"))
        if value is None:
            shown = repr(cell[:40]) if cell else "empty"
            raise ValueError(
                f"{path}, line {line}: entry {column} is {shown}, and every entry must be a "
                f"finite number, here with a decimal {'point' if decimal == '.' else 'comma'}"
            )
        row.append(value)
    return row
