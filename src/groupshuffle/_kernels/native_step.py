"""The arguments of the native optimiser step, laid out as csrc/step.h and csrc/overlap.h do."""

from __future__ import annotations

import ctypes
from array import array
from ctypes import Structure, c_double, c_int64, c_void_p
from typing import Any

import torch
from torch import Tensor

from groupshuffle._kernels import native
from groupshuffle._layout import Layout


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _Arguments(Structure):
    """Takes tensors for its pointers, and keeps them alive."""

    def __init__(self, **values: Any) -> None:
        self.kept = {k: v.contiguous() for k, v in values.items() if isinstance(v, Tensor)}
        super().__init__(**values | {k: v.data_ptr() for k, v in self.kept.items()})


class Side(_Arguments):
    _fields_ = _fields(c_int64, "size unique on_left") + _fields(
        c_void_p, "copies link_starts links"
    )


class Equations(_Arguments):
    _fields_ = _fields(c_int64, "vertices first_vertices links nonzeros components") + _fields(
        c_void_p,
        "entries component kept_ends dropped_ends rows columns copies null_basis count values",
    )


class _Step(Structure):
    _fields_ = (
        *_fields(c_int64, "dtype threads layers factors coupled"),
        ("tensors", c_void_p),
        ("sides", Side * 2),
        ("equations", ctypes.POINTER(Equations)),
        *_fields(c_double, "lr identity_decay max_angle longest_step"),
        *_fields(c_double, "beta1 beta2 eps reference_size momentum dampening"),
        *_fields(c_double, "linear cubic quintic typical_gain largest_gain"),
        *_fields(c_int64, "nesterov rounds"),
    )


def linked_sides(layout: Layout) -> tuple[Side, Side]:
    """Both factors, each with the links of the overlap in the order of its own blocks."""
    overlap, b1, b2 = layout.overlap, layout.b1, layout.b2
    first, second = overlap.first, overlap.second
    links = torch.stack([first // b1, second // b2, first % b1, second % b2, overlap.count], 1)

    def side(entries: Tensor, size: int, copies: Tensor, on_left: bool) -> Side:
        entries, order = entries.sort(stable=True)
        boundaries = torch.arange(len(copies) + 1) * size**2
        return Side(
            size=size,
            unique=len(copies),
            on_left=on_left,
            copies=copies,
            link_starts=torch.searchsorted(entries, boundaries),
            links=links[order],
        )

    return side(first, b1, overlap.copies1, True), side(second, b2, overlap.copies2, False)


def step(
    addresses: array[int],
    dtype: torch.dtype,
    sides: tuple[Side, ...],
    coupled: bool,
    equations: Equations | None,
    settings: dict[str, float],
) -> int:
    """Step in place, and return how many layers had no finite gradient.

    ``addresses`` has five for each factor of each layer: the blocks, their gradient, the step
    count, and two moments, with 0 for a moment that the rule lacks.
    """
    assert native.library is not None
    arguments = _Step(
        dtype=native.DTYPE_CODES[dtype],
        threads=native.thread_count(),
        layers=len(addresses) // (5 * len(sides)),
        factors=len(sides),
        coupled=coupled,
        tensors=addresses.buffer_info()[0],
        sides=sides,
        equations=None if equations is None else ctypes.pointer(equations),
        **settings,
    )
    skipped: int = native.library.functions.gs_step(ctypes.byref(arguments))
    native.check_status(skipped < 0)
    return skipped
