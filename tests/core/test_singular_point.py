"""Three factors form no manifold at Q ⊗ I₂, for a rotation Q with no zero entry."""

import pytest
import torch
from oracle import algebra_basis, assert_close, permutation_matrix

import groupshuffle as gs


def turn(size, angle):
    noise = torch.randn(size, size, dtype=torch.float64)
    return torch.linalg.matrix_exp(angle * (noise - noise.T))


def differential(blocks, q):
    """The matrix of B3·Pᵀ·B2·P·B1, and a row for its velocity as each block turns in each plane."""
    P = permutation_matrix(gs.perfect_shuffle(2, q), torch.float64)

    def dense(factors):
        B1, B2, B3 = (torch.block_diag(*factor) for factor in factors)
        return B3 @ P.T @ B2 @ P @ B1

    rows = []
    for index, factor in enumerate(blocks):
        for place, block in enumerate(factor):
            for plane in algebra_basis(len(block), "SO"):
                velocity = torch.zeros_like(factor)
                velocity[place] = block @ plane
                rows.append(dense([*blocks[:index], velocity, *blocks[index + 1 :]]).flatten())
    return dense(blocks), torch.stack(rows)


def rank(rows):
    return int(torch.linalg.matrix_rank(rows, atol=1e-9))


@pytest.mark.parametrize("q", [3, 6])
def test_the_differential_loses_rank_and_no_tangent_space_exists(q):
    Q, planes = turn(q, 1.0), q * (q - 1) // 2
    dimension, velocities = 2 * q + 2 * planes, []
    for _ in range(3):  # A rotation passes from B1 to B3, so a circle of factors gives this matrix.
        R = turn(2, 1.0).repeat(q, 1, 1)
        blocks = [R, Q.repeat(2, 1, 1), R.mT]
        A, rows = differential(blocks, q)
        assert_close(A, torch.kron(Q, torch.eye(2)))
        assert rank(rows) == dimension - 1
        velocities.append(rows)

    nearby = [blocks[0], torch.stack([Q, Q @ turn(q, 1e-4)]), blocks[2]]
    assert rank(differential(nearby, q)[1]) == dimension
    # Poor coordinates could lose rank too. But on a manifold, curves through one point span no
    # more than its dimension. Here they span the 2 × planes matrices around the cone of rank one.
    assert rank(torch.cat(velocities)) == dimension + planes - 1
