"""Decide which block each group goes to, where the blocks do not all play the same part."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from groupshuffle._factor.permutations.clustering import assign
from groupshuffle._factor.permutations.grid import Grid, cells, free_ranks

ROUNDS = 4


def order_groups(
    matrix: Tensor,
    grid: Grid,
    rows: Tensor,
    columns: Tensor,
    move_rows: bool,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Relabel the groups so that the cells' ranks, and the groups' sizes, are the grid's."""
    values = torch.linalg.svdvals(cells(matrix, rows, columns))
    found = Grid(rows.bincount(), columns.bincount(), free_ranks(values, grid))
    if move_rows and (blocks := _isomorphism(found, grid, generator)):
        return blocks[0][rows], blocks[1][columns]
    kept = pad(values.square().cumsum(-1), (1, 0))  # by each cell, at each rank
    of_rows = torch.arange(len(grid.heights))
    if move_rows:
        of_rows[found.heights.argsort(stable=True)] = grid.heights.argsort(stable=True)
    of_columns = _best_blocks(kept, found, grid, of_rows)
    for _ in range(ROUNDS if move_rows else 0):
        of_rows = _best_blocks(kept.transpose(0, 1), found.T, grid.T, of_columns)
        of_columns = _best_blocks(kept, found, grid, of_rows)
    return of_rows[rows], of_columns[columns]


def _best_blocks(kept: Tensor, found: Grid, grid: Grid, of_rows: Tensor) -> Tensor:
    """The block for each group of columns, given those of the rows."""
    ranks = grid.ranks[of_rows].clamp(max=kept.shape[-1] - 1)
    scores = kept.new_zeros(len(grid.widths), len(grid.widths))
    for rank in ranks.unique().tolist():
        scores += kept[..., rank].T @ (ranks == rank).to(kept)
    scores[found.widths[:, None] != grid.widths] = -math.inf
    return assign(scores, torch.ones_like(grid.widths))


def _isomorphism(
    found: Grid, grid: Grid, generator: torch.Generator
) -> tuple[Tensor, Tensor] | None:
    """The blocks of the groups of rows and of columns under which both grids are equal, if any.

    A grid is a bipartite graph with ranks for weights. Colour refinement tells its nodes apart,
    and where symmetry leaves a choice, one node is matched and the refinement goes on.
    """
    k2, k1 = grid.ranks.shape
    ranks = torch.stack([found.ranks, grid.ranks])
    # Random whole numbers hash a node's neighbourhood, and are small enough for exact sums.
    weights = torch.randint(2**18, (int(ranks.max()) + 1,), generator=generator).double()[ranks]
    codes = torch.randint(2**18, (2 * (k1 + k2) + 1,), generator=generator).double()

    def refined(colours: Tensor) -> Tensor | None:
        classes = 0
        while True:
            colours = colours.unique(return_inverse=True)[1]
            if not torch.equal(*colours.sort().values):
                return None
            if classes == (classes := int(colours.max()) + 1):
                return colours
            of_rows, of_columns = codes[colours, None].split([k2, k1], dim=1)
            seen = torch.cat([weights @ of_columns, weights.mT @ of_rows], dim=1)[..., 0]
            colours = seen.unique(return_inverse=True)[1] * classes + colours

    colours = refined(torch.stack([torch.cat([g.heights, -g.widths]) for g in (found, grid)]))
    while colours is not None:
        counts = colours[1].bincount()
        if len(counts) == k1 + k2:
            blocks = colours[1].argsort()[colours[0]]
            return blocks[:k2], blocks[k2:] - k2
        alike, undecided = colours == counts.argmax(), colours
        undecided[1, alike[1].nonzero()[0]] = len(counts)
        for candidate in alike[0].nonzero():
            guess = undecided.clone()
            guess[0, candidate] = len(counts)
            if (colours := refined(guess)) is not None:
                break
    return None
