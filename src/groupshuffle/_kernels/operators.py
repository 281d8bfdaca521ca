"""The product as torch.library operators, for the implementations that cannot be traced."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from groupshuffle._kernels.autograd import eager_gradients, eager_product
from groupshuffle._kernels.native_product import Call, addressable, supports
from groupshuffle._kernels.operands import Gradients, Operands
from groupshuffle._kernels.torch_product import torch_gradients
from groupshuffle._layout import make_layout

_known_layout = lru_cache(maxsize=128)(make_layout)


def traceable_product(operands: Operands) -> Tensor:
    """An operator's schema has no room for a layout, so its sharing is undone beforehand."""
    x, _, _, scale, bias, layout, adjoint = operands
    orders = [] if layout.standard else [layout.permutation, layout.perm_in, layout.perm_out]
    return _product(x, *operands.untied(), scale, bias, orders, adjoint)


def _operands(tensors: Sequence[Any], orders: Sequence[Tensor], adjoint: bool) -> Operands:
    x, first, second, scale, bias = tensors
    sizes = x.shape[-1], (first.shape[-1], second.shape[-1])
    layout = _known_layout(*sizes, None, *(tuple(order.tolist()) for order in orders))
    return Operands(x, first, second, scale, bias, layout, adjoint)


@torch.library.custom_op("groupshuffle::_product", mutates_args=())
def _product(
    x: Tensor,
    first: Tensor,
    second: Tensor,
    scale: Tensor | None,
    bias: Tensor | None,
    orders: list[Tensor],
    adjoint: bool,
) -> Tensor:
    operands = _operands((x, first, second, scale, bias), orders, adjoint)
    if supports(operands) and addressable(*operands.tensors()):
        return Call(operands).forward()
    return eager_product(operands).contiguous()


@torch.library.custom_op("groupshuffle::_product_backward", mutates_args=())
def _product_backward(
    upstream: Tensor,
    tensors: list[Tensor | None],
    orders: list[Tensor],
    adjoint: bool,
    needs: list[bool],
) -> list[Tensor]:
    operands = _operands(tensors, orders, adjoint)
    if supports(operands) and addressable(upstream, *tensors):
        gradients = Call(operands).backward(upstream, tuple(needs), from_output=False)
    else:
        gradients = eager_gradients(operands, upstream, needs)
    pairs = zip(gradients, needs, strict=True)
    return [gradient.contiguous() for gradient, needed in pairs if needed and gradient is not None]


@_product.register_fake
def _fake_product(x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(x.shape)


@_product_backward.register_fake
def _fake_product_backward(upstream: Tensor, tensors: list[Any], *rest: Any) -> list[Tensor]:
    pairs = zip(tensors, rest[-1], strict=True)
    return [tensor.new_empty(tensor.shape) for tensor, needed in pairs if needed]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    *tensors, orders, ctx.adjoint = inputs
    ctx.save_for_backward(*tensors, *orders)


def _differentiate(ctx: Any, upstream: Tensor) -> tuple[Any, ...]:
    saved = list(ctx.saved_tensors)
    tensors, orders, needs = saved[:5], saved[5:], ctx.needs_input_grad[:5]
    gradients: Gradients | list[Tensor | None]
    if torch.is_grad_enabled():
        gradients = torch_gradients(_operands(tensors, orders, ctx.adjoint), upstream, needs)
    else:
        found = iter(_product_backward(upstream, tensors, orders, ctx.adjoint, list(needs)))
        gradients = [next(found) if needed else None for needed in needs]
    return *gradients, [None] * len(orders), None


_product.register_autograd(_differentiate, setup_context=_save)
