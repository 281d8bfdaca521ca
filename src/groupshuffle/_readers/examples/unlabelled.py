"""Tell the rows that have no label from those whose class only looks like a mark for that."""

import logging

import numpy as np

from groupshuffle._readers import names
from groupshuffle._readers.examples.values import MAX_CLASSES, LabelOptions, Values, class_key
from groupshuffle._readers.labels import Labels
from groupshuffle._readers.strings import to_numpy
from groupshuffle._readers.table import first_of

_log = logging.getLogger(__name__)

_MISSING = r"(?i)^(|#?n/a|nan|null|<na>|\\n|#(value|ref|div/0|num|null)!|#name\?)$"
_MARKS = r"^(NA|--?|–|—|\?|\.|unsup|(?i:unlabell?ed))$"
_SENTINELS = r"^-((1|100|99+)([.,]0+)?|1(\.0+)?[eE]\+0[02])$"
_LOGICAL = {"TRUE", "FALSE", "T", "F", "YES", "NO"}


def labelled_rows(
    values: Values, options: LabelOptions, known: Labels | None, kind: str | None
) -> Values:
    """Leave out, and report, the rows that are marked as unlabelled. Refuse those merely empty.

    `known` are the labels of the training file, if this is another.
    """
    table, cells = values.table, values.table.cells[values.column]
    suspect = values.matching(f"{_MISSING}|{_MARKS}|{_SENTINELS}")
    named = {class_key(value) for value in options.skip}
    skipped = np.zeros(len(suspect), bool)
    if named:
        skipped = np.fromiter((class_key(value) in named for value in values.distinct), bool)
    classes = {class_key(value) for value in (*options.keep, *(known.classes if known else ()))}
    others = ~suspect & ~skipped
    bare_na = to_numpy(cells.is_null())
    left_out = bare_na | skipped[values.codes]
    reason = "NA" if bare_na.any() else None
    is_missing = values.matching(_MISSING)
    for index in np.flatnonzero(suspect & ~skipped):
        value, rows = values.distinct[index], values.codes == index
        if class_key(value) in classes - {""} or value in classes or bare_na[rows].all():
            continue
        rows &= ~bare_na
        if is_missing[index]:
            _refuse_unless_a_class(values, index, others, rows)
        elif _is_a_mark(values, index, others, known, kind):
            left_out, reason = left_out | rows, reason or value
    if left_out.all():
        raise ValueError(
            f"{table.path}: no row has a label, as in the test files of many data sets"
        )
    if left_out.any():
        where, more = first_of(table, left_out)
        keep = f". If it is a class, pass --keep-label {reason}"
        _log.warning(
            f"{where}: the label is missing{f' ({reason!r})' if reason else ''}{more}; left out "
            f"{left_out.sum():,} such rows{keep if reason and not bare_na.any() else ''}"
        )
    return values.without(left_out)


def _refuse_unless_a_class(
    values: Values, index: int, others: np.ndarray, rows: np.ndarray
) -> None:
    value = values.distinct[index]
    is_word = values.table.typed and value.lower() in ("nan", "null", "n/a")
    if is_word and not _are_numbers(values, others) and not _is_rare(values, index, others):
        _report_class(values, index)
        return
    where, more = first_of(values.table, rows)
    keep = f", or --keep-label {value} if it is a class" if value.isalpha() or "/" in value else ""
    raise ValueError(
        f"{where}: the label is missing{f' ({value!r})' if value else ''}{more}; fill it in, or "
        f"pass --skip-label {value!r} to leave such rows out{keep}"
    )


def _is_a_mark(
    values: Values, index: int, others: np.ndarray, known: Labels | None, kind: str | None
) -> bool:
    value = values.distinct[index]
    if (known and known.classes) or values.column in values.table.class_names:
        return True
    if values.numeric[index]:
        return _is_a_sentinel(values, index, others, "regression" if known else kind)
    if _are_numbers(values, others) or value.lower().startswith("un"):
        return True
    words = values.distinct.select(np.flatnonzero(others)[:MAX_CLASSES])[:]
    if value == "NA":  # North America, if it is among other codes or is quoted beside R's own
        is_class = bool(values.table.cells[values.column].null_count) or (
            sum(word.isupper() and len(word) < 6 for word in {*words} - _LOGICAL) > len(words) / 2
        )
    else:
        is_class = any(not any(map(str.isalnum, word)) for word in words)  # `-` beside `+`
    rare = _is_rare(values, index, others)
    if rare and not is_class and len(words) > 1:
        return True
    if rare or not is_class:
        _report_class(values, index)
    return False


def _is_a_sentinel(values: Values, index: int, others: np.ndarray, kind: str | None) -> bool:
    """A -1 is a mark where it is rare and no scale runs through it, as -1, 0, 1 does."""
    value = values.readings["."][index]
    if not others.any() or not _are_numbers(values, others):
        return bool(others.any()) and _is_rare(values, index, others)
    numbers = np.fmax(*(reading[others] for reading in values.readings.values()))
    numbers = numbers[~np.isnan(numbers)]
    if numbers.min() < 0:
        return False
    rare = _is_rare(values, index, others)
    if value == -1 and numbers.max() <= 1:
        if len(numbers) > 1 and 5 * values.counts[index] < values.counts[others].min():
            _report_class(values, index)
        return False
    whole = bool((numbers == numbers.round()).all())
    is_amount = not whole or kind == "regression" or (kind is None and values.name in names.SCORES)
    if not is_amount and (rare or value != -1):
        return True
    _report_class(values, index, "a number like the others" if is_amount else "a class")
    return False


def _are_numbers(values: Values, others: np.ndarray) -> bool:
    counts = values.counts[others]
    return bool(counts[values.numeric[others]].sum() > counts.sum() / 2)


def _is_rare(values: Values, index: int, others: np.ndarray) -> bool:
    return bool(others.any() and values.counts[index] < np.median(values.counts[others]) / 2)


def _report_class(values: Values, index: int, what: str = "a class") -> None:
    value = values.distinct[index]
    _log.warning(
        f"{values.where(index)}: the label {value!r} is read as {what}, in "
        f"{values.counts[index]:,} rows; if it marks a row without a label, pass --skip-label "
        f"{value}, and otherwise --keep-label {value}"
    )
