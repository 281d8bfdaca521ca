"""What the user asked to be read, and the limits and refusals that all formats share."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from groupshuffle._readers.delimited import Dialect

MAX_ENTRIES = 8192**2
MAX_TEXT_BYTES = 128 * 2**20
MAX_BINARY_BYTES = 2**30  # of what has to be unpacked

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """A file and the flags that say how to read it. None stands for "work it out"."""

    path: Path
    name: str | None = None
    dialect: Dialect = field(default_factory=Dialect)
    row_labels: bool | None = None
    skip_columns: Sequence[str] = ()

    def check_shape(self, shape: Sequence[int]) -> None:
        if len(shape) != 2 or min(shape) < 1:
            raise ValueError(
                f"{self.path} holds an array of shape {tuple(shape)}, which is no matrix"
            )
        if math.prod(shape) > MAX_ENTRIES:
            side = math.isqrt(MAX_ENTRIES)
            raise ValueError(
                f"{self.path} holds a {shape[0]} x {shape[1]} matrix, over the limit of "
                f"{MAX_ENTRIES:,} entries ({side} x {side}); the Python functions have no limit"
            )

    def pick(self, shapes: Mapping[str, Sequence[int]]) -> str:
        """The array that was named, or else the only matrix. Rows and scalars count last."""
        matrices = [name for name, shape in shapes.items() if len(shape) == 2]
        proper = [name for name in matrices if min(shapes[name]) > 1] or matrices
        if self.name is not None and self.name in shapes:
            return self.name
        if self.name is None and len(proper) == 1:
            if len(shapes) > 1:
                _log.info(f"{self.path}: read {proper[0]!r}, the only matrix in it")
            return proper[0]
        if not matrices:
            found = (f"{name[:40]} {tuple(shape)}".lstrip() for name, shape in shapes.items())
            raise ValueError(
                f"{self.path} holds no two-dimensional array of numbers"
                + (f", only {listed(list(found))}" if shapes else "")
            )
        likely = [name for name in matrices if self.name and self.name in name] or proper
        problem = f"has no {self.name!r}" if self.name else f"holds {len(proper)} matrices"
        raise ValueError(f"{self.path} {problem}; pick one with --tensor: {listed(likely)}")

    def skipped(self, names: Sequence[str], count: int) -> set[int]:
        """The places, from 0, of `skip_columns` among `count` columns."""
        places = set()
        for column in self.skip_columns:
            if column in names:
                places |= {place for place, name in enumerate(names) if name == column}
            elif column.isdecimal() and 1 <= int(column) <= count:
                places.add(int(column) - 1)
            else:
                known = f", or one of {listed(list(filter(None, names)))}" if any(names) else ""
                raise ValueError(
                    f"{self.path} has no column {column!r}; give a number from 1 to {count}{known}"
                )
        return places

    def refuse_name(self) -> None:
        if self.name is not None:
            raise ValueError(f"--tensor picks among named matrices, and {self.path} has no names")

    def refuse_labels(self) -> None:
        if self.row_labels or self.skip_columns:
            raise ValueError(
                f"--row-labels and --skip-columns are for tables, and {self.path} holds an array"
            )

    @contextmanager
    def parsing(self, what: str) -> Iterator[None]:
        """Turn whatever a library raises on a damaged file into one line."""
        try:
            yield
        except (MemoryError, ImportError):
            raise
        except Exception as error:
            raise ValueError(
                f"{self.path} is cut short or damaged, or is no {what}: {str(error)[:200]}"
            ) from None


def listed(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(name[:100] for name in names[:most]) + (", ..." if len(names) > most else "")
