"""Split delimited text into records, working out the delimiter and whether quotes quote."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from groupshuffle._readers.names import plain

MAX_FIELD_CHARACTERS = 1_000_000
MAX_TITLE_ROWS = 20

# In order of preference: the last is the likeliest to be mere punctuation.
_DELIMITERS = "\t;|,"
_SAMPLE_LINES = 200


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file; None leaves a choice to detection."""

    encoding: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    decimal: str | None = None


class Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)


def count_names(record: Record, names: Collection[str]) -> int:
    return len({plain(cell) for cell in record.cells if len(cell) < 100}.intersection(names))


def find_delimiter(text: str, names: Collection[str]) -> str | None:
    """Pick the delimiter that reveals a header, or else the most even rows; None for one column."""
    sample = "\n".join(text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES])[:MAX_FIELD_CHARACTERS]
    scores: dict[str, tuple[bool, float]] = {}
    for delimiter in _DELIMITERS:
        for records in (_split_quoted(sample, delimiter)[0], _split_literally(sample, delimiter)):
            split = [record for record in records if len(record.cells) > 1]
            if not split:
                continue
            has_header = any(count_names(record, names) > 1 for record in split[:MAX_TITLE_ROWS])
            width = _usual_width(split)
            evenness = sum(len(record.cells) == width for record in split) / len(records)
            if len(records) > 1 or "\n" not in sample.strip() or has_header:
                scores[delimiter] = max(scores.get(delimiter, (False, 0)), (has_header, evenness))
    if not scores:
        return None
    best = max(scores, key=scores.__getitem__)
    has_header, evenness = scores[best]
    first = sample.strip().partition("\n")[0]
    lone_name = best not in first and plain(first) in names
    return best if has_header or (evenness >= 0.5 and not lone_name) else None


def split_records(path: str, text: str, delimiter: str | None) -> list[Record]:
    """Split into non-empty records, reading `"` as a quote only if the file does."""
    separator = delimiter or "\0"  # read_text lets no NUL through
    if '"' not in text:
        return _split_literally(text, separator)
    quoted, fault = _split_quoted(text, separator)
    if delimiter not in ("\t", None) and fault is None:
        return quoted
    literal = _split_literally(text, separator)
    if fault is not None:
        if delimiter in ("\t", None) or not _uneven(literal):
            return literal
        raise ValueError(f"{path}, {fault}")
    if delimiter is None:
        return quoted if _quotes_like_a_spreadsheet(text, separator) else literal
    # Tab-separated files come both ways, and a stray quote must not swallow the next rows.
    if len(quoted) != len(literal) or _uneven(quoted) != _uneven(literal):
        return quoted if _uneven(quoted) < _uneven(literal) else literal
    return quoted if _quotes_like_a_spreadsheet(text, separator) else literal


def _split_literally(text: str, delimiter: str) -> list[Record]:
    records = (Record(i, line.split(delimiter)) for i, line in enumerate(text.split("\n"), 1))
    return [record for record in records if record.filled]


def _split_quoted(text: str, delimiter: str) -> tuple[list[Record], str | None]:
    """Return the records up to the first fault in the quoting, and that fault."""
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, strict=True, skipinitialspace=delimiter != "\t"
    )
    records, line, fault = [], 1, None
    previous_limit = csv.field_size_limit(MAX_FIELD_CHARACTERS)
    try:
        for cells in reader:
            records.append(Record(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        fault = f"line {line}: " + (
            f"a field is over the limit of {MAX_FIELD_CHARACTERS:,} characters"
            if "field limit" in str(error)
            else 'a quote is not closed at the end of its field; write " inside quotes as ""'
        )
    finally:
        csv.field_size_limit(previous_limit)
    return [record for record in records if record.filled], fault


def _quotes_like_a_spreadsheet(text: str, delimiter: str) -> bool:
    """Whether every quote is in a quoted field, as a program that quotes would leave it."""
    edge = re.escape(delimiter) + r"\n"
    return '"' not in re.sub(rf'(?<![^{edge}])"[^"]*(?:""[^"]*)*"(?![^{edge}])', "", text)


def _usual_width(records: list[Record]) -> int:
    return Counter(len(record.cells) for record in records).most_common(1)[0][0]


def _uneven(records: list[Record]) -> int:
    """Count the records of an unusual width, titles apart."""
    split = [record for record in records if len(record.cells) > 1]
    if not split:
        return 0
    width = _usual_width(split)
    start = next(i for i, record in enumerate(records) if len(record.cells) == width)
    return sum(len(record.cells) != width for record in records[start:])
