"""What `groupshuffle approx` does with a matrix: choose a layout, and fit it."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from groupshuffle._factor import GSMatrix
from groupshuffle._factor.inputs import norm, widened
from groupshuffle._factor.matrix.blocks import Factor, block_shapes
from groupshuffle._layout import divisors, invert_permutation
from groupshuffle._modules.nearest import nearest


class Approximation(NamedTuple):
    matrix: GSMatrix
    relative_error: float
    parameters: int
    outcome: str


class Search(NamedTuple):
    """The keywords of `nearest` and `from_dense` that ask for permutations to be found."""

    perm_in: str | None
    perm_out: str | None
    seed: int

    @property
    def is_wanted(self) -> bool:
        return bool(self.perm_in or self.perm_out)


def is_orthogonal(matrix: Tensor) -> bool:
    """Whether M^H M is within 5% of I on random vectors, which allows for rounded entries."""
    if matrix.shape[0] != matrix.shape[1]:
        return False
    generator = torch.Generator().manual_seed(0)
    probes = torch.randn(len(matrix), 16, dtype=matrix.dtype, generator=generator)
    return bool((matrix.mH @ (matrix @ probes) - probes).norm() <= 0.05 * probes.norm())


def choose_block_sizes(rows: int, columns: int) -> tuple[int, int]:
    """The (b1, b2) with the fewest parameters for which every output depends on every input."""
    pairs = [
        (b1, b2)
        for b1 in divisors(columns)
        for b2 in divisors(rows)
        if (columns // b1) * (rows // b2) <= min(rows, columns)
    ]
    return min(pairs, key=sum)


def fit_orthogonal(
    matrix: Tensor, block_size: tuple[int, int], group: str, share: str | None, search: Search
) -> Approximation:
    layer = nearest(matrix, block_size, group, share, **search._asdict())
    fit = layer.fit
    return Approximation(
        GSMatrix.from_layer(layer),
        fit.relative_error,
        sum(rows * columns for i in (0, 1) for rows, columns in layer._chain.block_shapes(i)),
        f"{'converged' if fit.converged else 'did NOT converge'} in {fit.iterations} iterations",
    )


def fit_general(
    matrix: Tensor, block_size: tuple[int, int], inner: int | None, search: Search
) -> Approximation:
    """Project, with the outputs in order and, where it exists, as P^T leaves them, or as found."""
    rows, columns = matrix.shape
    for b, size, side in zip(block_size, (columns, rows), ("columns", "rows"), strict=True):
        if size % b:
            closest = sorted(sorted(divisors(size), key=lambda d: abs(d - b))[:2])
            raise ValueError(
                f"block size {b} does not divide the {size} {side}; "
                f"the nearest sizes that do: {' and '.join(map(str, closest))}"
            )
    num_blocks = (columns // block_size[0], rows // block_size[1])
    fits = [GSMatrix.from_dense(matrix, num_blocks, inner=inner)]
    (shuffle,) = fits[0].permutations
    if len(shuffle) == rows:
        unshuffle = invert_permutation(shuffle)
        fits.append(GSMatrix.from_dense(matrix, num_blocks, inner=inner, perm_out=unshuffle))
    if search.is_wanted:
        fits.append(GSMatrix.from_dense(matrix, num_blocks, inner=inner, **search._asdict()))
    errors = [norm(widened(fit.dense() - matrix)) for fit in fits]
    best = fits[errors.index(min(errors))]
    error = min(errors) / (norm(widened(matrix)) or 1.0)
    return Approximation(best, error, best.num_parameters, "the optimum for this layout, by SVD")


def describe_blocks(factor: Factor) -> str:
    counts = Counter(block_shapes(factor))
    return " and ".join(
        f"{count} of {rows} x {columns}" for (rows, columns), count in counts.items()
    )


def describe_permutations(fit: GSMatrix) -> str:
    """Say which sides a search has reordered."""
    inputs, outputs = fit.perm_in.tolist(), fit.perm_out.tolist()
    usual = sorted(outputs), invert_permutation(fit.permutations[0]).tolist()
    moved = ["the columns"] * (inputs != sorted(inputs)) + ["the rows"] * (outputs not in usual)
    return f"found a better order of {' and '.join(moved)}" if moved else "found no better order"
