"""Read one matrix from a .npy, .safetensors or delimited text file."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from groupshuffle._extras import require
from groupshuffle._factor.inputs import as_tensor
from groupshuffle._readers.matrices.text import parse_matrix
from groupshuffle._readers.tables import Dialect
from groupshuffle._readers.text import read_text

MAX_ENTRIES = 8192**2
MAX_TEXT_BYTES = 128 * 2**20

_UNREAD_SUFFIXES = (".pt", ".pth", ".bin", ".ckpt", ".pkl", ".pickle", ".npz", ".mat", ".h5")


def read_matrix(path: Path, tensor: str | None = None, dialect: Dialect | None = None) -> Tensor:
    """Return the finite matrix in a file, refusing one that is too large before loading it."""
    dialect, suffix = dialect or Dialect(), path.suffix.lower()
    if suffix in _UNREAD_SUFFIXES:
        raise ValueError(
            f"{path}: {suffix} files are not read; save the matrix as .npy, .safetensors or text"
        )
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    with path.open("rb") as file:
        head = file.read(9)
    if suffix == ".safetensors" or head[5:] == b"\0\0\0{":
        matrix = _read_safetensors(path, tensor)
    elif tensor is not None:
        raise ValueError(f"--tensor picks from a .safetensors file, and {path} is none")
    elif suffix == ".npy" or head.startswith(b"\x93NUMPY"):
        matrix = _read_npy(path, head)
    elif path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(
            f"{path} is over the limit of {MAX_TEXT_BYTES // 2**20} MiB for text; save it as .npy"
        )
    else:
        rows = parse_matrix(str(path), read_text(path, dialect.encoding), dialect)
        _check_shape(path, (len(rows), len(rows[0])))
        matrix = as_tensor(rows, str(path))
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


def _check_shape(path: Path, shape: Sequence[int]) -> None:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{path} holds an array of shape {tuple(shape)}, which is no matrix")
    if math.prod(shape) > MAX_ENTRIES:
        side = math.isqrt(MAX_ENTRIES)
        raise ValueError(
            f"{path} holds a {shape[0]} x {shape[1]} matrix, over the limit of "
            f"{MAX_ENTRIES:,} entries ({side} x {side}); the Python functions have no limit"
        )


def _read_npy(path: Path, head: bytes) -> Tensor:
    numpy = require("numpy", extra="approx")
    if not head.startswith(b"\x93NUMPY"):
        raise ValueError(f"{path} is not a .npy file; write it with numpy.save")
    try:
        array = numpy.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OverflowError) as error:
        raise ValueError(f"{path} is cut short, or holds no array of numbers: {error}") from None
    _check_shape(path, array.shape)
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        raise ValueError(f"{path} holds {array.dtype}; save it as float32, float64 or complex")
    return as_tensor(array, str(path))


def _read_safetensors(path: Path, name: str | None) -> Tensor:
    safetensors = require("safetensors", extra="approx")
    try:
        with safetensors.safe_open(str(path), framework="pt") as file:
            names = file.keys()
            shapes = {key: file.get_slice(key).get_shape() for key in names}
            matrices = [key for key in names if len(shapes[key]) == 2]
            if name is None and len(matrices) == 1:
                name = matrices[0]
            if name is None or name not in shapes:
                raise ValueError(f"{path} {_what_to_pick(name, matrices)}")
            _check_shape(path, shapes[name])
            matrix: Tensor = file.get_tensor(name)
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged or is no safetensors file: {error}") from None
    return matrix if matrix.is_floating_point() or matrix.is_complex() else matrix.to(torch.float64)


def _what_to_pick(name: str | None, matrices: list[str]) -> str:
    if not matrices:
        return "holds no two-dimensional tensor"
    likely = [key for key in matrices if name and name in key] or matrices
    listed = ", ".join(likely[:8]) + (", ..." if len(likely) > 8 else "")
    problem = f"has no tensor {name!r}" if name else f"holds {len(matrices)} matrices"
    return f"{problem}; pick one with --tensor: {listed}"
