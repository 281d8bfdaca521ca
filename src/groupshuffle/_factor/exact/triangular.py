"""QR and RQ factorisations that keep a block-diagonal matrix's blocks and a permutation."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from groupshuffle._factor.matrix import GSMatrix
from groupshuffle._factor.matrix.blocks import (
    Factor,
    as_factor,
    batched,
    each,
    extent,
    require_square,
    split_along,
)
from groupshuffle._kernels.precision import full_precision, widen
from groupshuffle._layout import check_permutation, invert_permutation
from groupshuffle._layout.permutations import building_constants


def modified_qr(blocks: Any, permutation: Any) -> tuple[GSMatrix, GSMatrix]:
    """Return (U, R) with B P = U P R, where U has orthogonal blocks and R is upper triangular.

    U has the blocks of B, unitary if B is complex. R has a positive diagonal if B is invertible,
    which makes the pair unique and differentiable. Both are GS matrices of one factor, as
    P R P^T is block-diagonal too, so nothing of size n x n is formed.

    Args:
        blocks: The square blocks of B: a tensor (blocks, size, size), or a list of matrices.
        permutation: P, as indices sigma with P e_i = e_sigma(i).

    Examples:
        >>> import torch, groupshuffle as gs
        >>> U, R = gs.modified_qr([torch.tensor([[4., 3.], [3., 4.]]), torch.eye(1)], [1, 2, 0])
        >>> R.dense()
        tensor([[5.0000, 0.0000, 4.8000],
                [0.0000, 1.0000, 0.0000],
                [0.0000, 0.0000, 1.4000]])
    """
    factor, sigma, inverse = _checked(blocks, permutation, "modified_qr")
    unitary, triangle = ordered_qr(factor, inverse)
    return GSMatrix([unitary]), GSMatrix([triangle], perm_in=sigma, perm_out=inverse)


def modified_rq(blocks: Any, permutation: Any) -> tuple[GSMatrix, GSMatrix]:
    """Return (R, U) with P B = R P U. All else is as in `modified_qr`.

    Examples:
        >>> import torch, groupshuffle as gs
        >>> R, U = gs.modified_rq(torch.randn(3, 2, 2), gs.perfect_shuffle(2, 3))
        >>> U.factors[0].shape, torch.equal(R.dense(), R.dense().triu())
        (torch.Size([3, 2, 2]), True)
    """
    factor, sigma, inverse = _checked(blocks, permutation, "modified_rq")
    triangle, unitary = ordered_rq(factor, sigma)
    return GSMatrix([triangle], perm_in=inverse, perm_out=sigma), GSMatrix([unitary])


def _checked(blocks: Any, permutation: Any, operation: str) -> tuple[Factor, Tensor, Tensor]:
    (factor,) = GSMatrix([as_factor(blocks, "blocks")]).factors  # of one dtype and device
    require_square(factor, "blocks", operation)
    with building_constants():
        sigma = check_permutation(permutation, extent(factor)[0])
        inverse = invert_permutation(sigma)
    return each(widen, factor), sigma, inverse


def ordered_rq(factor: Factor, ranks: Tensor) -> tuple[Factor, Factor]:
    """Return B = T U. That is `ordered_qr` of the adjoint, with the columns taken last first."""
    unitary, triangle = ordered_qr(each(Tensor.adjoint, factor), -ranks)
    return each(_written_adjoint, triangle), each(_written_adjoint, unitary)


def _written_adjoint(blocks: Tensor) -> Tensor:
    return blocks.mH.resolve_conj().contiguous()


def ordered_qr(factor: Factor, ranks: Tensor) -> tuple[Factor, Factor]:
    """Return B = U T, where T is upper triangular once its indices are sorted by their ranks."""

    def decompose(blocks: Tensor, ranks: Tensor) -> Tensor:
        order = ranks.argsort().to(blocks.device)[:, None]
        order, back = order.expand(blocks.shape), order.argsort().expand(blocks.shape)
        with full_precision(blocks.device):
            unitary, triangle = torch.linalg.qr(blocks.gather(2, order))
        signs = 1 - 2 * (triangle.diagonal(dim1=1, dim2=2).real < 0)[:, None]
        parts = unitary * signs, (triangle * signs.mT).gather(1, back.mT)
        return torch.stack([part.gather(2, back) for part in parts], dim=1)

    both = batched(decompose, factor, split_along(ranks, factor))
    unitary = each(lambda pair: pair[..., 0, :, :].contiguous(), both)
    return unitary, each(lambda pair: pair[..., 1, :, :].contiguous(), both)
