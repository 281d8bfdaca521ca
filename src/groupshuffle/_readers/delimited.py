"""Find the delimiter of a text, and split it into records that remember their line."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Generator, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from groupshuffle._readers.names import plain

MAX_FIELD_CHARACTERS = 1_000_000
FIELD_TOO_LONG = f"a field is over the limit of {MAX_FIELD_CHARACTERS:,} characters"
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


class QuotingError(ValueError):
    """The text cannot be read with `"` as a quote."""


class Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)


def count_names(record: Record, names: Collection[str]) -> int:
    return len({plain(cell) for cell in record.cells if len(cell) < 100}.intersection(names))


def without_marker(data: bytes) -> tuple[str | None, bytes]:
    """The delimiter in Excel's first line, `sep=;`, and the text with that line left empty."""
    declared = re.match(r'"?sep=(.)"?\n', data[:16].decode(errors="ignore"), re.IGNORECASE)
    return (declared[1], data[data.index(b"\n") :]) if declared else (None, data)


def find_delimiter(text: str, names: Collection[str]) -> str | None:
    """Pick the delimiter that reveals a header, or else the most even rows; None for one column."""
    sample = "\n".join(text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES])[:MAX_FIELD_CHARACTERS]
    if re.match(r'"[\w.]+"( "[\w.]+")+\n', sample):  # the header of R's `write.table`
        return " "
    scores: dict[str, tuple[bool, float]] = {}
    for delimiter in _DELIMITERS:
        for records in (_up_to_a_fault(sample, delimiter, quoted) for quoted in (True, False)):
            split = [record for record in records if len(record.cells) > 1]
            if not split:
                continue
            has_header = any(count_names(record, names) > 1 for record in split[:MAX_TITLE_ROWS])
            evenness = max(Counter(len(record.cells) for record in split).values()) / len(records)
            if len(records) > 1 or "\n" not in sample.strip() or has_header:
                scores[delimiter] = max(scores.get(delimiter, (False, 0)), (has_header, evenness))
    if not scores:
        return None
    best = max(scores, key=scores.__getitem__)
    has_header, evenness = scores[best]
    first = sample.strip().partition("\n")[0]
    lone_name = best not in first and plain(first) in names
    return best if has_header or (evenness >= 0.5 and not lone_name) else None


def iterate_records(
    path: str, lines: Iterable[str], delimiter: str | None, quoted: bool
) -> Generator[Record, None, None]:
    """Yield the records that are not empty."""
    separator = delimiter or "\0"  # `to_utf8` lets no NUL through
    if not quoted:
        for line, text in enumerate(lines, 1):
            if text.replace(separator, "").strip():
                yield Record(line, text.removesuffix("\n").split(separator))
        return
    reader = csv.reader(lines, delimiter=separator, strict=True, skipinitialspace=separator != "\t")
    line, previous_limit = 1, csv.field_size_limit(MAX_FIELD_CHARACTERS)
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield Record(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        fault = 'a quote is not closed at the end of its field; write " inside quotes as ""'
        fault = FIELD_TOO_LONG if "field limit" in str(error) else fault
        raise QuotingError(f"{path}, line {line}: {fault}") from None
    finally:
        csv.field_size_limit(previous_limit)


def _up_to_a_fault(text: str, delimiter: str, quoted: bool) -> list[Record]:
    records: list[Record] = []
    with contextlib.suppress(QuotingError):
        records.extend(iterate_records("", io.StringIO(text), delimiter, quoted))
    return records
