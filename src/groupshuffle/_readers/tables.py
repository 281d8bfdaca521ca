"""Read CSV, TSV and JSON Lines into rows of text that remember their line."""

import json
import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from groupshuffle._readers.delimited import (
    MAX_FIELD_CHARACTERS,
    MAX_TITLE_ROWS,
    Dialect,
    Record,
    count_names,
    find_delimiter,
    split_records,
)
from groupshuffle._readers.names import KNOWN, TEXT_TIERS, plain
from groupshuffle._readers.numbers import looks_numeric

_log = logging.getLogger(__name__)

_JSON_START = re.compile(r'\s*\[?\s*\{\s*"')
_JSON_GAP = re.compile(r"[\s,\[\]\ufeff]*")
_SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass
class Table:
    """Rows of equal width. Without a header the columns are named by their number."""

    path: str
    columns: list[str]
    records: list[Record]
    has_header: bool = True
    delimiter: str | None = None
    decimal: str | None = None
    sources: list[str] = field(default_factory=list)  # for JSON, each row as it was written
    nested: dict[int, int] = field(default_factory=dict)  # column -> a line with a JSON container

    def values(self, column: int) -> list[str]:
        if column in self.nested:
            raise ValueError(
                f"{self.path}, line {self.nested[column]}: {self.columns[column]!r} holds a list "
                "or an object, where one text or number is needed"
            )
        return [record.cells[column] for record in self.records]

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.records[row].line}"


def parse_table(path: str, text: str, dialect: Dialect, names: Sequence[str] = ()) -> Table:
    """Parse a file's text. `names` are columns that the caller expects, which mark the header."""
    if _is_json(path, text):
        table = _parse_json(path, text)
    else:
        table = _parse_delimited(path, text, dialect, _header_names(names))
    if not table.records:
        raise ValueError(f"{path} has no rows of data")
    for line, cells in table.records:
        if max(map(len, cells), default=0) > MAX_FIELD_CHARACTERS:
            raise ValueError(
                f"{path}, line {line}: a field is over the limit of "
                f"{MAX_FIELD_CHARACTERS:,} characters"
            )
    table.decimal = dialect.decimal
    return table


def is_prose(path: str, text: str, dialect: Dialect, names: Sequence[str] = ()) -> bool:
    """Whether a file is plain text. Spreadsheets save tables as .txt too, so look inside."""
    if dialect.delimiter or dialect.header or _is_json(path, text):
        return False
    if path.lower().endswith((".csv", ".tsv", ".tab")):
        return False
    known = _header_names(names)
    delimiter = find_delimiter(text, known)
    if delimiter is None:
        return True
    lines = [line for line in text.split("\n", MAX_TITLE_ROWS)[:MAX_TITLE_ROWS] if line.strip()]
    if delimiter == "\t" and all("\t" in line.strip() for line in lines):
        return False
    return all(count_names(Record(0, line.split(delimiter)), known) < 2 for line in lines)


def _header_names(names: Sequence[str]) -> frozenset[str]:
    return KNOWN.union(plain(name) for name in names if not name.isdigit())


def _is_json(path: str, text: str) -> bool:
    return path.lower().endswith((".jsonl", ".ndjson", ".json")) or bool(_JSON_START.match(text))


def _parse_json(path: str, text: str) -> Table:
    """Read a sequence of objects: one a line, pretty-printed, or in an array."""
    # Numbers keep their spelling, so that a label reads the same here as in a CSV.
    decoder = json.JSONDecoder(
        parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=tuple
    )
    table = Table(path, [], [])
    indices: dict[str, int] = {}
    start, end, line = 0, 0, 1
    while (gap := _JSON_GAP.match(text, end)) and gap.end() < len(text):
        line, start = line + text.count("\n", start, gap.end()), gap.end()
        try:
            pairs, end = decoder.raw_decode(text, start)
        except (json.JSONDecodeError, RecursionError) as error:
            cause = getattr(error, "msg", "nested too deeply")
            raise ValueError(f"{path}, line {line}: not valid JSON ({cause})") from None
        if not isinstance(pairs, tuple):
            raise ValueError(f'{path}, line {line}: expected an object such as {{"text": "..."}}')
        cells: dict[int, str] = {}
        for key, value in pairs:
            column = indices.setdefault(plain(key), len(indices))
            if column == len(table.columns):
                table.columns.append(key.strip())
            if column in cells:
                raise ValueError(f"{path}, line {line}: the key {key!r} appears twice")
            if isinstance(value, list | tuple):
                table.nested.setdefault(column, line)
                value = json.loads(text[start:end])[key]  # with its own numbers and objects
            cells[column] = _json_cell(value)
            if _SURROGATE.search(key + cells[column]):
                raise ValueError(f"{path}, line {line}: {key!r} holds half of a \\u escape pair")
        table.sources.append(text[start:end])
        table.records.append(Record(line, [cells.get(i, "") for i in range(len(indices))]))
    for record in table.records:
        record.cells.extend([""] * (len(indices) - len(record.cells)))
    return table


