"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import re

_GROUP_MARKS = " \u00a0\u202f'’"
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?=[{decimal}]?\d)(\d*|[1-9]\d{{0,2}}([{other}{_GROUP_MARKS}]\d{{3}})+)"
        rf"([{decimal}]\d*)?([eE][+-]?\d+)?"
    )
    for decimal, other in (".,", ",.")
}


def parse_number(text: str, decimal: str) -> float | None:
    """Return the value of `text` given its decimal mark, or None if it is no number."""
    text = text.strip().replace("\u2212", "-")
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\deE+\-{decimal}]", "", text).replace(",", "."))


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    counts = ([str(first + i) for i in range(len(cells))] for first in (0, 1))
    return len(cells) > 1 and cells in counts


def looks_numeric(text: str) -> bool:
    return any(parse_number(text, decimal) is not None for decimal in ".,")
