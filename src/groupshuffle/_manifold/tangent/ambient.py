"""Passing between blocks and dense n × n matrices."""

import torch
from torch import Tensor

from groupshuffle._kernels.blocks import skew
from groupshuffle._kernels.precision import full_precision
from groupshuffle._layout import Layout
from groupshuffle._manifold.geometry import Blocks, Pair


def _untied(layout: Layout, blocks: Blocks) -> Pair:
    indices = layout.indices(blocks[0].device)
    pairs = zip(blocks, layout.paddings, strict=True)
    first, second = (part if padding is None else padding.zeroed(part) for part, padding in pairs)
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


def _times(layout: Layout, side: int, blocks: Tensor, matrix: Tensor) -> Tensor:
    """The block-diagonal matrix of one factor's `blocks`, times `matrix`."""
    if layout.paddings[side] is None:
        return (blocks @ matrix.unflatten(0, blocks.shape[:2])).flatten(0, 1)
    features, slots = layout.places(blocks.device)[side]
    return (blocks @ matrix[features]).flatten(0, 1)[slots]


def dense(layout: Layout, blocks: Blocks) -> Tensor:
    """P_out · B2 · P · B1 · P_in, for any blocks."""
    first, second = _untied(layout, blocks)
    indices = layout.indices(first.device)
    with full_precision(first.device):
        if layout.paddings[0] is None:
            rows = _block_diagonal(first)
        else:
            eye = torch.eye(layout.n, dtype=first.dtype, device=first.device)
            rows = _times(layout, 0, first, eye)
        core = _times(layout, 1, second, rows[indices.gather_mid])
    return core[indices.gather_out][:, indices.perm_in]


def covector(layout: Layout, point: Blocks, matrix: Tensor) -> Pair:
    """The gradient of Re⟨matrix, A⟩ for the generators (Ω1, C2). Its padding means nothing."""
    first, second = _untied(layout, point)
    indices = layout.indices(first.device)
    core = _times(layout, 1, second.mH, matrix[indices.perm_out][:, indices.gather_in])
    core = _times(layout, 0, first.conj(), core.T).T
    # This is B2ᴴ·Z·B1ᴴ: its rows are numbered as B2 sees them, its columns as B1 does.
    (features1, _), (features2, _) = layout.places(first.device)
    on_first = core[indices.permutation[features1][:, :, None], features1[:, None, :]]
    on_second = core[features2[:, :, None], indices.gather_mid[features2][:, None, :]]
    return (
        skew(_sum_tied(on_first, indices.tie1, layout.shapes[0])),
        skew(_sum_tied(on_second, indices.tie2, layout.shapes[1])),
    )
