"""The product and its gradients in plain torch operators, for every device and dtype.

"Inner" is the factor that acts first and "outer" the other: B1 and B2, or for the adjoint
B2^H and B1^H. Between them tokens lie on the last axis, so a permutation moves whole rows.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from groupshuffle._kernels.operands import Gradients, Operands, Weights
from groupshuffle._kernels.precision import without_autocast
from groupshuffle._layout import Layout

# Beyond this, the extra arithmetic of merged blocks outweighs the copies they save.
_LARGEST_MERGED_BLOCK = 144


def torch_product(operands: Operands) -> Tensor:
    """Compute in the blocks' dtype, and return the result in that of x."""
    x, bias = operands.x, operands.bias
    with without_autocast(x.device):
        y = _route(operands).apply(x.reshape(-1, operands.layout.n).to(operands.first.dtype))
        return (y if bias is None else y + bias).to(x.dtype).reshape(x.shape)


def torch_gradients(operands: Operands, upstream: Tensor, needs: Sequence[bool]) -> Gradients:
    """The gradients of the five tensors. They can be differentiated again."""
    n, dtype = operands.layout.n, operands.first.dtype
    with without_autocast(upstream.device):
        rows = upstream.reshape(-1, n).to(dtype)
        inputs = operands.x.reshape(-1, n).to(dtype) if any(needs[1:4]) else None
        of_x, of_weights = _route(operands).pull_back(rows, inputs, needs[0])
        of_x = None if of_x is None else of_x.to(upstream.dtype).reshape(upstream.shape)
        of_bias = rows.sum(0) if needs[4] else None
        return operands.gradients(of_x, of_weights, of_bias)


def _route(operands: Operands) -> _Merged | _TwoFactors:
    layout = operands.layout
    merges = layout.merges and layout.b1 * layout.b2 <= _LARGEST_MERGED_BLOCK
    return _Merged(operands) if merges else _TwoFactors(operands)


def scaled(blocks: Tensor, scale: Tensor | None) -> Tensor:
    return blocks if scale is None else blocks * scale


