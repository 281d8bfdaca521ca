"""The order within a group, which matters only to shared blocks and to determinants."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from groupshuffle._factor.permutations.clustering import assign
from groupshuffle._factor.permutations.grid import Grid, labels_of, squares, strips


def align_copies(
    matrix: Tensor, grid: Grid, rows: Tensor, columns: Tensor, tie: Sequence[int]
) -> Tensor:
    """Order the columns of each copy of a shared block of B1 as those of its first copy.

    In an even grid the copies give their cells the same row spaces, and a column is known by
    its weight in each of them. `rows` and `columns` are in the order of the blocks.
    """
    if not grid.is_even:
        return columns
    columns = columns.view(len(tie), -1).clone()
    entries = strips(matrix, labels_of(rows, grid.heights))[..., columns].transpose(1, 2)
    spaces = torch.linalg.svd(entries, full_matrices=False).Vh[:, :, : int(grid.ranks[0, 0])]
    weights = squares(spaces).sum(2).sqrt().permute(1, 2, 0)  # (k1, width, k2)
    for place, block in enumerate(tie):
        distances = torch.cdist(weights[tie.index(block)], weights[place])
        columns[place] = columns[place, assign(-distances, torch.ones_like(columns[0]))]
    return columns.flatten()


def match_determinants(
    matrix: Tensor, grid: Grid, permutation: Tensor, rows: Tensor, columns: Tensor, in_rows: bool
) -> tuple[Tensor, Tensor]:
    """Swap two rows, or two columns, in each part where blocks of determinant 1 would not do.

    A sign can pass between any two blocks that P links. So each connected part of the grid has
    one sign of its own, which must be that of P on the part.
    """
    linked, parts = grid.ranks > 0, torch.arange(len(grid.heights))
    while True:
        of_columns = parts[:, None].where(linked, len(parts)).amin(0)
        previous, parts = parts, of_columns.where(linked, len(parts)).amin(1)
        if torch.equal(parts, previous):
            break
    rows, columns = rows.clone(), columns.clone()
    order, sizes, of_blocks = (
        (rows, grid.heights, parts) if in_rows else (columns, grid.widths, of_columns)
    )
    for part in parts.unique():
        down = (parts == part).repeat_interleave(grid.heights)
        across = (of_columns == part).repeat_interleave(grid.widths)
        # Columns in the order of the rows that P leads them to carry P's sign with them.
        led = columns[across][permutation[across].argsort()]
        largest = (sizes * (of_blocks == part)).argmax()
        if matrix[rows[down, None], led].slogdet().sign.real < 0 and sizes[largest] > 1:
            start = int(sizes[:largest].sum())
            order[start : start + 2] = order[start : start + 2].flip(0)
    return rows, columns
