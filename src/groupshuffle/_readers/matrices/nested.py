"""Matrices in JSON and JSON Lines: lists of rows, perhaps under keys, and pandas' layouts."""

import json
import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from groupshuffle._readers.matrices.cells import read_cells, spelled_rows
from groupshuffle._readers.matrices.request import Request

MAX_CONTAINERS = 2**22  # lists and objects, each of which costs Python some 100 bytes
MAX_DEPTH = 16  # of the keys above a matrix

_log = logging.getLogger(__name__)


def is_json(data: bytes) -> bool:
    """Tell JSON from a table whose title or first label is in brackets."""
    return bool(re.match(rb'\s*(\[\s*([\[{"\]]|[-+.\deE]+\s*,)|\{\s*["}])', data))


def read_json(request: Request, data: bytes) -> np.ndarray:
    found = dict(_tables(_parse(request, data), ()))
    if "" in found:
        request.refuse_name()
    table = found[request.pick({name: _shape(table) for name, table in found.items()})]
    request.check_shape(_shape(table))

    names = None
    if isinstance(table, dict):
        table = _rows_of(request, table)
    if isinstance(table[0], dict):
        labels = table[0].keys()
        for number, row in enumerate(table, 1):
            if row.keys() != labels:
                odd = min(row.keys() ^ labels)
                raise ValueError(
                    f"{request.path}: {odd[:40]!r} is in one of rows 1 and {number} only"
                )
        names, table = list(labels), [[row[name] for name in labels] for row in table]
    for number, row in enumerate(table, 1):
        if len(row) != len(table[0]):
            raise ValueError(
                f"{request.path}, row {number}: {len(row)} entries, the first has {len(table[0])}"
            )
    flags = request.dialect.header or request.row_labels or request.skip_columns
    if not (names or flags) and all({*map(type, row)} <= {int, float, bool} for row in table):
        with request.parsing("matrix of finite numbers"):
            return np.array(table, dtype=float)
    return read_cells(request, lambda: spelled_rows(table), names, unit="row")


def _parse(request: Request, data: bytes) -> Any:
    if data.count(b"[") + data.count(b"{") > MAX_CONTAINERS:
        raise ValueError(
            f"{request.path} is over the limit of {MAX_CONTAINERS:,} lists and objects; "
            "save the matrix as .npy"
        )

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(entries := dict(pairs)) < len(pairs):
            raise ValueError("a key occurs twice in one object")
        return entries

    decoder, space = json.JSONDecoder(object_pairs_hook=unique), re.compile(r"\s*")
    text, values, end = data.decode().strip(), [], 0
    with request.parsing("JSON"):
        while end < len(text):
            value, end = decoder.raw_decode(text, end)
            values.append(value)
            end = gap.end() if (gap := space.match(text, end)) else end
    return values[0] if len(values) == 1 else values


def _tables(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """Each list or object that holds nothing but rows or columns, under its keys."""
    if isinstance(value, list) or (isinstance(value, dict) and _is_table(value)):
        yield ".".join(keys), value
    elif isinstance(value, dict) and len(keys) < MAX_DEPTH:
        for key, inner in value.items():
            if key == "data" and _name_the_columns(names := value.get("columns"), inner):
                inner = [names, *inner]  # pandas' "split" layout
            if key != "schema":  # where its "table" layout describes the columns
                yield from _tables(inner, (*keys, key))


def _name_the_columns(names: Any, rows: Any) -> bool:
    words = isinstance(names, list) and all(isinstance(n, str) and n[:1].isalpha() for n in names)
    return words and isinstance(rows, list)


def _is_table(value: Any) -> bool:
    parts = list(value.values()) if isinstance(value, dict) else value
    return (
        {*map(type, parts)} in ({list}, {dict})
        and (isinstance(value, list) or len({*map(len, parts)}) == 1)
        and not any(isinstance(cell, list | dict) for part in parts[:8] for cell in _values(part))
    )


def _shape(value: Any) -> tuple[int, ...]:
    if _is_table(value):
        return len(value), len(next(iter(_values(value))))
    shape = [len(value)]
    while value and isinstance(value := next(iter(_values(value))), list | dict) and len(shape) < 4:
        shape.append(len(value))
    return tuple(shape) if len(shape) != 2 else (shape[0],)


def _values(part: Any) -> Any:
    return part.values() if isinstance(part, dict) else part


def _rows_of(request: Request, table: dict[str, Any]) -> list[dict[str, Any]]:
    """The rows of an object of columns, as pandas writes by default, or of an object of rows."""
    parts = list(table.values())
    if isinstance(parts[0], list):
        _log.warning(f"{request.path}: each key was read as a column; a list of rows is clearer")
        return [dict(zip(table, row, strict=True)) for row in zip(*parts, strict=True)]
    outer, inner = (all(key.isdecimal() for key in keys) for keys in (table, parts[0]))
    if outer and not inner:
        return parts
    if outer == inner:
        _log.warning(
            f"{request.path}: the outer keys were read as columns, as pandas writes by default; "
            'orient="split" leaves no doubt'
        )
    if any(part.keys() != parts[0].keys() for part in parts):
        raise ValueError(f"{request.path}: the columns do not all have the same rows")
    return [{name: part[key] for name, part in table.items()} for key in parts[0]]
