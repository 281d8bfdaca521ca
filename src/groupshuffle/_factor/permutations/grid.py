"""The cells into which groups of rows and columns cut a matrix, and what low ranks leave of them.

A grouping is a vector of labels, one for each row or column. Functions are written for the
columns, and serve the rows through the transpose.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

Shapes = Sequence[tuple[int, int]]


class Grid(NamedTuple):
    """What B2 P B1 allows: a rank for each pair of a block of B2 and a block of B1."""

    heights: Tensor  # (k2,): the rows of each block of B2
    widths: Tensor  # (k1,): the columns of each block of B1
    ranks: Tensor  # (k2, k1): the indices that P leads from the one block to the other

    @classmethod
    def between(cls, first: Shapes, permutation: Tensor, second: Shapes) -> Grid:
        """`first` and `second` hold the (rows, columns) of each block of B1 and of B2."""
        outputs, widths = torch.tensor(first).T
        heights, inputs = torch.tensor(second).T
        cells = torch.repeat_interleave(inputs)[permutation] * len(widths)
        ranks = (cells + torch.repeat_interleave(outputs)).bincount(
            minlength=len(first) * len(second)
        )
        return cls(heights, widths, ranks.view(len(second), len(first)))

    @property
    def T(self) -> Grid:
        return Grid(self.widths, self.heights, self.ranks.T)

    @property
    def is_even(self) -> bool:
        """Whether all blocks of a factor play one part, so that groups may come in any order."""
        return all(part.min() == part.max() for part in self)


def labels_of(order: Tensor, sizes: Tensor) -> Tensor:
    """The grouping that cuts `order` into runs of these sizes."""
    return torch.repeat_interleave(sizes)[order.argsort()]


def members(labels: Tensor) -> Tensor:
    """The indices of each group in a row, filled up with `len(labels)`."""
    sizes = labels.bincount()
    inside = torch.arange(int(sizes.max())) < sizes[:, None]
    return torch.full(inside.shape, len(labels)).masked_scatter_(
        inside, labels.argsort(stable=True)
    )


def strips(matrix: Tensor, rows: Tensor) -> Tensor:
    """The groups of rows, shaped (k2, height, columns) and filled up with zeros."""
    return pad(matrix, (0, 0, 0, 1))[members(rows)]


def cells(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The cells, shaped (k2, k1, height, width) and filled up with zeros."""
    return pad(strips(matrix, rows), (0, 1))[..., members(columns)].transpose(1, 2)


def squares(tensor: Tensor) -> Tensor:
    return tensor.real.square() + tensor.imag.square() if tensor.is_complex() else tensor.square()


def leftover(values: Tensor, ranks: Tensor) -> float:
    """The Frobenius error of cutting cells with these singular values down to these ranks."""
    return float((values * (torch.arange(values.shape[-1]) >= ranks[..., None])).norm())


def free_ranks(values: Tensor, grid: Grid) -> Tensor:
    """The grid's ranks, dealt to the cells that gain most, for groups that are not yet in order."""
    least, most = int(grid.ranks.min()), int(grid.ranks.max())
    contested = values[..., least:most]
    spare = min(int((grid.ranks - least).sum()), contested.numel())
    won = torch.zeros(contested.numel(), dtype=torch.bool)
    won[contested.flatten().topk(spare).indices] = True
    return least + won.view(contested.shape).sum(-1)
