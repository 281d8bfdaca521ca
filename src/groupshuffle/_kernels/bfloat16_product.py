"""The product for many bfloat16 tokens, which stay in bfloat16 and are read where they lie.

Each rounding to bfloat16 adds as much error as that of the result. To stay within twice that, the
blocks that hold the scale are applied as two bfloat16 terms, the small one first. Small rotations
and scales then survive as they do in y + (S·A − I)·y, and large ones do not cancel against y.

Results are written through strides, which autograd and the compiler cannot follow.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from groupshuffle._kernels.operands import Gradients, Operands, Weights
from groupshuffle._kernels.precision import without_autocast
from groupshuffle._kernels.torch_product import merged_factors, scaled, split_scale

# With fewer tokens, preparing the blocks moves about as many bytes as widening the tokens.
_FEWEST_TOKENS = 128
# Up to here, a bmm does too little arithmetic on each byte to be limited by it on a GPU.
_LARGEST_MERGED_BLOCK = 256


def _suits_many_tokens(operands: Operands) -> bool:
    dtypes = (operands.x.dtype, operands.first.dtype) == (torch.bfloat16, torch.float32)
    return dtypes and operands.layout.standard and not operands.adjoint


def suits(operands: Operands) -> bool:
    """float16 is left out, since sums over the tokens could overflow it."""
    return _suits_many_tokens(operands) and operands.x.numel() >= _FEWEST_TOKENS * operands.layout.n


def may_suit(operands: Operands) -> bool:
    """`suits` for the compiler, which must not come to depend on a dynamic number of tokens."""
    from torch.fx.experimental.symbolic_shapes import statically_known_true  # Slow to import.

    few = statically_known_true(operands.x.numel() < _FEWEST_TOKENS * operands.layout.n)
    return _suits_many_tokens(operands) and not few


def forward(operands: Operands) -> Tensor:
    x = operands.x
    with without_autocast(x.device):
        return _route(operands).apply(x.reshape(-1, x.shape[-1]), operands.bias).view(x.shape)


def backward(operands: Operands, upstream: Tensor, needs: Sequence[bool]) -> Gradients:
    n = operands.layout.n
    with without_autocast(upstream.device):
        rows = upstream.reshape(-1, n)
        inputs = operands.x.reshape(-1, n) if any(needs[1:4]) else None
        of_x, of_weights = _route(operands).pull_back(rows, inputs, needs[0])
        of_x = None if of_x is None else of_x.view(upstream.shape)
        of_bias = rows.sum(0, dtype=torch.float32) if needs[4] else None
        return operands.gradients(of_x, of_weights, of_bias)


def _route(operands: Operands) -> _Merged | _TwoFactors:
    layout = operands.layout
    merges = layout.merges and layout.b1 * layout.b2 <= _LARGEST_MERGED_BLOCK
    return _Merged(operands) if merges else _TwoFactors(operands)


def _columns(rows: Tensor, size: int) -> Tensor:
    """(tokens, n) seen as (blocks, size, tokens)."""
    return rows.unflatten(1, (-1, size)).permute(1, 2, 0)


def _multiply(blocks: Tensor, columns: Tensor, plus: Tensor | None, out: Tensor) -> None:
    """out = blocks @ columns + plus, where `plus` may be `out` itself."""
    in_place = plus is out
    if out.stride(2) != 1:  # oneDNN has only its reference kernel for a result stored by columns.
        blocks, columns, out = columns.mT, blocks.mT, out.mT
        plus = None if plus is None else plus.mT
    if plus is None:
        torch.bmm(blocks, columns, out=out)
    elif in_place:
        out.baddbmm_(blocks, columns)
    else:
        torch.baddbmm(plus, blocks, columns, out=out)


def _multiply_finely(blocks: Tensor, columns: Tensor, bias: Tensor | None, out: Tensor) -> None:
    """The same with 16 bits of float32 blocks."""
    coarse = blocks.bfloat16()
    fine = torch.sub(blocks, coarse, out=torch.empty_like(coarse))
    _multiply(fine, columns, None if bias is None else bias.bfloat16(), out)
    _multiply(coarse, columns, out, out)


class _Merged:
    """A block-diagonal A, multiplied out. No token is copied."""

    def __init__(self, operands: Operands) -> None:
        layout, scale = operands.layout, operands.scale
        self.size = layout.b1 * layout.b2
        self.left, self.right = merged_factors(*operands.untied(), layout)
        self.scale = None if scale is None else scale.reshape(-1, layout.b2, layout.b1, 1, 1)
        self.scaled_left = scaled(self.left, self.scale)

    def _blocks(self, dtype: torch.dtype) -> Tensor:
        blocks = self.left.new_empty(*self.left.shape[:4], self.right.shape[4], dtype=dtype)
        return torch.mul(self.scaled_left, self.right, out=blocks).view(-1, self.size, self.size)

    def apply(self, rows: Tensor, bias: Tensor | None) -> Tensor:
        y, size = rows.new_empty(rows.shape), self.size
        bias = None if bias is None else bias.reshape(-1, size, 1)
        _multiply_finely(self._blocks(torch.float32), _columns(rows, size), bias, _columns(y, size))
        return y

    def pull_back(
        self, upstream: Tensor, rows: Tensor | None, to_input: bool
    ) -> tuple[Tensor | None, Weights | None]:
        of_x, columns = None, _columns(upstream, self.size)
        if to_input:  # One term, as for any bfloat16 weight: only two roundings add up here.
            of_x = upstream.new_empty(upstream.shape)
            _multiply(self._blocks(torch.bfloat16).mT, columns, None, _columns(of_x, self.size))
        if rows is None:
            return of_x, None
        _, b2, b1, _, _ = self.left.shape
        sums = torch.bmm(columns, _columns(rows, self.size).mT).view(-1, b2, b1, b2, b1)
        of_first = (sums * self.scaled_left).sum(1).transpose(1, 2).reshape(-1, b1, b1)
        of_left, of_scale = split_scale(
            (sums * self.right).sum(4),
            self.left[..., 0],
            None if self.scale is None else self.scale[..., 0],
        )
        of_second = of_left.permute(2, 0, 1, 3).reshape(-1, b2, b2)
        return of_x, (of_first, of_second, None if of_scale is None else of_scale.flatten())


class _TwoFactors:
    """One bmm a factor. The first writes its rows shuffled, and one copy unshuffles the result."""

    def __init__(self, operands: Operands) -> None:
        self.layout = operands.layout
        first, self.second = operands.untied()
        self.first = first.bfloat16()
        self.scale = None if operands.scale is None else self._shuffled(operands.scale[None])

    def _shuffled(self, rows: Tensor) -> Tensor:
        """A copy of (tokens, n) as (k2, b2, tokens), in the order in which B2 sees features."""
        layout = self.layout
        columns = _columns(rows, layout.b1).transpose(0, 1).contiguous()
        return columns.view(layout.k2, layout.b2, -1)

    def _as_first_sees(self, shuffled: Tensor) -> Tensor:
        return shuffled.view(self.layout.b1, self.layout.k1, -1).transpose(0, 1)

    def _unshuffled(self, shuffled: Tensor) -> Tensor:
        return self._as_first_sees(shuffled).permute(2, 0, 1).contiguous().view(-1, self.layout.n)

    def _halfway(self, rows: Tensor) -> Tensor:
        hidden = rows.new_empty(self.layout.k2, self.layout.b2, len(rows))
        _multiply(self.first, _columns(rows, self.layout.b1), None, self._as_first_sees(hidden))
        return hidden

    def apply(self, rows: Tensor, bias: Tensor | None) -> Tensor:
        y = rows.new_empty(self.layout.k2, self.layout.b2, len(rows))
        bias = None if bias is None else self._shuffled(bias[None])
        _multiply_finely(scaled(self.second, self.scale), self._halfway(rows), bias, y)
        return self._unshuffled(y)

    def pull_back(
        self, upstream: Tensor, rows: Tensor | None, to_input: bool
    ) -> tuple[Tensor | None, Weights | None]:
        of_x, shuffled, b1 = None, self._shuffled(upstream), self.layout.b1
        back = shuffled.new_empty(shuffled.shape)
        _multiply_finely(scaled(self.second, self.scale).mT, shuffled, None, back)
        back = self._as_first_sees(back)
        if to_input:
            of_x = upstream.new_empty(upstream.shape)
            _multiply(self.first.mT, back, None, _columns(of_x, b1))
        if rows is None:
            return of_x, None
        of_first = torch.bmm(back, _columns(rows, b1).mT).float()
        sums = torch.bmm(shuffled, self._halfway(rows).mT).float()
        of_second, of_scale = split_scale(sums, self.second, self.scale)
        return of_x, (
            of_first,
            of_second,
            None if of_scale is None else self._unshuffled(of_scale)[0],
        )
