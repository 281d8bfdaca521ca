"""The description of one product, and the only check of it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from groupshuffle._kernels.precision import HALF
from groupshuffle._layout import Layout

Weights = tuple[Tensor, Tensor, Tensor | None]  # The gradients of B1, B2 and the scale.
Gradients = tuple[Tensor | None, Tensor | None, Tensor | None, Tensor | None, Tensor | None]


class Operands(NamedTuple):
    """``(x @ A.T) * scale + bias`` on the last axis, with A^H for A when ``adjoint``.

    ``first`` and ``second`` are the unique blocks. They, the scale and the bias share a dtype of
    single precision or better. That of x is the same, or a half precision.
    """

    x: Tensor
    first: Tensor
    second: Tensor
    scale: Tensor | None
    bias: Tensor | None
    layout: Layout
    adjoint: bool

    def tensors(self) -> tuple[Tensor, Tensor, Tensor, Tensor | None, Tensor | None]:
        """In the order of `Gradients`. No property, which torch 2.7 could not compile."""
        return self.x, self.first, self.second, self.scale, self.bias

    def untied(self) -> tuple[Tensor, Tensor]:
        """Both factors with every copy of a shared block written out."""
        first, second, layout = self.first, self.second, self.layout
        if layout.tie1 is None and layout.tie2 is None:
            return first, second
        index = layout.indices(first.device)
        return (
            first if index.tie1 is None else first.index_select(0, index.tie1),
            second if index.tie2 is None else second.index_select(0, index.tie2),
        )

    def gradients(
        self, of_x: Tensor | None, of_weights: Weights | None, of_bias: Tensor | None
    ) -> Gradients:
        """Put in order, with those of the `untied` factors summed over shared blocks."""
        if of_weights is None:
            return of_x, None, None, None, of_bias
        (of_first, of_second, of_scale), layout = of_weights, self.layout
        if layout.tie1 is not None or layout.tie2 is not None:
            index = layout.indices(of_first.device)
            of_first = _add(of_first, index.tie1, layout.u1)
            of_second = _add(of_second, index.tie2, layout.u2)
        return of_x, of_first, of_second, of_scale, of_bias


def _add(gradient: Tensor, tie: Tensor | None, unique: int) -> Tensor:
    if tie is None:
        return gradient
    if unique == 1:  # Unlike index_add, a sum is deterministic on every device.
        return gradient.sum(0, keepdim=True)
    return gradient.new_zeros(unique, *gradient.shape[1:]).index_add(0, tie, gradient)


def checked(given: Operands) -> Operands:
    """The operands in the dtypes that the kernels expect, or an error that names the fault."""
    x, layout = given.x, given.layout
    name, n = "y" if given.adjoint else "x", layout.n
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(x).__name__}")
    if x.ndim == 0 or x.shape[-1] != n:
        raise ValueError(
            f"{name} must have shape (..., {n}), got {tuple(x.shape)}: "
            f"its last axis must have size n = {n}"
        )
    # Blocks arrive in half precision under FSDP2's mixed-precision policy.
    dtype = torch.float32 if given.first.dtype in HALF else given.first.dtype
    if x.dtype != dtype and (x.dtype not in HALF or dtype.is_complex):
        inexact = x.is_floating_point() or x.is_complex()
        raise TypeError(
            f"{name} has dtype {x.dtype} but the blocks have {dtype}; convert {name}"
            + (", or the layer" if inexact else " to floating-point")
        )
    return Operands(
        x,
        _conformed("B1", given.first, layout.shapes[0], dtype, x),
        _conformed("B2", given.second, layout.shapes[1], dtype, x),
        None if given.scale is None else _conformed("scale", given.scale, (n,), dtype, x),
        None if given.bias is None else _conformed("bias", given.bias, (n,), dtype, x),
        layout,
        given.adjoint,
    )


def _conformed(
    name: str, tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype, x: Tensor
) -> Tensor:
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {tuple(tensor.shape)}")
    if tensor.device != x.device:
        raise ValueError(
            f"the input is on {x.device} but {name} is on {tensor.device}; move one with .to()"
        )
    if tensor.dtype == dtype:
        return tensor
    if tensor.is_complex() and not dtype.is_complex:
        raise TypeError(f"{name} is complex, but the input and the blocks are real")
    return tensor.to(dtype)
