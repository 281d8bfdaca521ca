"""Dense references and random inputs for the tests of factorisations."""

import torch
from oracle import permutation_matrix

import groupshuffle as gs

REAL, COMPLEX = torch.float64, torch.complex128


def multiply_out(factors, permutations, perm_in=None, perm_out=None):
    """The definition, one dense matrix after another."""
    dtype = factors[0][0].dtype
    matrix = torch.block_diag(*factors[0])
    for blocks, sigma in zip(factors[1:], permutations, strict=True):
        matrix = torch.block_diag(*blocks) @ permutation_matrix(sigma, dtype) @ matrix
    if perm_in is not None:
        matrix = matrix @ permutation_matrix(perm_in, dtype)
    return matrix if perm_out is None else permutation_matrix(perm_out, dtype) @ matrix


def reference(matrix):
    return multiply_out(matrix.factors, matrix.permutations, matrix.perm_in, matrix.perm_out)


def random_unitary(*shape, dtype=REAL):
    q, r = torch.linalg.qr(torch.randn(*shape, shape[-1], dtype=dtype))
    return q * r.diagonal(dim1=-2, dim2=-1).sgn()[..., None, :]


def random_factor(shapes, dtype=REAL):
    """A stack of shape (k, rows, columns), or blocks of a list of (rows, columns)."""
    if isinstance(shapes, list):
        return [torch.randn(shape, dtype=dtype) for shape in shapes]
    return torch.randn(shapes, dtype=dtype)


def random_matrix(shapes, dtype=REAL):
    """Gaussian factors of the given shapes, with every permutation random."""
    factors = [random_factor(shape, dtype) for shape in shapes]
    *inner, last = (torch.randperm(sum(map(len, factor))) for factor in factors)
    first = torch.randperm(sum(block.shape[1] for block in factors[0]))
    return gs.GSMatrix(factors, inner, perm_in=first, perm_out=last)


def squares(*sizes):
    return [(size, size) for size in sizes]


def block_of(sizes):
    """For each index, the number of the block that it lies in."""
    return torch.repeat_interleave(torch.tensor(sizes))


def assert_unitary_blocks(matrix, tolerance=1e-12):
    for factor in matrix.factors:
        for block in factor:
            assert (block.mH @ block - torch.eye(len(block))).abs().max() < tolerance
