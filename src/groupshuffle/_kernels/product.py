"""The Group-and-Shuffle product: picks an implementation."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from groupshuffle._kernels import bfloat16_product, native, native_product
from groupshuffle._kernels.autograd import NativeProduct, TorchProduct, eager_product
from groupshuffle._kernels.operands import Operands, checked
from groupshuffle._kernels.operators import traceable_product
from groupshuffle._kernels.torch_product import torch_product
from groupshuffle._kernels.tracing import needs_functional_operators, runs_eagerly
from groupshuffle._layout import Layout


def product(
    x: Tensor,
    first: Tensor,
    second: Tensor,
    layout: Layout,
    *,
    scale: Tensor | None = None,
    bias: Tensor | None = None,
    adjoint: bool = False,
    may_overwrite: bool = False,
) -> Tensor:
    """Compute what `Operands` describes, in the dtype of x whatever autocast says.

    The blocks need not be orthogonal. `may_overwrite` says that nothing else holds x, whose memory
    is then still in the cache and can take the result.
    """
    operands = checked(Operands(x, first, second, scale, bias, layout, adjoint))
    if not layout.padded:
        return _compute(operands, may_overwrite)
    return _compute(_enlarged(operands))[..., : layout.n].contiguous()


def _enlarged(operands: Operands) -> Operands:
    """Blocks of unequal sizes as a wider product of equal ones, which every kernel can do."""
    x, first, second, scale, bias, layout, adjoint = operands
    wide = layout.enlarged
    more = (0, wide.n - layout.n)
    scale, bias = (None if vector is None else pad(vector, more) for vector in (scale, bias))
    first, second = (
        pad(blocks if padding is None else padding.zeroed(blocks), (0, size - blocks.shape[-1]) * 2)
        for blocks, padding, size in zip(
            (first, second), layout.paddings, (wide.b1, wide.b2), strict=True
        )
    )
    return Operands(pad(x, more), first, second, scale, bias, wide, adjoint)


def _compute(operands: Operands, may_overwrite: bool = False) -> Tensor:
    tensors = [tensor for tensor in operands.tensors() if tensor is not None]
    if needs_functional_operators(tensors):
        return torch_product(operands)
    is_native = native_product.supports(operands)
    if is_native and operands.x.dtype == torch.float16:
        return _compute(Operands(operands.x.float(), *operands[1:])).half()
    if is_native and not runs_eagerly():
        return traceable_product(operands)
    if torch.compiler.is_compiling():
        opaque = bfloat16_product.may_suit(operands)
        return traceable_product(operands) if opaque else torch_product(operands)
    watched = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    if not (is_native and all(map(native.is_plain, tensors))):
        return TorchProduct.apply(*operands) if watched else eager_product(operands)
    may_overwrite = may_overwrite and operands.layout.standard and operands.x.is_contiguous()
    if watched:
        return NativeProduct.apply(*operands, may_overwrite)[0]
    return native_product.Call(operands).forward(may_overwrite)
