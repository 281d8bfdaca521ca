"""Turn a column of labels into training targets: class indices or standardised numbers."""

import logging
import math
import re
import statistics
import unicodedata
from collections import Counter
from dataclasses import dataclass

from groupshuffle._readers import names
from groupshuffle._readers.numbers import looks_numeric, parse_number
from groupshuffle._readers.tables import Table

_log = logging.getLogger(__name__)

_MISSING = re.compile(r"|#?n/a|nan|null|<na>|\\n|#(value|ref|div/0|num|null)!|#name\?", re.I)
_MAX_OBVIOUS_CLASSES = 20


@dataclass(frozen=True)
class Labels:
    """The class names in the order of the model's outputs, or else the scale of a regression.

    With `multiple`, a row has any number of the classes.
    """

    classes: tuple[str, ...] = ()
    mean: float = 0.0
    std: float = 1.0
    multiple: bool = False

    def __str__(self) -> str:
        if not self.classes:
            return f"regression (mean {self.mean:.4g}, standard deviation {self.std:.4g})"
        more = ", ..." if len(self.classes) > 10 else ""
        kind = "multi-label classes" if self.multiple else "classes"
        return f"{len(self.classes)} {kind} ({', '.join(self.classes[:10])}{more})"


def learn_labels(table: Table, column: int, kind: str | None = None) -> Labels:
    """Find the classes or the scale. `kind` is "classification", "regression" or None to detect."""
    values = _values(table, column)
    if len({_class_key(value) for value in values}) < 2:
        raise ValueError(f"{table.path}: every label is {values[0]!r}; training needs two or more")
    if (kind or _detect_kind(table, column, values)) == "regression":
        numbers = _numbers(table, values)
        if min(numbers) == max(numbers):
            raise ValueError(f"{table.path}: every label equals {numbers[0]}")
        return Labels(mean=statistics.fmean(numbers), std=statistics.pstdev(numbers))
    spellings: dict[str, str] = {}
    for value, _ in Counter(values).most_common():
        usual = spellings.setdefault(_class_key(value), value)
        if usual != value:
            _log.warning(f"{table.where(values.index(value))}: read label {value!r} as {usual!r}")
    if len(values) > _MAX_OBVIOUS_CLASSES and len(spellings) > len(values) / 2 and kind is None:
        raise ValueError(
            f"{table.path}: {len(spellings)} different labels in {len(values)} rows; choose "
            "another --label-column, or confirm with --task classification"
        )
    counts = Counter(map(_class_key, values))
    if len(values) > _MAX_OBVIOUS_CLASSES and (rare := [k for k, n in counts.items() if n == 1]):
        value = spellings[rare[0]]
        _log.warning(f"{table.where(values.index(value))}: only this row has the label {value!r}")
    order = sorted(spellings, key=lambda key: (parse_number(key, ".") or 0, key))
    return Labels(classes=tuple(_without_zero_fraction(spellings[key]) for key in order))


def read_targets(table: Table, column: int, labels: Labels) -> list[float]:
    values = _values(table, column)
    if not labels.classes:
        return [(number - labels.mean) / labels.std for number in _numbers(table, values)]
    indices = {_class_key(name): i for i, name in enumerate(labels.classes)}
    for row, value in enumerate(values):
        if _class_key(value) not in indices:
            raise ValueError(
                f"{table.where(row)}: the label {value!r} is not in the training file, "
                f"which has {labels}"
            )
    return [indices[_class_key(value)] for value in values]


def _values(table: Table, column: int) -> list[str]:
    values = [" ".join(unicodedata.normalize("NFC", v).split()) for v in table.values(column)]
    if missing := [row for row, value in enumerate(values) if _MISSING.fullmatch(value)]:
        found = f" ({values[missing[0]]!r})" if values[missing[0]] else ""
        more = f", and in {len(missing) - 1} more rows" if len(missing) > 1 else ""
        raise ValueError(
            f"{table.where(missing[0])}: the label is missing{found}{more}; "
            "fill it in or delete the row"
        )
    return values


def _without_zero_fraction(value: str) -> str:
    """`1.0` is the class `1` after a trip through a data frame."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", value)


def _class_key(value: str) -> str:
    return _without_zero_fraction(unicodedata.normalize("NFKC", value)).casefold().rstrip(".")


def _detect_kind(table: Table, column: int, values: list[str]) -> str:
    numeric = [looks_numeric(value) for value in values]
    if sum(numeric) <= len(values) / 2:
        return "classification"
    if not all(numeric):
        row = numeric.index(False)
        raise ValueError(
            f"{table.where(row)}: the label {values[row]!r} is not a number, though most are; "
            "correct it, or pass --task classification if it is a class"
        )
    distinct = {_class_key(value) for value in values}
    name = names.plain(table.columns[column])
    if len(distinct) == 2:
        return "classification"
    if name in names.SCORES or not all(re.fullmatch(r"[+-]?\d+", value) for value in distinct):
        return "regression"
    if len(distinct) <= _MAX_OBVIOUS_CLASSES or name in names.CLASSES:
        return "classification"
    raise ValueError(
        f"{table.path}: the labels are {len(distinct)} different whole numbers, which could be "
        "classes or amounts; pass --task classification or --task regression"
    )


def _numbers(table: Table, values: list[str]) -> list[float]:
    decimal = table.decimal or _detect_decimal(table, values)
    numbers = []
    for row, value in enumerate(values):
        number = parse_number(value, decimal)
        if number is None or not math.isfinite(number):
            raise ValueError(
                f"{table.where(row)}: the label {value!r} is not a finite number with the "
                f"decimal mark {decimal!r}"
            )
        numbers.append(number)
    return numbers


def _detect_decimal(table: Table, values: list[str]) -> str:
    """Take the mark from a value that reads only one way, or else from the delimiter."""
    readings = [(parse_number(value, "."), parse_number(value, ",")) for value in values]
    for point, comma in readings:
        if (point is None) != (comma is None):
            return "." if comma is None else ","
    usual = "," if table.delimiter == ";" else "."
    for row, (point, comma) in enumerate(readings):
        if point != comma and usual not in values[row]:
            raise ValueError(
                f"{table.where(row)}: {values[row]!r} could be {point:g} or {comma:g}; "
                "pass --decimal point or --decimal comma"
            )
    return usual
