"""Read the rows to predict for, and write them back with the answers beside them."""

import csv
import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

from groupshuffle._files import replacing
from groupshuffle._readers import columns
from groupshuffle._readers.delimited import Record
from groupshuffle._readers.examples import Examples
from groupshuffle._readers.names import plain
from groupshuffle._readers.numbers import looks_numeric
from groupshuffle._readers.tables import Dialect, Table, is_prose, parse_table
from groupshuffle._readers.text import read_text
from groupshuffle._training.task import Task

_log = logging.getLogger(__name__)

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def read_inputs(
    path: str, task: Task, dialect: Dialect, wanted: Sequence[str]
) -> tuple[Table, Examples]:
    """Read a table, or plain text with one input a line."""
    count = task.text_count if task.labels else 1
    trained = task.text_columns[:count]
    text = read_text(path, dialect.encoding)
    if not wanted and is_prose(path, text, dialect, trained):
        lines = [Record(i, [line]) for i, line in enumerate(text.split("\n"), 1) if line.strip()]
        if not lines:
            raise ValueError(f"{path} is empty")
        table, wanted = Table(path, ["text"], lines), ["text"]
    else:
        table = parse_table(path, text, dialect, [*wanted, *trained])
    if not wanted and columns.has_columns(table, trained):
        wanted = trained
    chosen = columns.text_columns(table, wanted)
    if task.labels is None and not wanted:
        chosen = chosen[:1]  # the prompt, if the file has completions too
    if len(chosen) != count:
        raise ValueError(
            f"{path}: the model takes {'pairs of texts' if count == 2 else 'single texts'}, but "
            f"the text is in {columns.show_columns(table, chosen)}; name it with --text-column"
        )
    texts = columns.read_texts(table, chosen, strip=task.labels is not None)
    _log.info(f"{path}: {len(table.records):,} rows; text {columns.show_columns(table, chosen)}")
    return table, Examples(path, texts, labels=task.labels)


def write_predictions(table: Table, answers: dict[str, list[Any]], out: Path) -> None:
    """Write JSON Lines, TSV or CSV, as the name of `out` says."""
    suffix = out.suffix.lower()
    out.parent.mkdir(parents=True, exist_ok=True)
    # Without the byte-order mark, Excel reads UTF-8 as the local code page.
    encoding = "utf-8" if suffix == ".jsonl" else "utf-8-sig"
    with replacing(out) as scratch, open(scratch, "w", encoding=encoding, newline="") as file:
        if suffix == ".jsonl":
            _write_json_lines(file, table, answers)
        elif suffix == ".tsv":
            write_delimited(file, table, answers, "\t")
        else:
            write_delimited(file, table, answers, ";" if table.delimiter == ";" else ",")


def write_delimited(
    file: TextIO, table: Table, answers: dict[str, list[Any]], delimiter: str = ","
) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, float):  # spreadsheets that split at semicolons want decimal commas
            return repr(value).replace(".", "," if delimiter == ";" else ".")
        is_formula = value.startswith(_FORMULA_STARTS) or value.lstrip().startswith(_FORMULA_STARTS)
        return f"'{value}" if is_formula and not looks_numeric(value) else value

    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(cell, _header(table, answers)))
    for record, *answer in zip(table.records, *answers.values(), strict=True):
        writer.writerow(map(cell, [*record.cells, *answer]))


def _write_json_lines(file: TextIO, table: Table, answers: dict[str, list[Any]]) -> None:
    header = _header(table, answers)
    for row, answer in enumerate(zip(*answers.values(), strict=True)):
        if table.sources:  # keep the types of the user's own values
            fields = json.loads(table.sources[row])
        else:
            fields = dict(zip(header, table.records[row].cells, strict=False))
        fields |= zip(header[-len(answer) :], answer, strict=True)
        file.write(json.dumps(fields, ensure_ascii=False) + "\n")


def _header(table: Table, answers: dict[str, list[Any]]) -> list[str]:
    """Name every column, each differently."""
    own = [name if table.has_header else "" for name in table.columns]
    header: list[str] = []
    for i, name in enumerate([*own, *answers]):
        name = name or f"column_{i + 1}"
        while plain(name) in map(plain, header):
            name += "_new"
        header.append(name)
    return header
