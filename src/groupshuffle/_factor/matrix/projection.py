"""The nearest product of two unconstrained factors, by a truncated SVD of each cell."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from groupshuffle._factor.cells import split_into_cells
from groupshuffle._factor.wiring import Wiring
from groupshuffle._layout import divisors, perfect_shuffle, positive_int

DEFAULT_NUM_BLOCKS = 4


class TwoFactorPlan(NamedTuple):
    """The shapes (k, rows, columns) of B1 and B2, and their permutations."""

    first: tuple[int, int, int]
    second: tuple[int, int, int]
    wiring: Wiring


def plan_two_factors(
    rows: int,
    columns: int,
    num_blocks: int | tuple[int, int] | None,
    inner: int | None,
    permutation: Any = None,
    perm_in: Any = None,
    perm_out: Any = None,
) -> TwoFactorPlan:
    """Validate a rows x columns layout, and fill in its defaults."""
    if num_blocks is None:
        k1, k2 = (
            max(d for d in divisors(size) if d <= DEFAULT_NUM_BLOCKS) for size in (columns, rows)
        )
    else:
        pair = num_blocks if isinstance(num_blocks, tuple | list) else (num_blocks, num_blocks)
        if len(pair) != 2:
            raise ValueError(f"num_blocks must be an integer or a pair (k1, k2), got {num_blocks}")
        k1, k2 = (positive_int(k, "num_blocks") for k in pair)
    for k, size, side in ((k1, columns, "columns (inputs)"), (k2, rows, "rows (outputs)")):
        if size % k:
            closest = sorted(sorted(divisors(size), key=lambda d: abs(d - k))[:2])
            raise ValueError(
                f"num_blocks={k} does not divide the {size} {side}; "
                f"the nearest counts that do are {closest}"
            )
    step = math.lcm(k1, k2)
    if inner is None:
        inner = (
            math.ceil(min(rows, columns) / step) * step if permutation is None else len(permutation)
        )
    inner = positive_int(inner, "inner")
    if inner % step:
        raise ValueError(
            f"inner={inner} must be a multiple of both block counts, {k1} and {k2}; "
            f"try {math.ceil(inner / step) * step}"
        )
    if permutation is None:
        permutation = perfect_shuffle(inner // k1, k1)
    wiring = Wiring.checked([columns, inner, rows], [permutation], perm_in, perm_out)
    return TwoFactorPlan((k1, inner // k1, columns // k1), (k2, rows // k2, inner // k2), wiring)


def project(matrix: Tensor, plan: TwoFactorPlan) -> tuple[Tensor, Tensor]:
    """Return the B1 and B2 that minimise the Frobenius error.

    No two cells share a parameter, so the Eckart-Young theorem settles each on its own.
    """
    (k1, height1, width1), (k2, height2, width2) = plan.first, plan.second
    perm_in, permutation, perm_out = plan.wiring.permutations
    first_rows = matrix.new_zeros(k1 * height1, width1)
    second_columns = matrix.new_zeros(k2 * width2, height2)
    for cells in split_into_cells(matrix, k1, k2, permutation, perm_in, perm_out):
        left, values, right = torch.linalg.svd(cells.entries, full_matrices=False)
        rank = min(cells.sources.shape[1], values.shape[1])
        # Equal norms on both sides keep the factors well scaled for further training.
        root = values[:, :rank, None].sqrt()
        first_rows[cells.sources[:, :rank]] = root * right[:, :rank]
        second_columns[cells.targets[:, :rank]] = root * left.mT[:, :rank]
    second = second_columns.reshape(k2, width2, height2).mT.contiguous()
    return first_rows.reshape(plan.first), second
