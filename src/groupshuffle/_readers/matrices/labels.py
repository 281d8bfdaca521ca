"""Which columns of a table are labels, and what to do where labels look like entries."""

import logging
import re
from collections.abc import Callable, Sequence
from enum import IntEnum

import numpy as np

from groupshuffle._readers.matrices.request import Request, listed
from groupshuffle._readers.names import IDENTIFIERS, plain

_log = logging.getLogger(__name__)

_LABEL_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|idx|index|year|yr|date|timestamp)"
    r"|(day|week|month|quarter|period|time|step|epoch|iteration|sample|subject|patient|participant"
    r"|obs|observation|trial|record|row|no|nr|wavelength)([\W_]*(id|no|nr|number|\(.*\)))?\.?)"
    r"|.*[a-z]I[dD]|#"
)
_INDEX_NAME = re.compile(rf"({'|'.join(IDENTIFIERS)}|unnamed0\d+)?")
_SAMPLE = (10_000, 256)  # of the labels, and of the entries beside each


class _Doubt(IntEnum):
    NONE = 0
    SOME = 1  # worth a warning
    STRONG = 2  # worth a question, unless the matrix is square as it stands
    GRAVE = 3  # worth a question


def choose_columns(
    request: Request,
    places: list[int],
    names: Sequence[str] | None,
    holds_labels: Callable[[int], bool],
    first: int = 0,
) -> tuple[list[int], bool]:
    """Drop the labels on the left. Return the rest, and whether it may yet start with labels.

    `places` are the columns that the user did not skip, and `first` is the table's first.
    """
    count = 0
    if request.row_labels is not False:
        count = int(places[:1] == [first] and bool(request.row_labels))
        # An index may have several levels, and gains one with each trip through a CSV.
        while names and places[count : count + 1] == [first + count]:
            if not _INDEX_NAME.fullmatch(plain(names[first + count])):
                break
            count += 1
        while count < len(places) and holds_labels(places[count]):
            count += 1
    if count == len(places):
        if count != 1 or request.row_labels or holds_labels(places[0]):
            raise ValueError(f"{request.path} holds no numbers, apart from any labels")
        count = 0
    if count:
        which = "column, which labels" if count == 1 else f"{count} columns, which label"
        _log.info(f"{request.path}: skipped the first {which} the rows")
    return places[count:], request.row_labels is None and places[count] == first


def settle_numeric_labels(
    request: Request,
    matrix: np.ndarray,
    names: Sequence[str] | None,
    open_row: bool,
    open_column: bool,
) -> np.ndarray:
    """Return the matrix, unless its first row or column may well be labels; then ask.

    Numbers are never dropped on suspicion. `open_row` and `open_column` say that neither the
    file nor a flag has settled the side.
    """
    request.check_shape(matrix.shape)
    if min(matrix.shape) < 2:
        return matrix
    row = _doubt(matrix.T) if open_row else _Doubt.NONE
    column = _doubt(matrix, named=bool(names)) if open_column else _Doubt.NONE
    # A corner between numeric labels belongs to neither side, and may leave the table square.
    if open_row and open_column and not _whole(matrix[1:, 1:][:256, :256]).all():
        both = min(_doubt(matrix[1:]), _doubt(matrix.T[1:])) >= _Doubt.STRONG
        row = _Doubt.GRAVE if both else row
    labels = [
        place
        for place, name in enumerate(names or ())
        if _LABEL_NAME.fullmatch(name) and _may_label(matrix[: _SAMPLE[0], place])
    ]
    if labels[:1] == [0] and open_column:
        column = _Doubt.GRAVE
    elif request.row_labels is False:
        labels = [place for place in labels if place]

    name = f" {names[0]!r}" if names else ""
    doubts = (
        (row, "row", matrix[0], "columns", "--header or --no-header"),
        (column, f"column{name}", matrix[:, 0], "rows", "--row-labels or --no-row-labels"),
    )
    enough = _Doubt.GRAVE if matrix.shape[0] == matrix.shape[1] else _Doubt.STRONG
    for doubt, side, values, labelled, flags in doubts:
        shown = f"the first {side} ({listed([f'{v:.10g}' for v in values[:4].real], 3)})"
        if doubt >= enough:
            raise ValueError(
                f"{request.path}: cannot tell whether {shown} labels the {labelled} or is data; "
                f"pass {flags}"
            )
        if doubt:
            _log.warning(
                f"{request.path}: {shown} was read as data, but may label the {labelled}; "
                f"pass {flags} to say which"
            )
    for side, lines in (("row", matrix[:, :256]), ("column", matrix[:256].T)):
        if _ends_in_totals(lines):
            _log.warning(f"{request.path}: the last {side} was read as data, but sums the others")
    if labels and names:
        _log.warning(
            f"{request.path}: read as data, though named like labels: "
            f"{listed([names[place] for place in labels])}; --skip-columns leaves columns out"
        )
    return matrix


def _doubt(matrix: np.ndarray, named: bool = False) -> _Doubt:
    """How much the first column looks like labels: distinct, regular, and unlike the others."""
    sample = matrix[: _SAMPLE[0], : 1 + _SAMPLE[1]]
    if not np.isfinite(sample).all() or sample[:, 0].imag.any() or np.abs(sample).max() > 1e300:
        return _Doubt.NONE
    line, others = sample[:, 0].real.astype(float), sample[:, 1:].real.astype(float)
    count = len(line)
    if count < 2 or len(np.unique(line)) < count:
        return _Doubt.NONE
    ordered, whole = _ordered(line), _whole(line).all()
    apart = np.abs(line).min() > 2 * np.abs(others).max()
    if ordered and apart and count >= (3 if whole else 4):
        return _Doubt.GRAVE
    if whole and _whole(others).mean() < 0.5:
        regular = ordered or np.ptp(line) == count - 1
        strong = (regular and count >= 3 + named) or (apart and not named)
        return _Doubt.STRONG if strong else _Doubt.SOME
    if ordered and count >= 3 and _even(line) and _even(others).mean() < 0.5:
        return _Doubt.STRONG if count > 3 else _Doubt.SOME
    return _Doubt.SOME if ordered and count >= 8 and _ordered(others).mean() < 0.5 else _Doubt.NONE


def _ends_in_totals(matrix: np.ndarray) -> bool:
    if len(matrix) < 4 or not matrix[-1].all():
        return False
    with np.errstate(all="ignore"):
        return bool(np.allclose(matrix[:-1].sum(0), matrix[-1], rtol=1e-3, atol=0))


def _may_label(column: np.ndarray) -> bool:
    return bool(_whole(column).all() or _ordered(column.real))


def _whole(values: np.ndarray) -> np.ndarray:
    return values == values.real.round()


def _ordered(values: np.ndarray) -> np.ndarray | np.bool_:
    return (values[1:] >= values[:-1]).all(0) | (values[1:] <= values[:-1]).all(0)


def _even(values: np.ndarray) -> np.ndarray | np.bool_:
    steps = np.diff(values, axis=0)
    return np.isclose(steps, steps[0], rtol=0.01, atol=0).all(0)
