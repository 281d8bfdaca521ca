import pytest
import torch
from factor_kit import (
    COMPLEX,
    REAL,
    assert_unitary_blocks,
    block_of,
    random_factor,
    random_unitary,
    reference,
    squares,
)
from oracle import permutation_matrix
from torch.testing import assert_close

import groupshuffle as gs

both_fields = pytest.mark.parametrize("dtype", [REAL, COMPLEX])


def disguised(n, sizes, dtype):
    """A unitary GS matrix with a random invertible matrix and its inverse at every joint.

    A factor has equal blocks of one size, or a list of sizes.
    """
    lists = [b if isinstance(b, list) else [b] * (n // b) for b in sizes]
    dense = [torch.block_diag(*(random_unitary(b, dtype=dtype) for b in each)) for each in lists]
    permutations = [torch.randperm(n) for _ in sizes[1:]]
    for i, sigma in enumerate(permutations):
        cell = block_of(lists[i]) * n + block_of(lists[i + 1])[sigma]
        gauge = (torch.randn(n, n, dtype=dtype) + 2 * torch.eye(n)) * (cell[:, None] == cell)
        dense[i] = gauge @ dense[i]
        dense[i + 1] = dense[i + 1] @ torch.linalg.inv(gauge)[sigma.argsort()][:, sigma.argsort()]
    factors = []
    for matrix, each, given in zip(dense, lists, sizes, strict=True):
        blocks = [band.split(each, dim=1)[i] for i, band in enumerate(matrix.split(each))]
        factors.append(blocks if isinstance(given, list) else torch.stack(blocks))
    return gs.GSMatrix(factors, permutations, perm_in=torch.randperm(n), perm_out=torch.randperm(n))


@both_fields
@pytest.mark.parametrize("shapes", [(3, 4, 4), (1, 1, 1), squares(3, 1, 5, 3, 2)])
def test_modified_qr_and_rq_are_the_dense_ones(shapes, dtype):
    blocks = random_factor(shapes, dtype)
    B = torch.block_diag(*blocks)
    sigma = torch.randperm(len(B))
    P = permutation_matrix(sigma, dtype)
    (U, R), (S, V) = gs.modified_qr(blocks, sigma), gs.modified_rq(blocks, sigma.tolist())
    assert_close(reference(U) @ P @ reference(R), B @ P)
    assert_close(reference(S) @ P @ reference(V), P @ B)
    for unitary, triangle in ((U, reference(R)), (V, reference(S))):
        assert_unitary_blocks(unitary)
        assert [b.shape for b in unitary.factors[0]] == [b.shape for b in blocks]
        assert torch.equal(triangle, triangle.triu())
        assert_close(triangle.diagonal(), triangle.diagonal().abs().to(dtype))


def test_modified_qr_takes_singular_blocks_and_names_bad_arguments():
    U, R = gs.modified_qr(torch.zeros(2, 2, 2, dtype=REAL), [0, 2, 1, 3])
    assert_unitary_blocks(U)
    assert not R.dense().any()
    with pytest.raises(ValueError, match="block 1 of blocks is 1 x 2"):
        gs.modified_rq([torch.eye(2), torch.ones(1, 2)], [0, 1, 2])
    with pytest.raises(ValueError, match="permutation must hold 4"):
        gs.modified_qr(torch.ones(2, 2, 2), [0, 1, 2])


EQUAL = [(4,), (3, 4), (6, 6), (4, 3, 6), (6, 2, 6), (12, 1, 4)]
UNEQUAL = [([5, 7],), ([1, 6, 5], 4), (3, [7, 2, 3], [4, 8]), ([2, 5, 5], [6, 6], [9, 1, 2])]


@both_fields
@pytest.mark.parametrize("sizes", EQUAL + UNEQUAL)
def test_orthogonalize_keeps_the_matrix(sizes, dtype):
    for _ in range(5):
        A = disguised(12, sizes, dtype)
        result = gs.orthogonalize(A)
        assert_unitary_blocks(result)
        assert_close(reference(result), reference(A), rtol=0, atol=1e-10)
        assert_close(result.permutations, A.permutations)
        assert repr(result) == repr(A)


def test_orthogonalize_undoes_a_shear_that_passes_through_the_middle_factor():
    """B1 and B3 cancel each other directly, which no gauge at a single joint can express."""
    shear = torch.randn(3, 4, 4, dtype=REAL)
    shuffle = gs.perfect_shuffle(4, 3)
    middle = random_unitary(3).repeat(4, 1, 1)
    same = shear[:1].repeat(3, 1, 1)
    A = gs.GSMatrix([same, middle, torch.linalg.inv(same)], [shuffle, shuffle.argsort()])
    result = gs.orthogonalize(A)
    assert_unitary_blocks(result)
    assert_close(reference(result), reference(A))


def test_orthogonalize_in_single_precision():
    A = disguised(12, (4, 3, 6), REAL).to(torch.float32)
    result = gs.orthogonalize(A)
    assert_unitary_blocks(result, 1e-6)
    assert_close(reference(result), reference(A), rtol=0, atol=1e-4)


def test_orthogonalize_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="four factors on it can be impossible"):
        gs.orthogonalize(disguised(8, (2, 2, 2, 2), REAL))
    with pytest.raises(ValueError, match="square blocks"):
        gs.orthogonalize(gs.GSMatrix([torch.ones(2, 2, 3)]))
    with pytest.raises(TypeError, match="GSMatrix"):
        gs.orthogonalize(torch.eye(4))
    for index in range(3):
        A = disguised(12, (4, 3, 6), REAL)
        A.factors[index][0, 0, 1] += 1e-4
        with pytest.raises(ValueError, match="not orthogonal"):
            gs.orthogonalize(A)


@both_fields
@pytest.mark.parametrize(
    ("n", "depth", "count", "largest"),
    [
        (2, 1, 3, 2),
        (10, 1, 3, 5),
        (12, 2, 7, 3),
        (16, 3, 15, 2),
        (16, None, 15, 2),
        (24, None, 15, 3),
    ],
)
def test_cs_decomposition_is_exact(n, depth, count, largest, dtype):
    reflection = torch.eye(n, dtype=dtype)
    reflection[0, 0] = -1
    for Q in (random_unitary(n, dtype=dtype), reflection, reflection.flip(0)):
        A = gs.cs_decompose(Q, depth)
        assert len(A.factors) == count and max(b.shape[1] for b in A.factors) == largest
        assert_unitary_blocks(A)
        assert_close(reference(A), Q, rtol=0, atol=1e-12)


@both_fields
@pytest.mark.parametrize(
    ("n", "depth", "sizes"),
    [(6, 1, [3, 2, 3]), (12, 2, [3, 2, 3, 2, 6]), (16, None, [2, 2, 2, 2, 4, 2, 8])],
)
def test_cs_decomposition_of_one_outer_factor(n, depth, sizes, dtype):
    Q = random_unitary(n, dtype=dtype)
    for split, expected in (("first", sizes), ("last", sizes[::-1])):
        A = gs.cs_decompose(Q, depth, split=split)
        assert [blocks.shape[1] for blocks in A.factors] == expected
        assert_unitary_blocks(A)
        assert_close(reference(A), Q, rtol=0, atol=1e-12)
        angles = sum(k * b * (b - 1) // 2 for k, b, _ in (blocks.shape for blocks in A.factors))
        assert angles == n * (n - 1) // 2  # none to spare
    with pytest.raises(ValueError, match="split must be one of"):
        gs.cs_decompose(Q, split="left")


def test_cs_decomposition_takes_single_precision_arrays():
    Q = random_unitary(8).float()
    assert_close(gs.cs_decompose(Q.numpy()).dense(), Q)


@pytest.mark.parametrize(
    ("Q", "depth", "message"),
    [
        (torch.eye(5), 1, "even"),
        (torch.eye(12), 3, "only 2"),
        (torch.eye(4), 0, "depth"),
        (torch.ones(4, 4), 1, "not orthogonal"),
        (torch.ones(4, 2), 1, "square"),
    ],
)
def test_cs_decomposition_refuses_bad_arguments(Q, depth, message):
    with pytest.raises(ValueError, match=message):
        gs.cs_decompose(Q, depth)
