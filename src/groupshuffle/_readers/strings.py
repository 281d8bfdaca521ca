"""Columns of text that stay in Arrow's memory, and become Python strings a few at a time."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, overload

import numpy as np
import pyarrow as pa

_ROWS_AT_ONCE = 1024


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
        for batch in self.batches():
            yield from batch

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Texts | list) and self[:] == other[:]

    def __repr__(self) -> str:
        return f"Texts({self[:3]!r}{'...' * (len(self) > 3)})"

    def batches(self) -> Iterator[list[str]]:
        for start in range(0, len(self), _ROWS_AT_ONCE):
            yield self[start : start + _ROWS_AT_ONCE]

    def select(self, rows: Sequence[int] | np.ndarray) -> "Texts":
        return Texts(self.arrow.take(np.asarray(rows, dtype=np.int64)))
