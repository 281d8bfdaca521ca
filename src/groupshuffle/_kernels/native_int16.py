"""Calls the native product through 16-bit integers, which csrc/int16.h explains."""

from __future__ import annotations

import struct

import torch
from torch import Tensor

from groupshuffle._kernels import native

_PRODUCT = struct.Struct("9q")  # in csrc/int16.h


def is_fast() -> bool:
    """With AVX2 alone, from Zen 3 and Alder Lake on. Some older ones are no faster than floats."""
    library = native.library
    return library is not None and library.name == "avx2" and library.has_fast_integers


def supports(x: Tensor, weight: Tensor) -> bool:
    return (
        native.library is not None
        and x.dtype == weight.dtype == torch.float32
        and native.is_plain(x)
        and native.is_plain(weight)
        and weight.ndim == 2
        and x.shape[-1:] == weight.shape[1:]
        and 1 in weight.stride()
        and x.numel() * weight.numel() > 0
        and not (x.is_neg() or weight.is_neg())
    )


def linear(x: Tensor, weight: Tensor) -> Tensor:
    """x @ weight.T, with no derivative."""
    assert native.library is not None
    x, (outputs, depth) = x.contiguous(), weight.shape
    y = x.new_empty((*x.shape[:-1], outputs))
    sizes = native.thread_count(), x.numel() // depth, depth, outputs
    operands = native.read_address(x), native.read_address(weight), *weight.stride()
    call = _PRODUCT.pack(*sizes, *operands, y.data_ptr())
    native.check_status(native.library.functions.gs_int16_linear(call))
    return y
