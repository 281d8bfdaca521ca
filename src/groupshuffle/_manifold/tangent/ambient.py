"""Passing between blocks and dense n × n matrices."""

import torch
from torch import Tensor

from groupshuffle._kernels.blocks import skew
from groupshuffle._kernels.precision import full_precision
from groupshuffle._layout import Layout
from groupshuffle._manifold.geometry import Blocks, Pair


def _untied(layout: Layout, blocks: Blocks) -> Pair:
    indices = layout.indices(blocks[0].device)
    first, second = blocks
    return (
        first if indices.tie1 is None else first[indices.tie1],
        second if indices.tie2 is None else second[indices.tie2],
    )


def _sum_tied(blocks: Tensor, tie: Tensor | None, shape: tuple[int, int, int]) -> Tensor:
    return blocks if tie is None else blocks.new_zeros(shape).index_add(0, tie, blocks)


def _block_diagonal(blocks: Tensor) -> Tensor:
    count, size, _ = blocks.shape
    spread = torch.diag_embed(blocks.permute(1, 2, 0), dim1=0, dim2=2)
    return spread.reshape(count * size, count * size)


def dense(layout: Layout, blocks: Blocks) -> Tensor:
    """P_out · B2 · P · B1 · P_in, for any blocks."""
    first, second = _untied(layout, blocks)
    indices = layout.indices(first.device)
    rows = _block_diagonal(first)[indices.gather_mid].unflatten(0, (layout.k2, layout.b2))
    with full_precision(first.device):
        core = (second @ rows).flatten(0, 1)
    return core[indices.gather_out][:, indices.perm_in]


def covector(layout: Layout, point: Blocks, matrix: Tensor) -> Pair:
    """The gradient of Re⟨matrix, A⟩ for the generators (Ω1, C2)."""
    first, second = _untied(layout, point)
    indices = layout.indices(first.device)
    n, k1, b1, k2, b2 = layout.n, layout.k1, layout.b1, layout.k2, layout.b2
    core = matrix[indices.perm_out][:, indices.gather_in]
    core = (second.mH @ core.reshape(k2, b2, n)).reshape(n, k1, b1)
    core = torch.einsum("nkb,kcb->nkc", core, first.conj()).reshape(n, n)
    # This is B2ᴴ·Z·B1ᴴ: its rows are numbered as B2 sees them, its columns as B1 does.
    positions = torch.arange(n, device=first.device)
    on_first = core[indices.permutation.view(k1, b1, 1), positions.view(k1, 1, b1)]
    on_second = core[positions.view(k2, b2, 1), indices.gather_mid.view(k2, 1, b2)]
    return (
        skew(_sum_tied(on_first, indices.tie1, layout.shapes[0])),
        skew(_sum_tied(on_second, indices.tie2, layout.shapes[1])),
    )
