"""Read one matrix from a user's file, which is known by its content more than by its name.

`arrays` reads the formats that hold numbers alone. The rest hold tables, perhaps with labels:
`text`, `nested` and `tables` cut them into cells, `cells` leaves out the labels in words, and
`labels` deals with those that are numbers.
"""

import re
import tempfile
from pathlib import Path

from torch import Tensor

from groupshuffle._extras import require
from groupshuffle._factor.inputs import as_tensor
from groupshuffle._readers.matrices.request import MAX_BINARY_BYTES, MAX_TEXT_BYTES, Request
from groupshuffle._readers.text import WEB_PAGE, is_office_file, is_web_page, read_bytes, to_utf8

__all__ = ["Request", "read_matrix"]

_PICKLES = (".pt", ".pth", ".bin", ".ckpt", ".pkl", ".pickle", ".joblib")
_BINARY_SUFFIXES = {".npy", ".npz", ".safetensors", ".mat", ".parquet", ".arrow", ".feather"}
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "safetensors": rb".{5}\0\0\0\{",
    "mat": rb"MATLAB \d\.\d MAT-file",
    "parquet": rb"PAR1[\x15\x19]",
    "arrow": rb"ARROW1\0|\xff\xff\xff\xff",
    "npz": rb"PK\x03\x04.{26}[^\0]*?\.npy",
}
_HEAD_BYTES = 512


def read_matrix(request: Request) -> Tensor:
    """Return the finite matrix in a file, refusing one that is too large before loading it."""
    path = request.path
    if path.suffix.lower() in _PICKLES:
        raise ValueError(
            f"{path}: {path.suffix} files are not read, as a pickle can run code; "
            "save the matrix as .npy or .safetensors"
        )
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    require("numpy", extra="approx")
    try:
        matrix = _read(request)
    except MemoryError:
        raise ValueError(f"{path} does not fit in memory; save the matrix as .npy") from None
    if matrix.element_size() < 4:
        matrix = matrix.float()
    finite = matrix.isfinite()
    if not finite.all():
        row, column = divmod(int(finite.byte().argmin()), matrix.shape[1])
        raise ValueError(
            f"{path}: row {row + 1}, column {column + 1} is {matrix[row, column].item()}, "
            "and every entry must be finite (no NaN or infinity)"
        )
    return matrix


def _read(request: Request) -> Tensor:
    from groupshuffle._readers.matrices import arrays, nested, tables, text

    path = request.path
    suffixes = _BINARY_SUFFIXES.intersection(suffix.lower() for suffix in path.suffixes[-2:])
    with path.open("rb") as file:
        if kind := _binary_kind(file.read(_HEAD_BYTES), suffixes):
            return _read_binary(request, kind, path)
    data = read_bytes(path, MAX_BINARY_BYTES if suffixes else MAX_TEXT_BYTES)
    if kind := _binary_kind(data[:_HEAD_BYTES], suffixes):
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            (unpacked := Path(folder, "unpacked")).write_bytes(data)
            del data
            return _read_binary(request, kind, unpacked).clone()
    if is_web_page(data):
        raise ValueError(f"{path} is {WEB_PAGE}")
    # MATLAB's `save -ascii` writes text under the name .mat.
    if path.suffix.lower() in suffixes - {".mat"} or len(data) > MAX_TEXT_BYTES:
        raise ValueError(f"{path} is damaged, or is not a {min(suffixes)} file")
    if is_office_file(data):
        return as_tensor(tables.read_workbook(request, data), str(path))
    data = to_utf8(path, data, request.dialect.encoding)
    if nested.is_json(data) or (".json" in path.suffixes and b"[" in data):
        return as_tensor(nested.read_json(request, data), str(path))
    request.refuse_name()
    if re.match(rb"\s*%%?MatrixMarket", data, re.IGNORECASE):
        return arrays.read_matrix_market(request, data)
    return as_tensor(text.read_delimited(request, data), str(path))


def _binary_kind(head: bytes, suffixes: set[str]) -> str | None:
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    # Version 4 of MATLAB's format has no signature, and starts with small 32-bit numbers.
    return "mat" if ".mat" in suffixes and b"\0\0" in head[:4] else None


def _read_binary(request: Request, kind: str, source: Path) -> Tensor:
    from groupshuffle._readers.matrices import arrays, tables

    if kind in ("parquet", "arrow"):
        return as_tensor(tables.read_columns(request, source, kind), str(request.path))
    request.refuse_labels()
    return arrays.READERS[kind](request, source)
