"""Calls the native product. Nothing here knows about autograd."""

from __future__ import annotations

import struct

import torch
from torch import Tensor

from groupshuffle._kernels import native
from groupshuffle._kernels.operands import Gradients, Operands
from groupshuffle._kernels.plan import Pass, Plan, make_plan

_PRODUCT = struct.Struct("28q")  # Product in csrc/product.h


def _addresses(*tensors: Tensor | None) -> list[int]:
    return [0 if tensor is None else native.read_address(tensor) for tensor in tensors]


def _dense(tensor: Tensor | None) -> Tensor | None:
    # Asking is far cheaper than an operator that finds nothing to do.
    if tensor is None or (tensor.is_contiguous() and not tensor.is_neg()):
        return tensor
    return tensor.resolve_neg().contiguous()


def _rows(tokens: Tensor, n: int) -> tuple[Tensor, int]:
    """The tokens with contiguous features, and the distance from one token to the next."""
    tokens = tokens.resolve_neg() if tokens.is_neg() else tokens
    if tokens.is_contiguous():
        return tokens, n
    rows = tokens.reshape(-1, n)
    return (rows, rows.stride(0)) if rows.stride(1) == 1 else (rows.contiguous(), n)


class Call:
    """The operands of one product, held in the form that the kernel reads.

    For a backward pass from the output, y stands in the place of x.
    """

    def __init__(self, operands: Operands) -> None:
        assert native.library is not None
        tokens, self.first, self.second, scale, bias, self.layout, self.adjoint = operands
        self.library, self.shape = native.library, tokens.shape
        self.tokens, self.stride = _rows(tokens, self.layout.n)
        self.operands = (_dense(self.first), _dense(self.second), _dense(scale), _dense(bias))
        self.addresses = _addresses(self.tokens, *self.operands, self.layout.tie1, self.layout.tie2)

    def forward(self, in_place: bool = False) -> Tensor:
        """`in_place` needs a contiguous x and the default permutations.

        Each output then depends on the input in its place, which a plan so reads before it writes.
        """
        y = self.tokens.detach() if in_place else self.tokens.new_empty(self.shape)
        plan = make_plan(
            self.layout, self.adjoint, Pass.FORWARD, True, False, self.library.slot_bytes
        )
        arguments = self._pack(plan, (y, None, None, None, None))
        native.check_status(self.library.functions.gs_forward(arguments))
        return y

    def reversible(self) -> bool:
        """Whether the backward pass can work from y in place of x, and lose no accuracy."""
        return bool(self.library.functions.gs_reversible(self._pack(None, (None,) * 5)))

    def backward(self, upstream: Tensor, needs: tuple[bool, ...], from_output: bool) -> Gradients:
        """The gradients of x, both factors, scale and bias, or at least those in ``needs``."""
        weights = needs[1] or needs[2] or needs[3]
        kind = Pass.FROM_OUTPUT if from_output else Pass.FROM_INPUT
        plan = make_plan(
            self.layout,
            self.adjoint,
            kind if weights else Pass.INPUT_GRADIENT,
            needs[0],
            self.operands[2] is not None and weights and not from_output,
            self.library.slot_bytes,
        )
        empty = self.first.new_empty
        results = (
            self.tokens.new_empty(self.shape) if needs[0] else None,
            empty(self.first.shape) if weights else None,
            empty(self.second.shape) if weights else None,
            empty(self.layout.n) if needs[3] else None,
            empty(self.layout.n) if needs[4] else None,
        )
        upstream, stride = _rows(upstream, self.layout.n)
        arguments = self._pack(plan, results, (native.read_address(upstream), stride, from_output))
        features = plan.features.buffer_info()[0]
        native.check_status(self.library.functions.gs_backward(arguments, features))
        return results

    def _pack(
        self,
        plan: Plan | None,
        results: tuple[Tensor | None, ...],
        upstream: tuple[int, int, bool] = (0, 0, False),
    ) -> bytes:
        layout = self.layout
        tokens, first, second, scale, bias, tie1, tie2 = self.addresses
        output, first_result, second_result, scale_result, bias_result = _addresses(*results)
        inner = (first, tie1, layout.b1, layout.u1, first_result)
        outer = (second, tie2, layout.b2, layout.u2, second_result)
        return _PRODUCT.pack(
            native.DTYPE_CODES[self.tokens.dtype],
            native.thread_count(),
            self.tokens.numel() // layout.n,
            layout.n,
            self.adjoint,
            layout.merges,
            *((plan.code.buffer_info()[0], plan.tile_bytes) if plan else (0, 0)),
            *(outer + inner if self.adjoint else inner + outer),
            scale,
            bias,
            tokens,
            self.stride,
            output,
            *upstream,
            scale_result,
            bias_result,
        )


def addressable(*tensors: Tensor | None) -> bool:
    return all(tensor is None or native.is_plain(tensor) for tensor in tensors)


def supports(operands: Operands) -> bool:
    """The caller widens float16."""
    x, layout = operands.x, operands.layout
    return (
        native.library is not None
        and x.is_cpu
        and operands.first.dtype == (torch.float64 if x.dtype == torch.float64 else torch.float32)
        and max(layout.b1, layout.b2) <= native.library.largest_block
    )
