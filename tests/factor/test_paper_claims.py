"""The structural claims of the paper, each computed from the library's own matrices."""

import itertools

import pytest
import torch
from factor_kit import REAL, random_unitary
from oracle import LAYOUTS, RETRACTIONS, case, permutation_matrix
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import groupshuffle as gs

SIZES = [(2, 2), (2, 3), (3, 2), (3, 3), (2, 4), (4, 3)]


def cells(matrix, k2, k1):
    return matrix.reshape(k2, -1, k1, matrix.shape[1] // k1).transpose(1, 2)


def jacobian_rank(factors, permutations):
    """The rank of the map from the blocks' Lie algebras to matrices, which is linear in each."""
    columns = []
    for index, blocks in enumerate(factors):
        for block in range(len(blocks)):
            for i, j in itertools.combinations(range(blocks.shape[1]), 2):
                generator = torch.zeros_like(blocks)
                generator[block, i, j], generator[block, j, i] = 1, -1
                moved = [*factors[:index], blocks @ generator, *factors[index + 1 :]]
                columns.append(gs.GSMatrix(moved, permutations).dense().flatten())
    return int(torch.linalg.matrix_rank(torch.stack(columns), atol=1e-9)) if columns else 0


def three_factors(p, q):
    shuffle = gs.perfect_shuffle(p, q)
    factors = [random_unitary(q, p), random_unitary(p, q), random_unitary(q, p)]
    return factors, [shuffle, shuffle.argsort()]


@pytest.mark.parametrize(("p", "q"), SIZES)
def test_the_shuffle_swaps_a_kronecker_product(p, q):
    P = permutation_matrix(gs.perfect_shuffle(p, q), REAL)
    U, W = torch.randn(q, q, dtype=REAL), torch.randn(p, p, dtype=REAL)
    assert_close(P @ torch.kron(U, W) @ P.T, torch.kron(W, U))
    assert_close(P.T, permutation_matrix(gs.perfect_shuffle(q, p), REAL))


@pytest.mark.parametrize(("p", "q"), SIZES)
def test_shuffled_blocks_form_a_grid_of_diagonals(p, q):
    blocks, shuffle = torch.randn(p, q, q, dtype=REAL), gs.perfect_shuffle(p, q)
    M = gs.GSMatrix([blocks], perm_in=shuffle, perm_out=shuffle.argsort()).dense()
    assert_close(cells(M, q, q), torch.diag_embed(blocks.permute(1, 2, 0)))


def test_full_sharing_is_a_kronecker_product():
    manifold = gs.GSManifold(12, (3, 4), share="both")
    first, second = point = manifold.random(REAL)
    assert_close(manifold.dense(point), torch.kron(second[0], first[0]))


@pytest.mark.parametrize(("n", "b1", "b2"), [(12, 3, 4), (12, 4, 6), (24, 8, 6), (20, 10, 5)])
def test_the_supports_overlap_at_congruent_indices_of_a_block(n, b1, b2):
    manifold = gs.GSManifold(n, (b1, b2))
    P = permutation_matrix(gs.perfect_shuffle(b1, n // b1), REAL)
    ones = torch.ones(n, n, dtype=REAL).triu(1)
    # The projection gives each factor half of an entry that both can hold.
    _, second = manifold.project(manifold.identity(REAL), P.T @ (ones - ones.T) @ P)
    i, j = torch.arange(n)[:, None], torch.arange(n)
    overlap = (i != j) & (i // b2 == j // b2) & ((i - j) % (n // b1) == 0)
    assert torch.equal((torch.block_diag(*second).abs() - 0.5).abs() < 1e-12, overlap)
    assert overlap.any() == (n // b1 < b2)


@pytest.mark.parametrize("retraction", RETRACTIONS)
def test_a_retraction_depends_on_the_matrices_and_not_on_their_factors(retraction):
    oracle = case("overlap")
    manifold = oracle.manifold(retraction=retraction)
    x, Z = manifold.random(REAL), oracle.ambient()
    ends = [manifold.retract(y, manifold.project(y, Z)) for y in (x, oracle.other_factors(x))]
    assert (ends[0][0] - ends[1][0]).norm() > 0.1
    assert_close(*map(oracle.dense, ends))


@pytest.mark.parametrize(("layout", "isometry"), [("disjoint", True), ("overlap", False)])
def test_the_factors_map_isometrically_only_without_overlap(layout, isometry):
    oracle = case(layout)
    manifold, v = oracle.manifold(), oracle.tangent()
    ambient = manifold.embed(manifold.random(REAL), v).square().sum()
    assert torch.isclose(ambient, sum(part.square().sum() for part in v)) == isometry


class EntriesWritten(TorchDispatchMode):
    total = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.total += sum(leaf.numel() for leaf in tree_leaves(result) if torch.is_tensor(leaf))
        return result


@pytest.mark.parametrize("options", [{}, {"share": "b1", "group": "U"}])
def test_the_work_and_memory_of_a_step_are_linear_in_n(options):
    def entries(n):
        layer = gs.GSOrthogonal(n, 4, **options)
        optimizer = gs.optim.RiemannianSGD(layer, 1e-3, momentum=0.9)
        for counter in (EntriesWritten(), EntriesWritten()):  # The first builds the tables.
            with counter:
                layer(torch.ones(2, n, dtype=layer.b1.dtype)).abs()[:, ::2].sum().backward()
                optimizer.step()
        return counter.total

    assert 4 < entries(512) / entries(64) < 8.5


def test_each_cell_is_a_sum_of_outer_products_and_has_that_rank():
    first, second = torch.randn(3, 8, 8, dtype=REAL), torch.randn(4, 6, 6, dtype=REAL)
    sigma = torch.randperm(24)
    rows, columns = first.flatten(0, 1), second.mT.flatten(0, 1)
    expected, counts = torch.zeros(4, 3, 6, 8, dtype=REAL), torch.zeros(4, 3, dtype=torch.int64)
    for i, j in enumerate(sigma):
        expected[j // 6, i // 8] += torch.outer(columns[j], rows[i])
        counts[j // 6, i // 8] += 1
    grid = cells(gs.GSMatrix([first, second], [sigma]).dense(), 4, 3)
    assert_close(grid, expected)
    assert_close(torch.linalg.matrix_rank(grid), counts)


@pytest.mark.parametrize(("shape1", "shape2"), [((2, 2, 3), (2, 3, 2)), ((2, 3, 3), (3, 2, 2))])
def test_unconstrained_blocks_are_singular_where_a_cell_collapses(shape1, shape2):
    """At a zero cell the velocities of curves span more than the dimension of the set."""
    shuffle = gs.perfect_shuffle(shape1[1], shape1[0])

    def dense(first, second):
        return gs.GSMatrix([first, second], [shuffle]).dense()

    def velocities(*point):
        parts = torch.autograd.functional.jacobian(dense, point)
        return torch.cat([part.flatten(0, 1).flatten(1) for part in parts], dim=1)

    first, second = torch.randn(shape1, dtype=REAL), torch.randn(shape2, dtype=REAL)
    dimension = torch.linalg.matrix_rank(velocities(first, second))
    assert (torch.linalg.matrix_rank(cells(dense(first, second), shape2[0], shape1[0])) == 1).all()
    first[0, 0] = 0
    collapsed, spans = dense(first, second), []
    assert (cells(collapsed, shape2[0], shape1[0])[0, 0] == 0).all()
    for _ in range(3):
        second[0, :, 0].normal_()
        assert_close(dense(first, second), collapsed)
        spans.append(velocities(first, second))
    assert torch.linalg.matrix_rank(spans[0]) < dimension
    assert torch.linalg.matrix_rank(torch.cat(spans, dim=1)) > dimension


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if "share" not in LAYOUTS[name][2]])
def test_the_dimension_is_the_rank_of_the_jacobian(layout):
    layer = case(layout).layer()
    A = gs.GSMatrix.from_layer(layer)
    assert jacobian_rank(A.factors, A.permutations) == layer.manifold.dim


@pytest.mark.parametrize(("p", "q"), SIZES)
def test_three_factors_fall_short_of_the_orthogonal_group(p, q):
    n = p * q
    assert n * (n - 1) // 2 - jacobian_rank(*three_factors(p, q)) == n * (p - 1) * (q - 2) // 2


def test_four_factors_can_be_orthogonal_without_orthogonal_blocks():
    def root(blocks, power):
        values, vectors = torch.linalg.eigh(blocks)
        assert (values > 0).all()
        return vectors * values[:, None] ** power @ vectors.mT

    def invariants(matrix):
        """Singular values of three cells, which outer orthogonal blocks cannot change."""
        return torch.linalg.svdvals(cells(matrix, 3, 3)[[0, 1, 2], [2, 1, 0]])

    shuffles = [gs.perfect_shuffle(2, 3)] * 3
    B2 = torch.tensor([[[1, 1], [1, s]] for s in (-3, -1 / 3, 1 / 3)], dtype=REAL)
    H = [[[7 / 4, -3], [-3, 21 / 4]], [[1 / 4, 1 / 3], [1 / 3, 1 / 2]], [[3 / 4, -1], [-1, 3 / 2]]]
    factors = [root(torch.tensor(H, dtype=REAL), 0.5), B2, B2.flip(0), torch.eye(2).repeat(3, 1, 1)]
    partial = gs.GSMatrix(factors, shuffles).dense()
    factors[3] = root(cells(partial @ partial.T, 3, 3)[[0, 1, 2], [0, 1, 2]], -0.5)
    Q = gs.GSMatrix(factors, shuffles)
    assert_close(Q.dense() @ Q.dense().T, torch.eye(6, dtype=REAL))

    # With orthogonal blocks, one singular value of each cell satisfies s13 s22 <= s31.
    def slack(matrix):
        corner, centre, opposite = invariants(matrix)
        return opposite.max() - corner.min() * centre.min()

    for _ in range(300):
        assert slack(gs.GSMatrix(random_unitary(4, 3, 2), shuffles).dense()) >= -1e-12
    expected = torch.tensor([3 / 8, 3 / 8, 1 / 16], dtype=REAL).sqrt()
    assert_close(invariants(Q.dense()), expected[:, None].expand(3, 2))
    assert slack(Q.dense()) < -0.1
    with pytest.raises(ValueError, match="impossible"):
        gs.orthogonalize(Q)


def test_a_factor_behind_a_swap_of_two_blocks_adds_nothing():
    factors, permutations = three_factors(2, 3)
    swap, extra = torch.tensor([2, 3, 0, 1, 4, 5]), random_unitary(3, 2)
    longer = gs.GSMatrix([*factors, extra], [*permutations, swap])
    absorbed = [*factors[:2], extra[[1, 0, 2]] @ factors[2]]
    assert_close(longer.dense(), gs.GSMatrix(absorbed, permutations, perm_out=swap).dense())
    rank = jacobian_rank(factors, permutations)
    assert jacobian_rank(longer.factors, longer.permutations) == rank
