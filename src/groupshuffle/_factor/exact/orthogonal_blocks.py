"""Rewrite an orthogonal GS matrix so that each of its blocks is orthogonal."""

from __future__ import annotations

import torch
from torch import Tensor

from groupshuffle._factor.exact.triangular import ordered_qr, ordered_rq
from groupshuffle._factor.inputs import refuse_func_transforms, widened
from groupshuffle._factor.matrix import GSMatrix
from groupshuffle._factor.matrix.blocks import act, batched, block_shapes, cut_from_rows
from groupshuffle._kernels.blocks import polar_factor

NUM_PROBES = 8


def orthogonalize(matrix: GSMatrix) -> GSMatrix:
    """Return the same orthogonal or unitary matrix with orthogonal or unitary blocks.

    `modified_qr` and `modified_rq` give B3 P2 = U3 P2 R3 and P1 B1 = R1 P1 U1 with upper
    triangular R3 and R1. The middle R3 B2 R1 is then both orthogonal and block triangular, hence
    block-diagonal. Nothing of size n x n is formed. It cannot be differentiated: a backward pass
    that reaches `matrix` raises an error.

    A matrix that is further from orthogonal than the square root of its machine epsilon is refused.
    So is one of four factors or more, for which there may be no such blocks.

    Args:
        matrix: An orthogonal or unitary matrix of up to three factors with square blocks, of
            any sizes.

    Examples:
        >>> import torch, groupshuffle as gs
        >>> eye = torch.eye(2).repeat(2, 1, 1)
        >>> A = gs.GSMatrix([4 * eye, eye / 4], [gs.perfect_shuffle(2, 2)])
        >>> torch.allclose(gs.orthogonalize(A).factors[0].abs(), eye)
        True
    """
    if not isinstance(matrix, GSMatrix):
        raise TypeError(
            f"matrix must be a GSMatrix, got {type(matrix).__name__}; "
            "use nearest or cs_decompose for a dense matrix"
        )
    if len(matrix.factors) > 3:
        raise ValueError(
            f"matrix has {len(matrix.factors)} factors, and orthogonalize takes at most three: "
            "from four factors on it can be impossible to make every block orthogonal; "
            "cs_decompose(matrix.dense()) gives orthogonal blocks in another layout"
        )
    matrix._require_square_blocks("orthogonalize")
    tensors = matrix._tensors()
    refuse_func_transforms("orthogonalize", tensors)
    if not all(blocks.isfinite().all() for blocks in tensors):
        raise ValueError("matrix must be finite, but a factor holds NaN or infinity")
    wiring = matrix._wiring
    before = GSMatrix._from_wiring(matrix.detach()._each(widened), wiring)
    factors, middle = list(before.factors), min(1, len(before.factors) - 1)
    shapes = block_shapes(factors[middle])
    # A block-diagonal matrix, such as R3 B2 R1, shows its blocks on a column of identities.
    places = torch.cat([torch.arange(size, device=before.device) for size, _ in shapes])
    x = torch.eye(max(shapes)[0], dtype=before.dtype, device=before.device)[places]
    if len(factors) >= 2:
        sigma = wiring.permutations[1]
        triangle, factors[0] = ordered_rq(factors[0], sigma)
        x = act(torch.bmm, triangle, x[sigma])[sigma.argsort()]
    x = act(torch.bmm, factors[middle], x)
    if len(factors) == 3:
        sigma = wiring.permutations[2]
        factors[2], triangle = ordered_qr(factors[2], sigma.argsort())
        x = act(torch.bmm, triangle, x[sigma.argsort()])[sigma]
    blocks = cut_from_rows(x, shapes)
    blocks = batched(polar_factor, blocks)  # ill-conditioned blocks amplify rounding
    factors[middle] = blocks if isinstance(factors[middle], Tensor) else tuple(blocks)

    after = GSMatrix._from_wiring(factors, wiring)
    _require_same_matrix(before, after, tolerance=torch.finfo(matrix.dtype).eps ** 0.5)
    return after.to(matrix.device, matrix.dtype)._refusing("orthogonalize", tensors)


def _require_same_matrix(before: GSMatrix, after: GSMatrix, tolerance: float) -> None:
    """The two agree exactly when the input was orthogonal; random probes tell without n^2 work."""
    generator = torch.Generator().manual_seed(0)
    probes = torch.empty(before.shape[1], NUM_PROBES, dtype=before.dtype, device="cpu")
    probes = probes.normal_(generator=generator).to(before.device)
    error = float((before @ probes - after @ probes).norm() / probes.norm())
    if not error <= tolerance:
        raise ValueError(
            f"matrix is not orthogonal (or unitary): orthogonal blocks would change it by "
            f"{error:.1e} relative to its norm, and {tolerance:.1e} is allowed; "
            "nearest approximates any matrix"
        )