def _json_cell(value: Any) -> str:
    if isinstance(value, str):
        return value.replace("\r\n", "\n")
    return "" if value is None else json.dumps(value, ensure_ascii=False)


def _parse_delimited(path: str, text: str, dialect: Dialect, names: Collection[str]) -> Table:
    delimiter = dialect.delimiter
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):  # Excel's own marker
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or find_delimiter(text, names)
    records = split_records(path, text, delimiter)
    if not records:
        return Table(path, [], [])
    start = _find_header(path, records, dialect.header, names)
    if start is None:
        columns = [str(i + 1) for i in range(len(records[0].cells))]
    else:
        for title in records[:start]:
            _log.info(f"{path}, line {title.line}: skipped {_show(title)} above the header")
        columns, records = [cell.strip() for cell in records[start].cells], records[start + 1 :]
    _check_rows(path, columns, records, has_header=start is not None)
    if broken := [line for line, cells in records if any("\n" in cell for cell in cells)]:
        _log.info(f"{path}: {len(broken)} rows hold quoted line breaks, first on line {broken[0]}")
    return Table(path, columns, records, has_header=start is not None, delimiter=delimiter)


def _check_rows(path: str, columns: list[str], records: list[Record], has_header: bool) -> None:
    """Refuse rows whose cells may have slipped; pad or trim empty cells at the end."""
    needed = max(i + 1 for i, name in enumerate(columns) if name)
    for line, cells in records:
        if len(cells) < needed or any(cell.strip() for cell in cells[len(columns) :]):
            raise ValueError(
                f"{path}, line {line}: {len(cells)} fields where the "
                f"{'header' if has_header else 'first row'} has {len(columns)}; fill in what is "
                "missing, or quote a text that holds the delimiter or a line break"
            )
        cells[:] = cells[: len(columns)] + [""] * (len(columns) - len(cells))
        if has_header and len(columns) > 1 and cells == columns:
            raise ValueError(f"{path}, line {line}: the header appears again; delete this line")


def _find_header(
    path: str, records: list[Record], declared: bool | None, names: Collection[str]
) -> int | None:
    """Return the index of the header, or None if the first record is already data."""
    if declared is False:
        return None
    top = records[:MAX_TITLE_ROWS]
    wide = (i for i, record in enumerate(top) if record.filled > 1)
    named = (i for i, record in enumerate(top) if count_names(record, TEXT_TIERS[0]))
    start = next(wide, next(named, 0))  # a title has one cell, as the header of one column does
    for i, record in enumerate(top):
        if count_names(record, names) > 1 and not _fits_rows_below(records, i):
            return i
    if declared:
        return start
    if _fits_rows_below(records, start):
        return None
    candidate = records[start]
    if count_names(candidate, names):
        return start
    for _, below in _columns_below(records, start):
        if all(map(looks_numeric, below)) or len(below) >= 5 * len(set(below)):
            return start  # a word over numbers, or a value that is none of the few below
    raise ValueError(
        f"{path}, line {candidate.line}: cannot tell whether {_show(candidate)} names the columns "
        "or is data; pass --header or --no-header"
    )


def _columns_below(records: list[Record], index: int) -> list[tuple[str, list[str]]]:
    """Pair each filled cell of a record with the filled cells under it."""
    pairs = []
    for i, cell in enumerate(records[index].cells):
        below = [
            cells[i].strip()
            for _, cells in records[index + 1 : index + 5000]
            if i < len(cells) and cells[i].strip() and cells != records[index].cells
        ]
        if cell.strip() and below:
            pairs.append((cell.strip(), below))
    return pairs


def _fits_rows_below(records: list[Record], index: int) -> bool:
    """Whether a record looks like data: a number over numbers, or a value that recurs."""
    return any(
        all(map(looks_numeric, [cell, *below[:5]])) or (len(below) > 1 and cell in below)
        for cell, below in _columns_below(records, index)
    )


def _show(record: Record) -> str:
    text = ", ".join(cell.strip() for cell in record.cells if cell.strip())
    return repr(text if len(text) <= 60 else text[:57] + "...")
