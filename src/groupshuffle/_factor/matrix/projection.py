"""The nearest product of two unconstrained factors, by a truncated SVD of each cell."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from groupshuffle._factor.chains.wiring import Wiring
from groupshuffle._factor.inputs import norm
from groupshuffle._factor.matrix.blocks import Factor, Shapes, cut_from_rows, each, tensors_of
from groupshuffle._factor.matrix.cells import CellGroup, split_into_cells
from groupshuffle._factor.permutations import find_permutations, split_requests
from groupshuffle._kernels.blocks import frobenius
from groupshuffle._layout import divisors, perfect_shuffle, positive_int
from groupshuffle._layout.padding import shuffle
from groupshuffle._layout.permutations import building_constants

DEFAULT_NUM_BLOCKS = 4


class TwoFactorPlan(NamedTuple):
    """The shapes (k, rows, columns) of B1 and B2, and their permutations."""

    first: tuple[int, int, int]
    second: tuple[int, int, int]
    wiring: Wiring

    def block_shapes(self) -> tuple[Shapes, Shapes]:
        return [self.first[1:]] * self.first[0], [self.second[1:]] * self.second[0]


def plan_two_factors(
    rows: int,
    columns: int,
    num_blocks: int | tuple[int, int] | None,
    inner: int | None,
    permutation: Any = None,
    perm_in: Any = None,
    perm_out: Any = None,
) -> TwoFactorPlan:
    """Validate a rows x columns layout of equal blocks, and fill in its defaults."""
    k1, k2 = _block_counts(rows, columns, num_blocks)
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


def _block_counts(rows: int, columns: int, num_blocks: Any) -> tuple[int, int]:
    if num_blocks is None:
        num_blocks = [
            max(d for d in divisors(size) if d <= DEFAULT_NUM_BLOCKS) for size in (columns, rows)
        ]
    pair = num_blocks if isinstance(num_blocks, tuple | list) else (num_blocks, num_blocks)
    if len(pair) != 2:
        raise ValueError(f"num_blocks must be an integer or a pair (k1, k2), got {num_blocks}")
    return positive_int(pair[0], "num_blocks"), positive_int(pair[1], "num_blocks")


def even_shapes(
    rows: int, columns: int, num_blocks: Any, inner: int | None, permutation: Any
) -> tuple[Shapes, Shapes]:
    """The blocks of B1 and B2: equal if their counts divide the sides, else as equal as can be."""
    k1, k2 = _block_counts(rows, columns, num_blocks)
    if columns % k1 == 0 and rows % k2 == 0:
        return plan_two_factors(rows, columns, (k1, k2), inner, permutation).block_shapes()
    if inner is None:
        inner = max(min(rows, columns), k1, k2) if permutation is None else len(permutation)
    inner = positive_int(inner, "inner")

    def parts(size: int, k: int, name: str) -> list[int]:
        if k > size:
            raise ValueError(f"num_blocks={k} is more than the {size} {name}")
        return [size // k + (i < size % k) for i in range(k)]

    middle = "indices between the factors; raise inner"
    first = zip(parts(inner, k1, middle), parts(columns, k1, "columns (inputs)"), strict=True)
    second = zip(parts(rows, k2, "rows (outputs)"), parts(inner, k2, middle), strict=True)
    return list(first), list(second)


def listed_shapes(rows: int, columns: int, block_sizes: Any) -> tuple[Shapes, Shapes]:
    """Check a user's two lists of blocks, each block a size or a pair (rows, columns)."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else value

    def is_pair(value: Any) -> bool:
        return isinstance(value, list | tuple) and len(value) == 2

    def shape(block: Any) -> tuple[int, int]:
        height, width = block if is_pair(block) else (block, block)
        return positive_int(height, "a block's size"), positive_int(width, "a block's size")

    lists = [plain(sizes) for sizes in block_sizes] if is_pair(plain(block_sizes)) else []
    if not (lists and all(isinstance(sizes, list | tuple) and sizes for sizes in lists)):
        raise ValueError(
            "block_sizes must be two lists, of the blocks of B1 and of B2, such as "
            f"([3, 4], [2, 5]), got {block_sizes!r}; for equal blocks give num_blocks"
        )
    first, second = ([shape(plain(block)) for block in sizes] for sizes in lists)
    (given, inputs), (outputs, taken) = (map(sum, zip(*s, strict=True)) for s in (first, second))
    if (outputs, taken, inputs) != (rows, given, columns):
        raise ValueError(
            f"block_sizes make B2 {outputs} x {taken} and B1 {given} x {inputs}, "
            f"whose product must be {rows} x {columns}"
        )
    return first, second


