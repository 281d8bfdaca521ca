"""Cut a dense matrix into the cells that one block of B2 and one block of B1 produce.

Wire i joins row i of B1 to column sigma(i) of B2. Cell (alpha, beta) of B2 P B1 is the sum of
the outer products of those columns and rows over the wires from block beta to block alpha, so
its rank is at most their number, and a cell without wires is zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class CellGroup(NamedTuple):
    """All the cells with the same shape and the same number r of wires."""

    entries: Tensor  # (cells, rows of a B2 block, columns of a B1 block)
    sources: Tensor  # (cells, r): rows of B1
    targets: Tensor  # (cells, r): columns of B2


def split_into_cells(
    matrix: Tensor,
    first: int | Sequence[tuple[int, int]],
    second: int | Sequence[tuple[int, int]],
    permutation: Tensor,
    perm_in: Tensor,
    perm_out: Tensor,
) -> list[CellGroup]:
    """Return the wired cells of P_out^T matrix P_in^T, with like cells batched.

    `first` and `second` give B1 and B2: a number of equal blocks, or the shape of each block.
    """
    device, inner = matrix.device, len(permutation)
    permutation = permutation.to(device)
    outputs1, widths = _sizes(first, inner, matrix.shape[1], device)
    heights, inputs2 = _sizes(second, matrix.shape[0], inner, device)
    k1 = len(widths)
    cell_of_wire = torch.repeat_interleave(inputs2)[permutation] * k1
    cell_of_wire += torch.repeat_interleave(outputs1)
    cell_of_wire, order = cell_of_wire.sort(stable=True)
    cells, ranks = cell_of_wire.unique_consecutive(return_counts=True)
    alpha, beta = cells // k1, cells % k1
    kinds = (ranks * (len(matrix) + 1) + heights[alpha]) * (matrix.shape[1] + 1) + widths[beta]
    rows, columns = perm_out.to(device), perm_in.to(device).argsort()
    groups = []
    for kind in kinds.unique().tolist():
        chosen = (kinds == kind).nonzero()[:, 0]
        sources = order[_spans(ranks, chosen)]
        down, across = rows[_spans(heights, alpha[chosen])], columns[_spans(widths, beta[chosen])]
        entries = matrix[down[:, :, None], across[:, None, :]]
        groups.append(CellGroup(entries, sources, permutation[sources]))
    return groups


def _sizes(
    blocks: int | Sequence[tuple[int, int]], rows: int, columns: int, device: torch.device
) -> tuple[Tensor, ...]:
    """The height and the width of each block."""
    if isinstance(blocks, int):
        blocks = [(rows // blocks, columns // blocks)] * blocks
    return torch.tensor(blocks, device=device).unbind(1)


def _spans(lengths: Tensor, chosen: Tensor) -> Tensor:
    """The indices in each chosen one of consecutive spans. Those chosen are equally long."""
    starts = lengths.cumsum(0) - lengths
    return starts[chosen, None] + torch.arange(int(lengths[chosen[0]]), device=lengths.device)
