"""Rewrite an orthogonal GS matrix so that each of its blocks is orthogonal."""

from __future__ import annotations

import torch
from torch import Tensor

from groupshuffle._factor.inputs import widened
from groupshuffle._factor.matrix import GSMatrix
from groupshuffle._kernels.blocks import polar_factor
from groupshuffle._layout import invert_permutation

NUM_PROBES = 8


def orthogonalize(matrix: GSMatrix) -> GSMatrix:
    """Return the same orthogonal or unitary matrix with orthogonal or unitary blocks.

    Block-wise QR and RQ decompositions, with columns and rows in the order of the middle factor,
    give B3 P2 = U3 P2 R3 and P1 B1 = R1 P1 U1 with upper triangular R3 and R1. The middle
    R3 B2 R1 is then both orthogonal and block triangular, hence block-diagonal. Nothing of size
    n x n is formed.

    Args:
        matrix: An orthogonal or unitary matrix of up to three factors with square blocks.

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
    factors = [widened(blocks.detach()) for blocks in matrix.factors]
    if not all(blocks.isfinite().all() for blocks in factors):
        raise ValueError("matrix must be finite, but a factor holds NaN or infinity")
    before = GSMatrix._from_wiring(factors, matrix._wiring)
    permutations = [sigma.to(before.device) for sigma in matrix.permutations]

    middle = min(1, len(factors) - 1)
    size = factors[middle].shape[1]
    if len(factors) >= 2:
        # An RQ decomposition is the QR decomposition of the adjoint, columns taken last first.
        wires = invert_permutation(permutations[0])
        unitary, triangle = _ordered_qr(factors[0].mH, wires, size, descending=True)
        factors[0], factors[1] = unitary.mH, factors[1] @ triangle.mH
    if len(factors) == 3:
        factors[2], triangle = _ordered_qr(factors[2], permutations[1], size, descending=False)
        factors[1] = triangle @ factors[1]
    factors[middle] = polar_factor(factors[middle])  # ill-conditioned blocks amplify rounding

    after = GSMatrix._from_wiring(factors, matrix._wiring)
    _require_same_matrix(before, after, tolerance=torch.finfo(matrix.dtype).eps ** 0.5)
    return after.to(matrix.device, matrix.dtype)


def _ordered_qr(
    blocks: Tensor, wires: Tensor, size: int, descending: bool
) -> tuple[Tensor, Tensor]:
    """Return U and the diagonal blocks, of the given size, of R in B P = U P R.

    Position j of the middle factor meets column wires[j] of B.
    """
    k, b, _ = blocks.shape
    order = invert_permutation(wires).reshape(k, 1, b).argsort(dim=2, descending=descending)
    sorted_unitary, _ = torch.linalg.qr(blocks.take_along_dim(order, dim=2))
    unitary = sorted_unitary.take_along_dim(order.argsort(dim=2), dim=2)
    rows, columns = wires.reshape(-1, size, 1), wires.reshape(-1, 1, size)
    triangle = (unitary.mH @ blocks).flatten(0, 1)[rows, columns % b]
    return unitary, triangle * (rows // b == columns // b)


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
