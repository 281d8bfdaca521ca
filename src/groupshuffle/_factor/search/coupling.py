"""The objective of the nearest-matrix problem, as a bilinear form in the two factors.

For unitary A, |T - A|^2 = |T|^2 + n - 2 Re <T, A>, so only the score Re <T, A> matters. The
solver holds a point as the *pair* (B1, B2^H) of unique blocks. In those terms a wire joins a row
of one side to a row of the other, and both sides are treated alike. Blocks of unequal sizes
are held in the top left corners of one stack, padded with the identity; pulls are zero there.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from groupshuffle._factor.matrix.cells import CellGroup, split_into_cells
from groupshuffle._layout import Layout
from groupshuffle._layout.padding import unpadded
from groupshuffle._manifold.geometry import Pair
from groupshuffle._manifold.groups import identity_blocks


class Coupling:
    """The score Re <T, A> for one target and layout, at O(n b1 b2) an evaluation."""

    def __init__(self, target: Tensor, layout: Layout) -> None:
        self.layout = layout
        self.dtype, self.device = target.dtype, target.device
        unique_rows, self.copies, self.shapes = [], [], []
        self.sizes: list[list[int]] = []  # of the unique blocks
        for tie, diagonal in zip((layout.tie1, layout.tie2), layout.sizes, strict=True):
            tie = torch.arange(len(diagonal), device="cpu") if tie is None else tie
            places, b = list(zip(tie.tolist(), diagonal, strict=True)), max(diagonal)
            rows = [block * b + row for block, size in places for row in range(size)]
            unique_rows.append(torch.tensor(rows, device=self.device))
            self.copies.append(tie.bincount().to(self.device, target.real.dtype)[:, None, None])
            self.sizes.append([size for _, size in sorted(set(places))])
            self.shapes.append((len(self.sizes[-1]), b, b))
        first, second = ([(size, size) for size in diagonal] for diagonal in layout.sizes)
        self.groups = [
            CellGroup(cells.entries, unique_rows[0][cells.sources], unique_rows[1][cells.targets])
            for cells in split_into_cells(
                target, first, second, layout.permutation, layout.perm_in, layout.perm_out
            )
        ]

    def pull(self, side: int, other: Tensor) -> Tensor:
        """Return the G for which the score is Re <G, blocks of `side`>, given the other side."""
        u, b, _ = self.shapes[side]
        rows, pulled = other.flatten(0, 1), other.new_zeros(u * b, b)
        for entries, sources, targets in self.groups:
            _, height, width = entries.shape
            if side == 0:
                wires, product = sources, _take(rows, targets, height) @ entries
            else:
                # Conjugating the thin operand and the result spares a copy of the target.
                wires, product = targets, (_take(rows, sources, width).conj() @ entries.mT).conj()
            if missing := b - product.shape[2]:
                product = torch.nn.functional.pad(product, (0, missing))
            pulled.index_add_(0, wires.flatten(), product.flatten(0, 1))
        return pulled.reshape(u, b, b)

    def unpadded(
        self, function: Callable[[Tensor], Tensor], side: int, blocks: Tensor, padding: float = 1
    ) -> Tensor:
        """Apply a function to the blocks proper, and pad its results with `padding` times I."""
        return unpadded(function, blocks, self.layout.paddings[side], padding)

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


def _take(rows: Tensor, index: Tensor, width: int) -> Tensor:
    taken = rows.index_select(0, index.flatten()).unflatten(0, index.shape)
    return taken if width == rows.shape[1] else taken[..., :width]
