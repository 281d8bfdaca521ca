"""Eager autograd for the product: one saved activation at most, and the rest recomputed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from groupshuffle import _torch_private as torch_private
from groupshuffle._kernels import bfloat16_product
from groupshuffle._kernels.native_product import Call, addressable
from groupshuffle._kernels.operands import Gradients, Operands
from groupshuffle._kernels.torch_product import torch_gradients, torch_product
from groupshuffle._kernels.tracing import needs_functional_operators, runs_eagerly

_CAN_SHARE_LAZILY = hasattr(torch, "_lazy_clone") and hasattr(Tensor, "const_data_ptr")
# Working from y costs as much as a few dozen more tokens, and pays only in memory.
_FEWEST_TOKENS_TO_SAVE_OUTPUT = 128


def eager_product(operands: Operands) -> Tensor:
    """The torch path, where nothing differentiates or compiles its operators."""
    if bfloat16_product.suits(operands):
        return bfloat16_product.forward(operands)
    return torch_product(operands)


def eager_gradients(operands: Operands, upstream: Tensor, needs: Sequence[bool]) -> Gradients:
    if bfloat16_product.suits(operands):
        return bfloat16_product.backward(operands, upstream, needs)
    return torch_gradients(operands, upstream, needs)


def _save(ctx: Any, operands: Operands, tokens: Tensor | None) -> None:
    ctx.layout, ctx.adjoint = operands.layout, operands.adjoint
    ctx.save_for_backward(tokens, *operands.tensors()[1:])


def _saved(ctx: Any, upstream: Tensor) -> Operands:
    tokens, first, second, scale, bias = ctx.saved_tensors
    tokens = upstream if tokens is None else tokens  # Then no gradient asked for depends on x.
    return Operands(tokens, first, second, scale, bias, ctx.layout, ctx.adjoint)


class NativeProduct(torch.autograd.Function):
    """Returns y and, where the backward pass works from y, the saved twin of y.

    A scale or a bias marks the end of a linear layer. Nothing else keeps such an x, whereas
    attention or an activation often keeps y, so saving y is free. The twin shares y's memory
    until either is written, which leaves the caller free to change y in place. It is an output so
    that second derivatives flow through it.
    """

    @staticmethod
    def forward(ctx: Any, *fields: Any) -> tuple[Tensor, Tensor | None]:
        operands, may_overwrite = Operands(*fields[:-1]), fields[-1]
        call, needs_tokens = Call(operands), any(ctx.needs_input_grad[1:4])
        ctx.from_output = (
            needs_tokens
            and _CAN_SHARE_LAZILY
            and (operands.scale is not None or operands.bias is not None)
            and operands.x.numel() >= _FEWEST_TOKENS_TO_SAVE_OUTPUT * operands.layout.n
            and call.reversible()
        )
        saves_input = needs_tokens and not ctx.from_output
        y = call.forward(may_overwrite and not saves_input)
        twin = torch_private.lazy_clone(y) if ctx.from_output else None
        _save(ctx, operands, operands.x if saves_input else twin)
        ctx.set_materialize_grads(False)
        return y, twin

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, through_twin: Tensor | None) -> Any:
        if through_twin is not None:
            upstream = through_twin if upstream is None else upstream + through_twin
        if upstream is None:
            return (None,) * 8
        operands, needs = _saved(ctx, upstream), ctx.needs_input_grad[:5]
        if (
            not torch.is_grad_enabled()
            and runs_eagerly()
            and addressable(upstream, *operands.tensors())
        ):
            return *Call(operands).backward(upstream, needs, ctx.from_output), None, None, None
        if ctx.from_output:
            operands = operands._replace(x=_recover_input(operands))
        return *torch_gradients(operands, upstream, needs), None, None, None


def _recover_input(saved: Operands) -> Tensor:
    """x, from operands that hold y in its place."""
    rotated = saved.x if saved.bias is None else saved.x - saved.bias
    rotated = rotated if saved.scale is None else rotated / saved.scale
    # Transposes would give the same values, but wrong derivatives off the manifold.
    first, second = torch.linalg.inv(saved.first).mT, torch.linalg.inv(saved.second).mT
    inverse = Operands(rotated, first, second, None, None, saved.layout, not saved.adjoint)
    return torch_product(inverse).to(saved.x.dtype)


class TorchProduct(torch.autograd.Function):
    """The torch path, saving x alone where plain autograd would save three such tensors."""

    @staticmethod
    def forward(ctx: Any, *fields: Any) -> Tensor:
        operands = Operands(*fields)
        _save(ctx, operands, operands.x if any(ctx.needs_input_grad[1:4]) else None)
        # Autograd forbids changing a view made in here in place; detach() ends its being one.
        return eager_product(operands).detach()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        functional = (
            torch.is_grad_enabled()
            or torch.compiler.is_compiling()
            or needs_functional_operators([upstream])
            or not torch_private.has_storage(upstream)  # Batched gradients.
        )
        gradients = torch_gradients if functional else eager_gradients
        return *gradients(_saved(ctx, upstream), upstream, ctx.needs_input_grad[:5]), None, None
