"""Cut delimited text into cells, as NumPy, pandas, R, MATLAB and spreadsheets write it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from groupshuffle._readers.delimited import without_marker
from groupshuffle._readers.matrices.cells import Row, read_cells
from groupshuffle._readers.matrices.request import Request

_COMMENT = re.compile(rb"^[ \t]*(#(?![A-Z/]{3})|%).*", re.MULTILINE)  # but #N/A is a cell
_QUOTED_NAME = re.compile(r'\s*"\d+".*[^"\s]\s*$')
_SAMPLE_LINES = 50
_MAX_LINE = 2**24  # characters; a line's cells are all held as strings


def read_delimited(request: Request, data: bytes) -> np.ndarray:
    if data.startswith(b"# Created by Octave") and not _is_one_full_matrix(data):
        raise ValueError(f"{request.path} is in Octave's own text format; save it with -v7")
    if b"#" in data or b"%" in data:
        data = _COMMENT.sub(b"", data)
    if re.search(rb"(?i)\b(true|false)\W+(true|false)\s*\Z", data[-100:]):  # a mask, not labels
        data = re.sub(rb"(?i)\bfalse\b", b"0", re.sub(rb"(?i)\btrue\b", b"1", data))
    declared, data = without_marker(data)
    delimiter = request.dialect.delimiter or declared or _find_delimiter(data)
    quoting = b'"' in data and _quotes_are_sound(request, data, delimiter)
    commas = b"," in data and (quoting or delimiter != ",")
    return read_cells(request, lambda: _rows(request, data, delimiter, quoting), commas=commas)


def _is_one_full_matrix(octave: bytes) -> bool:
    """Octave's other variables, and its sparse and diagonal matrices, look like rows too."""
    kinds = re.findall(rb"\n# type: (.*)", octave)
    return kinds in ([b"matrix"], [b"float matrix"]) and b"\n# ndims: " not in octave


def _find_delimiter(data: bytes) -> str:
    """Let the last lines vote, as the first may be titles."""
    votes: Counter[str] = Counter()
    end = len(data := data.rstrip())
    for _ in range(20 * _SAMPLE_LINES):
        if end <= 0 or votes.total() == _SAMPLE_LINES:
            break
        start = data.rfind(b"\n", 0, end) + 1
        if (line := data[start : min(end, start + 2000)].decode(errors="ignore")).strip():
            votes[_line_delimiter(line)] += 1
        end = start - 1
    return votes.most_common(1)[0][0] if votes else " "


def _line_delimiter(line: str) -> str:
    line = re.sub(r'"[^"]*"', "q", line).strip()
    for delimiter in ";|\t":
        if delimiter in line.rstrip(";") and f",{delimiter}" not in line:
            return delimiter
    # Between numbers that only spaces separate, a comma is a decimal mark.
    return "," if "," in line and not re.search(r"\d,\d+ +[-+\u2212]?\d+,\d+( |$)", line) else " "


def _quotes_are_sound(request: Request, data: bytes, delimiter: str) -> bool:
    """Whether `"` quotes. A stray one is a mere character, and must not swallow the next rows."""
    try:
        return not any(
            "\n" in cell and cell.count(delimiter) > 1 and re.search(r"\d\n", cell)
            for row in _rows(request, data, delimiter, quoting=True)
            for cell in row.cells[:2]
        )
    except csv.Error:
        return False


def _rows(request: Request, data: bytes, delimiter: str, quoting: bool) -> Iterator[Row]:
    """The rows, one at a time, so that a file's cells are never all strings at once."""
    number, line = 0, ""

    def lines() -> Iterator[str]:
        nonlocal number, line
        for number, raw in enumerate(io.BytesIO(data), 1):
            if len(raw) > _MAX_LINE:
                raise ValueError(
                    f"{request.path}, line {number} is over the limit of {_MAX_LINE // 2**20} MiB"
                )
            line = raw.decode()
            yield " ".join(line.split()) if quoting and delimiter == " " else line

    if quoting:
        spaces = delimiter != "\t"
        for cells in csv.reader(lines(), delimiter=delimiter, strict=True, skipinitialspace=spaces):
            yield Row(number, [cell.strip() for cell in cells], bool(_QUOTED_NAME.match(line)))
    else:
        for text in lines():
            cells = text.split(None if delimiter == " " else delimiter)
            yield Row(number, [cell.strip().strip('"') for cell in cells])
