"""A column of labels as its different values, so that Python sees each once however many rows."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from groupshuffle._readers.numbers import parse_number
from groupshuffle._readers.strings import Texts, matches, rewritten, to_numpy
from groupshuffle._readers.table import Table

MAX_CLASSES = 100_000

_EXPONENT = r"-?\d(\.\d+)?[eE]\+0\d"


@dataclass(frozen=True)
class LabelOptions:
    """What the user says about labels. `keep` are classes, and `skip` mark a row without one."""

    keep: tuple[str, ...] = ()
    skip: tuple[str, ...] = ()
    separator: str | None = None
    decimal: str | None = None


@dataclass(frozen=True, eq=False)
class Values:
    """Row `i` of the table holds `distinct[codes[i]]`. Values are in order of first appearance."""

    table: Table
    column: int
    distinct: Texts
    codes: np.ndarray

    @classmethod
    def of(cls, table: Table, column: int) -> "Values":
        encoded = table.values(column).dictionary_encode()
        untidy = matches(encoded.dictionary, r"[^!-~ ]|^ | $|  ")
        distinct, codes = encoded.dictionary, to_numpy(encoded.indices)
        if untidy.any():
            merged = rewritten(distinct, untidy, tidy).dictionary_encode()
            distinct, codes = merged.dictionary, to_numpy(merged.indices)[codes]
        return cls(table, column, Texts(distinct), codes)

    @property
    def name(self) -> str:
        return self.table.name(self.column)

    @cached_property
    def counts(self) -> np.ndarray:
        counts = np.zeros(len(self.distinct), np.int64)
        np.add.at(counts, self.codes, 1)
        return counts

    @cached_property
    def readings(self) -> dict[str, np.ndarray]:
        """Each value as a number under either decimal mark, or NaN."""
        return {decimal: _numbers(self.distinct.arrow, decimal) for decimal in ".,"}

    @property
    def numeric(self) -> np.ndarray:
        return ~(np.isnan(self.readings["."]) & np.isnan(self.readings[","]))

    @property
    def whole(self) -> bool:
        """Whether all are whole numbers, however a program spelled them."""
        plain = self.matching(r"^([+-]?\p{Nd}+\.?|-?\p{Nd}+[.,]0+)$")
        if plain.all() or not (plain | self.matching(f"^{_EXPONENT}$")).all():
            return bool(plain.all())
        return not (self.readings["."][~plain] % 1).any()

    def matching(self, pattern: str) -> np.ndarray:
        return matches(self.distinct.arrow, pattern)

    def where(self, value: int | np.integer) -> str:
        """The place of a value's first row."""
        return self.table.where(int((self.codes == value).argmax()))

    def without(self, rows: np.ndarray) -> "Values":
        return Values.of(self.table.without(rows), self.column) if rows.any() else self

    def renamed(self, distinct: list[str]) -> "Values":
        return replace(self, distinct=Texts(distinct))


def tidy(value: str) -> str:
    value = " ".join(unicodedata.normalize("NFC", value).split())
    return "-" + value[1:] if value[:1] == "\u2212" and value[1:2].isdecimal() else value


def without_zero_fraction(value: str) -> str:
    """`1.0` is the class `1` after a trip through a data frame, as is NumPy's `1.00e+00`."""
    if re.fullmatch(_EXPONENT, value) and float(value).is_integer():
        return str(int(float(value)))
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", value)


def class_key(value: str) -> str:
    return without_zero_fraction(unicodedata.normalize("NFKC", value)).casefold().rstrip(".")


def _numbers(values: pa.Array, decimal: str) -> np.ndarray:
    """`parse_number` for many values: Arrow takes the plain ones, and Python the grouped ones."""
    numbers = np.full(len(values), np.nan)
    plain = matches(values, rf"^[+-]?(\d+[{decimal}]?\d*|[{decimal}]\d+)([eE][+-]?\d+)?$")
    spelled = pc.utf8_ltrim(pc.replace_substring(values.filter(plain), ",", "."), "+")
    numbers[plain] = to_numpy(spelled.cast(pa.float64()))
    grouped = r"^[+-]?[1-9]\d{0,2}([.,' ]\d{3})+([.,]\d*)?([eE][+-]?\d+)?$"
    unusual = ~plain & matches(values, rf"{grouped}|^[\PL eE]*[^\pL\x00-\x7f][\PL eE]*$")
    parsed = (parse_number(value, decimal) for value in Texts(values.filter(unusual)))
    numbers[unusual] = np.fromiter((np.nan if n is None else n for n in parsed), np.float64)
    return numbers