def split_scale(sums: Tensor, blocks: Tensor, scale: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Turn the gradient of ``blocks * scale`` into those of the blocks and of the scale."""
    if scale is None:
        return sums, None
    return sums * scale.conj(), (sums * blocks.conj()).sum(-1)


def merged_factors(first: Tensor, second: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """Two tensors whose broadcast product is the blocks of a block-diagonal A.

    merged[g, (i, s), (j, t)] = second[(s, g), i, j] * first[(g, j), s, t]
    """
    b1, b2, groups = layout.b1, layout.b2, layout.k1 // layout.b2
    left = second.reshape(b1, groups, b2, b2, 1).permute(1, 2, 0, 3, 4)
    return left, first.reshape(groups, 1, b2, b1, b1).transpose(2, 3)


class _Merged:
    """A block-diagonal A, multiplied out so that one bmm applies it."""

    def __init__(self, operands: Operands) -> None:
        scale, layout, adjoint = operands.scale, operands.layout, operands.adjoint
        size, groups = layout.b1 * layout.b2, layout.k1 // layout.b2
        left, right = merged_factors(*operands.untied(), layout)
        self.left, self.right = left.contiguous(), right.contiguous()
        merged = (self.left * self.right).reshape(groups, size, size)
        self.blocks = merged.mH if adjoint else merged
        self.scale = None if scale is None else scale.reshape(groups, size, 1)
        self.layout, self.adjoint = layout, adjoint

    def _grouped(self, rows: Tensor) -> Tensor:
        return rows.reshape(rows.shape[0], *self.blocks.shape[:2]).transpose(0, 1)

    def _times(self, rows: Tensor, blocks: Tensor) -> Tensor:
        return torch.bmm(self._grouped(rows), blocks).transpose(0, 1).reshape(rows.shape)

    def apply(self, rows: Tensor) -> Tensor:
        return self._times(rows, scaled(self.blocks, self.scale).mT)

    def pull_back(
        self, upstream: Tensor, rows: Tensor | None, to_input: bool
    ) -> tuple[Tensor | None, Weights | None]:
        of_x = self._times(upstream, scaled(self.blocks, self.scale).conj()) if to_input else None
        if rows is None:
            return of_x, None
        b1, b2 = self.layout.b1, self.layout.b2
        sums = torch.bmm(self._grouped(upstream).mT, self._grouped(rows).conj())
        sums, of_scale = split_scale(sums, self.blocks, self.scale)
        sums = (sums.mH if self.adjoint else sums).reshape(-1, b2, b1, b2, b1)
        of_first = (sums * self.left.conj()).sum(1).transpose(1, 2).reshape(-1, b1, b1)
        of_second = (sums * self.right.conj()).sum(4).permute(2, 0, 1, 3).reshape(-1, b2, b2)
        return of_x, (of_first, of_second, None if of_scale is None else of_scale.reshape(-1))


class _Order:
    """A permutation of the first axis: a transpose of (groups, rest), an index, or neither."""

    def __init__(
        self, groups: int = 1, gather: Tensor | None = None, scatter: Tensor | None = None
    ) -> None:
        self.groups, self.gather, self.scatter = groups, gather, scatter

    def inverse(self, n: int) -> _Order:
        return _Order(n // self.groups, self.scatter, self.gather)

    def _grid(self, columns: Tensor) -> Tensor:
        n, tokens = columns.shape
        if self.gather is not None:
            return columns.index_select(0, self.gather).unsqueeze(0)
        return columns.reshape(self.groups, n // self.groups, tokens).transpose(0, 1)

    def to_blocks(self, columns: Tensor, blocks: Tensor) -> Tensor:
        """Permute (n, tokens) and cut it up for a bmm with ``blocks``."""
        cut = self._grid(columns).reshape(*blocks.shape[:2], columns.shape[1])
        # BLAS needs one axis of each matrix to be contiguous, and would copy block by block.
        return cut if 1 in cut.stride()[1:] else cut.contiguous()

    def to_rows(self, columns: Tensor) -> Tensor:
        """Permute (n, tokens) and return it as contiguous (tokens, n)."""
        n, tokens = columns.shape
        return self._grid(columns).permute(2, 0, 1).contiguous().reshape(tokens, n)


def _flat(blocks: Tensor) -> Tensor:
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], blocks.shape[2])


class _TwoFactors:
    """Any A, by one bmm a factor."""

    def __init__(self, operands: Operands) -> None:
        scale, layout, adjoint = operands.scale, operands.layout, operands.adjoint
        first, second = operands.untied()
        if layout.standard:
            orders = [_Order(), _Order(layout.k1), _Order(layout.b1)]
        else:
            index = layout.indices(first.device)
            orders = [
                _Order(1, index.gather_in, index.perm_in),
                _Order(1, index.gather_mid, index.permutation),
                _Order(1, index.gather_out, index.perm_out),
            ]
        if adjoint:
            orders = [order.inverse(layout.n) for order in orders[::-1]]
        self.enter, self.middle, self.leave = orders
        self.inner, self.outer = (second.mH, first.mH) if adjoint else (first, second)
        self.n, self.adjoint, self.scale = layout.n, adjoint, None
        if scale is not None:
            self.scale = self.leave.inverse(self.n).to_blocks(scale.unsqueeze(1), self.outer)

    def _halfway(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        x = self.enter.to_blocks(rows.T, self.inner)
        return x, self.middle.to_blocks(_flat(torch.bmm(self.inner, x)), self.outer)

    def apply(self, rows: Tensor) -> Tensor:
        _, hidden = self._halfway(rows)
        return self.leave.to_rows(_flat(torch.bmm(scaled(self.outer, self.scale), hidden)))

    def pull_back(
        self, upstream: Tensor, rows: Tensor | None, to_input: bool
    ) -> tuple[Tensor | None, Weights | None]:
        upstream = self.leave.inverse(self.n).to_blocks(upstream.T, self.outer)
        back = torch.bmm(scaled(self.outer, self.scale).mH, upstream)
        back = self.middle.inverse(self.n).to_blocks(_flat(back), self.inner)
        of_x = None
        if to_input:
            of_x = self.enter.inverse(self.n).to_rows(_flat(torch.bmm(self.inner.mH, back)))
        if rows is None:
            return of_x, None
        x, hidden = self._halfway(rows)
        of_inner = torch.bmm(back, x.mH)
        of_outer, of_scale = split_scale(torch.bmm(upstream, hidden.mH), self.outer, self.scale)
        if of_scale is not None:
            of_scale = self.leave.to_rows(of_scale.reshape(self.n, 1)).reshape(self.n)
        if self.adjoint:
            of_inner, of_outer = of_outer.mH.resolve_conj(), of_inner.mH.resolve_conj()
        return of_x, (of_inner, of_outer, of_scale)
