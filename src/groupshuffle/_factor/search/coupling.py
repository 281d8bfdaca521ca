"""The objective of the nearest-matrix problem, as a bilinear form in the two factors.

For unitary A, |T - A|^2 = |T|^2 + n - 2 Re <T, A>, so only the score Re <T, A> matters. The
solver holds a point as the *pair* (B1, B2^H) of unique blocks. In those terms a wire joins a row
of one side to a row of the other, and both sides are treated alike.
"""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from groupshuffle._factor.cells import CellGroup, split_into_cells
from groupshuffle._layout import Layout
from groupshuffle._manifold.geometry import Pair
from groupshuffle._manifold.groups import identity_blocks


class Coupling:
    """The score Re <T, A> for one target and layout, at O(n b1 b2) an evaluation."""

    def __init__(self, target: Tensor, layout: Layout) -> None:
        self.layout = layout
        self.dtype, self.device = target.dtype, target.device
        self.shapes = layout.shapes
        unique_rows, self.copies = [], []
        for tie, k, b in ((layout.tie1, layout.k1, layout.b1), (layout.tie2, layout.k2, layout.b2)):
            tie = torch.arange(k, device=self.device) if tie is None else tie.to(self.device)
            unique_rows.append((tie[:, None] * b + torch.arange(b, device=self.device)).flatten())
            self.copies.append(tie.bincount().to(target.real.dtype)[:, None, None])
        self.groups = [
            CellGroup(cells.entries, unique_rows[0][cells.sources], unique_rows[1][cells.targets])
            for cells in split_into_cells(
                target, layout.k1, layout.k2, layout.permutation, layout.perm_in, layout.perm_out
            )
        ]

    def pull(self, side: int, other: Tensor) -> Tensor:
        """Return the G for which the score is Re <G, blocks of `side`>, given the other side."""
        u, b, _ = self.shapes[side]
        rows, pulled = other.flatten(0, 1), other.new_zeros(u * b, b)
        for entries, sources, targets in self.groups:
            if side == 0:
                pulled.index_add_(
                    0, sources.flatten(), (_take(rows, targets) @ entries).flatten(0, 1)
                )
            else:
                # Conjugating the thin operand and the result spares a copy of the target.
                product = (_take(rows, sources).conj() @ entries.mT).conj()
                pulled.index_add_(0, targets.flatten(), product.flatten(0, 1))
        return pulled.reshape(u, b, b)

    def in_single_precision(self) -> Coupling:
        """A copy whose `pull` reads half as much memory."""
        single = copy.copy(self)
        single.dtype = torch.complex64 if self.dtype.is_complex else torch.float32
        single.groups = [g._replace(entries=g.entries.to(single.dtype)) for g in self.groups]
        return single

    def identity(self) -> Pair:
        """Identity blocks on both sides."""
        first, second = (identity_blocks(shape, self.dtype, self.device) for shape in self.shapes)
        return first, second


def dot(left: Tensor, right: Tensor) -> float:
    """The real Frobenius inner product."""
    return float(torch.vdot(left.flatten(), right.flatten()).real)


def _take(rows: Tensor, index: Tensor) -> Tensor:
    return rows.index_select(0, index.flatten()).unflatten(0, index.shape)
