"""Excel and OpenDocument workbooks, read by calamine."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from groupshuffle._extras import require
from groupshuffle._readers.delimited import MAX_TITLE_ROWS, Record, count_names
from groupshuffle._readers.formats.json_values import as_cell
from groupshuffle._readers.formats.parts import choose_part
from groupshuffle._readers.formats.records import read_records
from groupshuffle._readers.table import Request, Table, check_size
from groupshuffle._readers.text import open_zip

MAX_SHEET_CELLS = 20_000_000

_CELL_COLUMN = re.compile(rb'c r="([A-Z]{1,7})\d')
_ROW_NUMBER = re.compile(rb'row r="(\d{1,10})"')


def read_workbook(path: str, data: bytes, part: str | None, request: Request) -> Table:
    with open_workbook(path, data, part, extra="finetune") as (book, names):
        tops = {name: _top(book.get_sheet_by_name(name)) for name in names if len(names) > 1}
        names = [name for name in names if tops.get(name, True)]
        if not names:
            raise ValueError(f"{path} has no rows of data")
        known = request.header_names
        headed = [name for name in tops if any(count_names(r, known) > 1 for r in tops[name])]
        sheet = book.get_sheet_by_name(choose_part(path, names, part, request.split, headed))
        return read_records(path, _records(sheet), request, "row")


@contextmanager
def open_workbook(
    path: str, data: bytes, wanted: str | None, extra: str
) -> Iterator[tuple[Any, list[str]]]:
    """Give the workbook and the names of its sheets, of which only `wanted` may be hidden."""
    calamine = require("python_calamine", extra=extra)
    try:
        _check_archive(path, data)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = calamine.SheetVisibleEnum.Visible
        yield (
            book,
            [s.name for s in book.sheets_metadata if s.visible == visible or s.name == wanted],
        )
    except BaseException as error:
        damaged = calamine.CalamineError | zipfile.BadZipFile | zlib.error | EOFError | RuntimeError
        # A panic in Rust is no Exception, and its class cannot be imported.
        if isinstance(error, damaged) or type(error).__name__ == "PanicException":
            raise ValueError(
                f"{path} is a damaged or protected Excel workbook, or another kind of document "
                f"({str(error)[:120]}); save the sheet as CSV"
            ) from None
        raise


def _top(sheet: Any) -> list[Record]:
    return [record for record, _ in zip(_records(sheet), range(MAX_TITLE_ROWS), strict=False)]


def _records(sheet: Any) -> Iterator[Record]:
    for number, values in enumerate(sheet.iter_rows() if sheet.start else (), 1):
        # Every number is a float to a spreadsheet.
        cells = [as_cell(int(v) if type(v) is float and v.is_integer() else v) for v in values]
        if "".join(cells).strip():
            yield Record(number, cells)


def _check_archive(path: str, data: bytes) -> None:
    """calamine makes room for a sheet's whole rectangle, and ends the process if there is none."""
    if not data.startswith(b"PK"):
        return
    archive = open_zip(data)
    check_size(path, 0, 0, sum(member.file_size for member in archive.infolist()))
    for name in archive.namelist():
        if re.search(r"worksheets/[^/]+\.xml$", name):
            with archive.open(name) as sheet:
                rows, columns = _extent(sheet)
            if rows * columns > MAX_SHEET_CELLS:
                raise ValueError(
                    f"{path}: a sheet spans {rows:,} rows by {columns:,} columns, over the limit "
                    f"of {MAX_SHEET_CELLS:,} cells; delete stray cells, or save it as CSV"
                )


def _extent(sheet: IO[bytes]) -> tuple[int, int]:
    rows, letters, tail = 0, {b"A"}, b""
    while piece := sheet.read(2**22):
        piece = tail + piece
        rows = max([rows, *map(int, _ROW_NUMBER.findall(piece))])
        letters.update(_CELL_COLUMN.findall(piece))
        tail = piece[-32:]
    last = max(letters, key=lambda name: (len(name), name))
    return rows, sum((letter - ord("@")) * 26**i for i, letter in enumerate(reversed(last)))
