"""One token through general blocks in one native call: torch would spend its time dispatching."""

from __future__ import annotations

import struct
from collections.abc import Sequence

import torch
from torch import Tensor

from groupshuffle._kernels import native
from groupshuffle._kernels.tracing import needs_functional_operators, runs_eagerly

_TOKEN, _STAGE = struct.Struct("7q"), struct.Struct("5q")  # in csrc/token.h


def token_product(
    x: Tensor, factors: Sequence[Tensor], bias: Tensor | None, gathers: Sequence[tuple[int, int]]
) -> Tensor | None:
    """x @ A.T + bias, or None unless x is one token of plain CPU numbers that need no gradient.

    `gathers` has, before each factor and after the last, the number of features and the address
    of their order, or 0.
    """
    if not runs_eagerly() or native.library is None or torch.is_autocast_enabled("cpu"):
        return None
    tensors = [x, *factors] if bias is None else [x, *factors, bias]
    dtype, height = x.dtype, gathers[-1][0]
    if needs_functional_operators(tensors) or x.numel() != gathers[0][0]:
        return None
    if dtype not in (torch.float32, torch.float64) or not (bias is None or bias.shape == (height,)):
        return None
    watched = torch.is_grad_enabled()
    for tensor in tensors:
        if not (native.is_plain(tensor) and tensor.dtype is dtype and tensor.is_contiguous()):
            return None
        if tensor.is_neg() or (watched and tensor.requires_grad):
            return None
    stages = b""
    for blocks, (before, gather), (after, _) in zip(factors, gathers, gathers[1:], strict=False):
        count, rows, columns = blocks.shape
        if (count * columns, count * rows) != (before, after):
            return None
        stages += _STAGE.pack(native.read_address(blocks), count, rows, columns, gather)
    y = x.new_empty((*x.shape[:-1], height))
    token = _TOKEN.pack(
        native.DTYPE_CODES[dtype],
        native.thread_count(),
        len(factors),
        native.read_address(x),
        0 if bias is None else native.read_address(bias),
        y.data_ptr(),
        gathers[-1][1],
    )
    native.check_status(native.library.functions.gs_token(token, stages))
    return y
