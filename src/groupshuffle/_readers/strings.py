"""Columns of text that stay in Arrow's memory, and become Python strings a few at a time."""

import codecs
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# What `str.strip` strips.
SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))

_ROWS_AT_ONCE = 1024
_BYTES_AT_ONCE = 2**22


class Texts(Sequence[str]):
    """A sequence of strings whose slices are lists."""

    def __init__(self, values: Iterable[str] | pa.Array | pa.ChunkedArray) -> None:
        if isinstance(values, Texts):
            values = values.arrow
        elif not isinstance(values, pa.Array | pa.ChunkedArray):
            values = pa.array(values, pa.large_string())
        self.arrow: Any = values

    def __len__(self) -> int:
        return len(self.arrow)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return self.arrow[index].to_pylist()
        return self.arrow[int(index)].as_py()

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), _ROWS_AT_ONCE):
            yield from self[start : start + _ROWS_AT_ONCE]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Texts | list) and self[:] == other[:]

    def __repr__(self) -> str:
        return f"Texts({self[:3]!r}{'...' * (len(self) > 3)})"

    def pieces(self, row: int) -> Iterator[str]:
        """One text in parts, for a text that may be a whole file."""
        data = memoryview(self.arrow[row].as_buffer())
        parts = (bytes(data[i : i + _BYTES_AT_ONCE]) for i in range(0, len(data), _BYTES_AT_ONCE))
        return codecs.iterdecode(parts, "utf-8")

    def select(self, rows: Sequence[int] | np.ndarray) -> "Texts":
        return Texts(self.arrow.take(np.asarray(rows, dtype=np.int64)))


def one_cell(data: bytes, kind: pa.DataType) -> pa.Array:
    """The bytes as an array of one large string or binary value, without a copy."""
    offsets = pa.py_buffer(np.array([0, len(data)], np.int64))
    return pa.Array.from_buffers(kind, 1, [None, offsets, pa.py_buffer(data)])


def to_numpy(cells: pa.Array) -> np.ndarray:
    return cells.to_numpy(zero_copy_only=False)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells hold a match of the RE2 pattern, which takes linear time."""
    return to_numpy(pc.match_substring_regex(cells, pattern))


def blank(cells: pa.Array) -> np.ndarray:
    return to_numpy(pc.or_(pc.equal(cells, ""), pc.utf8_is_space(cells)).fill_null(False))


def rewritten(cells: pa.Array, which: np.ndarray, change: Callable[[str], str]) -> pa.Array:
    """Put some of the cells through a function of Python's."""
    if not which.any():
        return cells
    parts = []
    for start in range(0, len(cells), _ROWS_AT_ONCE):
        part, chosen = cells[start : start + _ROWS_AT_ONCE], which[start : start + _ROWS_AT_ONCE]
        if chosen.any():
            values = zip(part.to_pylist(), chosen.tolist(), strict=True)
            part = pa.array([change(text) if yes else text for text, yes in values], cells.type)
        parts.append(part)
    return pa.concat_arrays(parts)