def nearest_factors(
    matrix: Tensor,
    shapes: tuple[Shapes, Shapes],
    permutation: Any,
    perm_in: Any,
    perm_out: Any,
    seed: int = 0,
) -> tuple[tuple[Factor, Factor], Wiring]:
    """Fill in the default permutations, search for those that are "find", and project."""
    perm_in, perm_out, sides = split_requests(perm_in, perm_out)
    factors, wiring = _without_search(matrix, shapes, permutation, perm_in, perm_out)
    if not any(sides):
        return factors, wiring
    before, middle, after = wiring.permutations
    afters = [after]
    if permutation is None and perm_out is None and not sides.outputs and len(middle) == len(after):
        # Which default P_out suits shows only once the columns are in order.
        unshuffle = middle.argsort()
        afters.append(after.sort().values if torch.equal(after, unshuffle) else unshuffle)
    tries = (find_permutations(matrix, shapes, (before, middle, p), sides, seed) for p in afters)
    found = min(tries, key=lambda result: result.error)
    widths = [len(before), len(middle), len(after)]
    wiring = Wiring.checked(widths, [middle], found.perm_in, found.perm_out)
    return _project(matrix, shapes, wiring), wiring


def _without_search(
    matrix: Tensor, shapes: tuple[Shapes, Shapes], permutation: Any, perm_in: Any, perm_out: Any
) -> tuple[tuple[Factor, Factor], Wiring]:
    rows, columns = matrix.shape
    heights = [height for height, _ in shapes[0]]
    widths = [columns, sum(heights), rows]
    by_default = permutation is None and perm_in is None and perm_out is None
    if permutation is None:
        with building_constants():
            permutation = shuffle(heights)
    wiring = Wiring.checked(widths, [permutation], perm_in, perm_out)
    factors = _project(matrix, shapes, wiring)
    if not (by_default and sum(heights) == rows):
        return factors, wiring
    # P_out = I cannot fit a matrix near the identity. Programs count on it for the others.
    size, unshuffle = norm(matrix) or 1.0, permutation.argsort()
    # Each row of B1 has the norm of the root of its singular value.
    values = torch.cat([b.abs().square().sum(-1).flatten() for b in tensors_of(factors[0])])
    error = 1 - float((values / size).square().sum())
    cells = split_into_cells(matrix / size, *shapes, permutation, wiring.permutations[0], unshuffle)
    if error > torch.finfo(matrix.dtype).eps ** 0.5 and _fits_within(cells, error / 2):
        wiring = Wiring.checked(widths, [permutation], None, unshuffle)
        factors = _project(matrix, shapes, wiring)
    return factors, wiring


def _fits_within(cell_groups: list[CellGroup], error: float) -> bool:
    """Whether truncating these cells of a matrix of norm one leaves at most this squared error."""
    # Cauchy-Schwarz bounds the r largest squared singular values, which mostly spares the SVDs.
    most = 0.0
    for entries, sources, _ in cell_groups:
        gram = entries @ entries.mH if entries.shape[1] < entries.shape[2] else entries.mH @ entries
        most += sources.shape[1] ** 0.5 * float(frobenius(gram).sum())
    return 1 - most <= error and 1 - error <= sum(
        float(torch.linalg.svdvals(entries)[:, : sources.shape[1]].square().sum())
        for entries, sources, _ in cell_groups
    )


def _project(
    matrix: Tensor, shapes: tuple[Shapes, Shapes], wiring: Wiring
) -> tuple[Factor, Factor]:
    """No two cells share a parameter, so the Eckart-Young theorem settles each on its own."""
    perm_in, permutation, perm_out = wiring.permutations
    inner = len(permutation)
    transposed = [(width, height) for height, width in shapes[1]]
    first_rows, second_columns = (
        matrix.new_zeros(inner, max(width for _, width in side)) for side in (shapes[0], transposed)
    )
    for cells in split_into_cells(matrix, *shapes, permutation, perm_in, perm_out):
        left, values, right = torch.linalg.svd(cells.entries, full_matrices=False)
        _, height, width = cells.entries.shape
        rank = min(cells.sources.shape[1], height, width)
        # Equal norms on both sides keep the factors well scaled for further training.
        root = values[:, :rank, None].sqrt()
        first_rows[cells.sources[:, :rank], :width] = root * right[:, :rank]
        second_columns[cells.targets[:, :rank], :height] = root * left.mT[:, :rank]
    second = each(lambda blocks: blocks.mT.contiguous(), cut_from_rows(second_columns, transposed))
    return cut_from_rows(first_rows, shapes[0]), second
