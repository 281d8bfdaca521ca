"""Any orthogonal or unitary matrix as a GS matrix, by the cosine-sine decomposition."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from groupshuffle._extras import require
from groupshuffle._factor.inputs import as_matrix, as_tensor, refuse_func_transforms, widened
from groupshuffle._factor.matrix import GSMatrix
from groupshuffle._kernels.blocks import eye_like
from groupshuffle._layout import invert_permutation, perfect_shuffle, positive_int
from groupshuffle._manifold.groups import check_choice


def cs_decompose(Q: Any, depth: int | None = 1, *, split: str = "both") -> GSMatrix:
    """Factor an orthogonal or unitary matrix of even size exactly.

        Q = diag(W1, W2) [[C, -S], [S, C]] diag(V1, V2) = B3 P^T B2 P B1

    B1 and B3 have two blocks of size n / 2, and B2 has n / 2 plane rotations. Each further level
    splits the outer blocks in the same way, for 2^(depth + 1) - 1 factors in all. Needs SciPy.
    It cannot be differentiated: a backward pass that reaches Q raises an error.

    This saves no parameters, as a general Q needs them all. A matrix that is further from
    orthogonal than the square root of its machine epsilon is refused.

    Args:
        Q: An n x n tensor or array with Q^H Q = I.
        depth: The number of levels; 2^depth must divide n. None goes on until the blocks are
            2 x 2 or of odd size.
        split: Which outer factor the further levels split: "both", or only the "first" (B1) or
            the "last" (B3), for 2 depth + 1 factors. The other keeps its two halves.

    Examples:
        >>> import torch, groupshuffle as gs
        >>> Q = torch.linalg.qr(torch.randn(8, 8, dtype=torch.float64)).Q
        >>> A = gs.cs_decompose(Q, depth=2)
        >>> len(A.factors), A.factors[0].shape, torch.allclose(A.dense(), Q)
        (7, torch.Size([4, 2, 2]), True)
        >>> [blocks.shape[1] for blocks in gs.cs_decompose(Q, depth=2, split="first").factors]
        [2, 2, 2, 2, 4]
    """
    check_choice(split, ("both", "first", "last"), "split")
    Q = as_tensor(Q, "Q")
    refuse_func_transforms("cs_decompose", [Q])
    matrix = as_matrix(Q, "Q", square=True)
    n = len(matrix)
    if n % 2:
        raise ValueError(f"Q must have an even size, got {n} x {n}")
    halvings = (n & -n).bit_length() - 1
    if depth is None:
        depth = max(1, halvings - (n == 2**halvings))
    if positive_int(depth, "depth") > halvings:
        raise ValueError(f"depth={depth} is too deep: a size of {n} halves only {halvings} time(s)")
    wide = widened(matrix.cpu()).resolve_conj()
    error = float((wide.mH @ wide - eye_like(wide)).abs().max())
    tolerance = torch.finfo(matrix.dtype).eps ** 0.5
    if error > tolerance:
        raise ValueError(
            f"Q is not orthogonal (or unitary): an entry of Q^H Q - I is {error:.1e}, and "
            f"{tolerance:.1e} is allowed in {matrix.dtype}; take its polar factor first"
        )
    factors, permutations = _split(wide[None], depth, split)
    result = GSMatrix(factors, permutations).to(matrix.device, matrix.dtype)
    return result._refusing("cs_decompose", [Q])


def _split(blocks: Tensor, depth: int, split: str) -> tuple[list[Tensor], list[Tensor]]:
    """Return the factors and inner permutations of a block-diagonal matrix."""
    if depth == 0:
        return [blocks], []
    linalg = require("scipy.linalg", extra="approx")
    k, size, _ = blocks.shape
    half = size // 2
    lefts: list[Tensor] = []
    rights: list[Tensor] = []
    angles = []
    for block in blocks.numpy():
        left, theta, right = linalg.cossin(block, p=half, q=half, separate=True)
        lefts += map(torch.from_numpy, left)
        rights += map(torch.from_numpy, right)
        angles.append(torch.from_numpy(theta))
    cos, sin = torch.cat(angles).cos(), torch.cat(angles).sin()
    rotations = torch.stack([cos, -sin, sin, cos], dim=1).reshape(-1, 2, 2)
    shuffle = (perfect_shuffle(half, 2) + size * torch.arange(k, device="cpu")[:, None]).flatten()
    first, first_permutations = _split(torch.stack(rights), (depth - 1) * (split != "last"), split)
    last, last_permutations = _split(torch.stack(lefts), (depth - 1) * (split != "first"), split)
    return (
        [*first, rotations, *last],
        [*first_permutations, shuffle, invert_permutation(shuffle), *last_permutations],
    )
