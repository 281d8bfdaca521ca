from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from factor_kit import COMPLEX, REAL, block_of, multiply_out, random_matrix, reference, squares
from oracle import permutation_matrix
from torch.testing import assert_close

import groupshuffle as gs

RECTANGULAR = [[(3, 2, 4)], [(2, 3, 5), (3, 4, 2)], [(4, 3, 2), (2, 5, 6), (5, 1, 2), (1, 7, 5)]]
SQUARE = [[(3, 2, 2)], [(4, 3, 3), (3, 4, 4)], [(6, 2, 2), (2, 6, 6), (12, 1, 1), (4, 3, 3)]]
RECTANGULAR += [[[(2, 3), (1, 1), (2, 3), (4, 2)], (3, 2, 3), [(5, 2), (2, 4)]], [[(2, 3)] * 2]]
SQUARE += [[squares(3, 1, 3, 4), squares(2, 5, 2, 2)], [(2, 3, 3), squares(1, 5), squares(6)]]
FIXTURE = Path(__file__).parents[1] / "fixtures" / "gs_matrix_v1.safetensors"
both_fields = pytest.mark.parametrize("dtype", [REAL, COMPLEX])


@both_fields
@pytest.mark.parametrize("shapes", RECTANGULAR)
def test_products_and_transposes_match_the_definition(shapes, dtype):
    A = random_matrix(shapes, dtype)
    dense = reference(A)
    rows, columns = A.shape
    assert_close(A.dense(), dense)
    assert_close(A.T.dense(), dense.T)
    assert_close(A.H.dense(), dense.mH)
    assert_close((A @ A.H).dense(), dense @ dense.mH)
    assert A.num_parameters == sum(block.numel() for factor in A.factors for block in factor)
    for shape in [(columns,), (columns, 3), (2, 4, columns, 3), (columns, 0)]:
        x = torch.randn(shape, dtype=dtype)
        assert_close(A @ x, dense @ x)
    for shape in [(rows,), (3, rows), (2, 4, rows), (0, rows)]:
        x = torch.randn(shape, dtype=dtype)
        assert_close(x @ A, x @ dense)


def test_numpy_operands_and_mixed_precision():
    A = gs.GSMatrix([np.arange(8).reshape(2, 2, 2), torch.ones(1, 3, 4)], [np.array([2, 0, 1, 3])])
    assert A.dtype == REAL
    x = np.arange(4.0)[::-1]
    assert_close(A @ x, reference(A) @ torch.tensor([3.0, 2, 1, 0], dtype=REAL))
    assert_close(np.ones(3) @ A, reference(A).sum(0))


@both_fields
@pytest.mark.parametrize("shapes", SQUARE)
@pytest.mark.parametrize("seed", range(4))
def test_solve_inverse_and_determinant(shapes, dtype, seed):
    torch.manual_seed(seed)
    A = random_matrix(shapes, dtype)
    dense, n = reference(A), A.shape[0]
    assert_close(A.inverse().dense(), torch.linalg.inv(dense))
    assert_close(A.slogdet(), tuple(torch.linalg.slogdet(dense)))
    for shape in [(n,), (n, 2), (3, n, 2)]:
        x = torch.randn(shape, dtype=dtype)
        assert_close(A.solve(dense @ x), x)


@pytest.mark.parametrize("shapes", [SQUARE[1], SQUARE[3]])
def test_a_singular_block_is_named(shapes):
    A = random_matrix(shapes)
    A.factors[1][2].zero_()
    sides = torch.ones(2, A.shape[0])
    for attempt in (A.inverse, lambda: A.solve(sides.T), lambda: torch.vmap(A.solve)(sides)):
        with pytest.raises(ValueError, match=r"block 2 of factors\[1\]"):
            attempt()
    assert [float(part) for part in A.slogdet()] == [0, -torch.inf]


def test_nested_matrices_flatten():
    inner = [random_matrix([(2, 3, 2), (3, 1, 2)]) for _ in range(4)]
    outer, sigma, first = torch.randn(2, 5, 6, dtype=REAL), torch.randperm(12), torch.randperm(16)
    flat = gs.GSMatrix.from_nested([inner, outer], [sigma], perm_in=first)
    assert len(flat.factors) == 3
    blocks = torch.stack([reference(block) for block in inner])
    assert_close(reference(flat), multiply_out([blocks, outer], [sigma], first))
    unlike = [inner[0], inner[1].T, random_matrix(SQUARE[3])]
    expected = torch.block_diag(*map(reference, unlike))
    assert_close(reference(gs.GSMatrix.from_nested([unlike])), expected)
    with pytest.raises(ValueError, match="as many factors"):
        gs.GSMatrix.from_nested([[inner[0], flat]])


def test_from_layer_copies_each_kind_of_layer():
    shared = gs.GSOrthogonal(12, (4, 3), share="b1", parametrization="cayley")
    for layer in (shared, gs.GSDeepOrthogonal(8, 2), gs.GSLinear(6, 8)):
        for parameter in layer.parameters():
            parameter.data.normal_()
        linked, first = gs.GSMatrix.from_layer(layer, detach=False), next(layer.parameters())
        assert_close(*(torch.autograd.grad(B.dense().sin().sum(), first) for B in (linked, layer)))
        A, dense = gs.GSMatrix.from_layer(layer), layer.dense().detach()
        assert not A.dense().requires_grad
        first.data.zero_()
        assert_close(reference(A), dense)


@pytest.mark.parametrize(
    ("shape", "num_blocks", "inner"),
    [((12, 12), (3, 4), 12), ((10, 18), (3, 2), 6), ((20, 8), (2, 5), 30), ((12, 12), (6, 6), 12)],
)
@both_fields
def test_projection_attains_the_eckart_young_bound(shape, num_blocks, inner, dtype):
    (rows, columns), (k1, k2) = shape, num_blocks
    sigma, first, last = (torch.randperm(size) for size in (inner, columns, rows))
    wiring = {"permutation": sigma, "perm_in": first, "perm_out": last}
    W = torch.randn(shape, dtype=dtype)
    A = gs.GSMatrix.from_dense(W, num_blocks, **wiring)
    core = permutation_matrix(last, dtype).T @ W @ permutation_matrix(first, dtype).T
    wires = permutation_matrix(sigma, REAL).reshape(k2, -1, k1, inner // k1).sum((1, 3)).long()
    bound = sum(
        torch.linalg.svdvals(cell)[wires[i, j] :].square().sum()
        for i, band in enumerate(core.chunk(k2))
        for j, cell in enumerate(band.chunk(k1, dim=1))
    )
    assert_close((reference(A) - W).norm() ** 2, bound)
    assert_close(gs.GSMatrix.from_dense(A.dense(), num_blocks, **wiring).dense(), A.dense())


@both_fields
@pytest.mark.parametrize(
    "shapes",
    [
        (squares(4, 1, 6, 2), squares(5, 3, 5)),
        ([(2, 5), (4, 1), (3, 3)], [(7, 4), (1, 2), (4, 3)]),
        (squares(4, 4), squares(7, 1)),
    ],
)
def test_projection_on_unequal_blocks_attains_the_eckart_young_bound(shapes, dtype):
    truth = random_matrix(shapes, dtype)
    (sigma,), first, last = truth.permutations, truth.perm_in, truth.perm_out
    options = {"block_sizes": shapes, "permutation": sigma, "perm_in": first, "perm_out": last}
    W = torch.randn(truth.shape, dtype=dtype)
    A = gs.GSMatrix.from_dense(W, **options)
    assert [[block.shape for block in factor] for factor in A.factors] == list(shapes)
    core = permutation_matrix(last, dtype).T @ W @ permutation_matrix(first, dtype).T
    (outputs, widths), (heights, inputs) = (zip(*side, strict=True) for side in shapes)
    source, target = block_of(outputs), block_of(inputs)[sigma]
    bound = sum(
        torch.linalg.svdvals(cell)[((target == i) & (source == j)).sum() :].square().sum()
        for i, band in enumerate(core.split(heights))
        for j, cell in enumerate(band.split(widths, dim=1))
    )
    assert_close((reference(A) - W).norm() ** 2, bound)
    assert_close(reference(gs.GSMatrix.from_dense(truth.dense(), **options)), reference(truth))


def test_any_number_of_blocks_suits_a_prime_width():
    A = gs.GSMatrix.from_dense(torch.randn(17, 13), 3)
    shapes = [[block.shape for block in factor] for factor in A.factors]
    assert shapes == [squares(5, 4, 4), [(6, 5), (6, 4), (5, 4)]]
    assert A.permutations[0].tolist() == [0, 3, 6, 9, 12, 1, 4, 7, 10, 2, 5, 8, 11]
    assert A.dense().count_nonzero() == 17 * 13


@pytest.mark.parametrize(("n", "num_blocks"), [(64, None), (12, (3, 4)), (13, 4), (7, (2, 3))])
@pytest.mark.parametrize("dtype", [torch.float32, COMPLEX])
def test_the_defaults_fit_the_identity_and_otherwise_keep_the_outputs(n, num_blocks, dtype):
    for diagonal in (torch.ones(n, dtype=dtype), 1e-25 * torch.randn(n, dtype=dtype)):
        fitted = gs.GSMatrix.from_dense(diagonal.diag(), num_blocks).dense()
        assert_close(fitted / diagonal.abs().max(), diagonal.diag() / diagonal.abs().max())
    A = gs.GSMatrix.from_dense(torch.randn(n, n, dtype=dtype), num_blocks, perm_out=range(n))
    for target in (A.dense(), torch.ones(n, n), torch.zeros(n, n)):
        assert gs.GSMatrix.from_dense(target, num_blocks).perm_out.tolist() == list(range(n))


def test_monarch_matrices_are_recovered():
    """Monarch's product as its authors index it, with the permutations that the manual gives."""
    k, b = 4, 8
    first, second = torch.randn(2, k, b, b, dtype=REAL)
    middle = torch.einsum("kqp,nkp->nkq", first, torch.eye(k * b, dtype=REAL).reshape(-1, k, b))
    dense = torch.einsum("lsr,nrl->nsl", second, middle.reshape(-1, b, k)).reshape(k * b, -1).T
    order = {"permutation": gs.perfect_shuffle(k, b), "perm_out": gs.perfect_shuffle(b, k)}
    assert_close(
        gs.GSMatrix([first, second], [order["permutation"]], perm_out=order["perm_out"]).dense(),
        dense,
    )
    assert_close(gs.GSMatrix.from_dense(dense, k, **order).dense(), dense)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, REAL, COMPLEX])
@pytest.mark.parametrize(("shapes", "version"), [(RECTANGULAR[2], "1"), (RECTANGULAR[3], "2")])
def test_files_round_trip(dtype, shapes, version, tmp_path):
    A = random_matrix(shapes, dtype)
    A = A.H @ A  # views of the same memory, conjugated lazily
    A.save(tmp_path / "a.safetensors")
    back = gs.GSMatrix.load(tmp_path / "a.safetensors")
    back.save(tmp_path / "a.safetensors")
    assert_close(back.factors, A.factors, rtol=0, atol=0)
    assert_close(back.to(COMPLEX).dense(), A.to(COMPLEX).dense())
    assert len(list(tmp_path.iterdir())) == 1
    with safetensors.safe_open(tmp_path / "a.safetensors", "pt") as file:
        assert file.metadata()["version"] == version


def test_version_one_files_still_load():
    factors = [torch.arange(12.0).reshape(2, 2, 3), torch.arange(8.0).reshape(2, 2, 2)]
    expected = multiply_out(factors, [[0, 2, 1, 3]], [5, 0, 1, 2, 3, 4], [1, 2, 3, 0])
    assert_close(gs.GSMatrix.load(FIXTURE).dense(), expected)


def test_version_two_files_still_load():
    first = [torch.arange(6.0).reshape(2, 3), torch.tensor([[6.0], [7.0]])]
    factors = [first, torch.arange(8.0).reshape(2, 2, 2)]
    expected = multiply_out(factors, [[0, 2, 1, 3]], [3, 0, 1, 2], [1, 2, 3, 0])
    assert_close(gs.GSMatrix.load(FIXTURE.with_stem("gs_matrix_v2")).dense(), expected)


@pytest.mark.parametrize(
    "shapes", [[[2, 3], [2, 2]], [[-2, -3], [2, 1]], [[2.0, 3.0], [2.0, 1.0]], [6, 2], None]
)
def test_damaged_block_shapes_are_refused(shapes, tmp_path):
    tensors = safetensors.torch.load_file(FIXTURE.with_stem("gs_matrix_v2"))
    del tensors["shapes.0"]
    tensors |= {"shapes.0": torch.tensor(shapes)} if shapes else {}
    metadata = {"format": "groupshuffle.GSMatrix", "version": "2"}
    safetensors.torch.save_file(tensors, tmp_path / "a.safetensors", metadata)
    with pytest.raises(ValueError, match="damaged"):
        gs.GSMatrix.load(tmp_path / "a.safetensors")


def test_foreign_newer_and_damaged_files_are_refused(tmp_path):
    tensors, path = safetensors.torch.load_file(FIXTURE), tmp_path / "a.safetensors"
    ours = {"format": "groupshuffle.GSMatrix", "version": "1"}
    for content, metadata, message in [
        (tensors, None, "not written by"),
        (tensors, ours | {"version": "3"}, "upgrade"),
        ({k: v for k, v in tensors.items() if k != "perm_in"}, ours, "damaged"),
        (tensors | {"perm_out": torch.zeros(4, dtype=torch.int64)}, ours, "perm_out"),
    ]:
        safetensors.torch.save_file(content, path, metadata)
        with pytest.raises(ValueError, match=message):
            gs.GSMatrix.load(path)
    path.write_bytes(FIXTURE.read_bytes()[:-5])
    with pytest.raises(ValueError, match="damaged"):
        gs.GSMatrix.load(path)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: gs.GSMatrix([], []), "at least one"),
        (lambda: gs.GSMatrix([torch.eye(2)], []), r"factors\[0\] must have shape"),
        (lambda: gs.GSMatrix([torch.ones(2, 2, 2), torch.ones(1, 3, 3)], [None]), "takes 3 inputs"),
        (lambda: gs.GSMatrix([torch.ones(1, 2, 2)] * 2, []), "permutations must list 1"),
        (lambda: gs.GSMatrix([torch.ones(1, 2, 2)] * 2, [[0, 0]]), r"permutations\[0\]"),
        (lambda: random_matrix(RECTANGULAR[0]) @ torch.ones(5), "size 12"),
        (lambda: random_matrix(RECTANGULAR[0]).inverse(), "square blocks"),
        (lambda: gs.GSMatrix([[torch.eye(2), torch.ones(3)]]), r"factors\[0\]\[1\] must be"),
        (lambda: gs.GSMatrix([[torch.eye(2), torch.ones(1, 2)]]).slogdet(), "block 1 of"),
        (lambda: gs.GSMatrix.from_dense(torch.ones(12, 10), 11), "more than the 10 columns"),
        (lambda: gs.GSMatrix.from_dense(torch.eye(5), block_sizes=(2, 3)), "two lists"),
        (lambda: gs.GSMatrix.from_dense(torch.eye(5), block_sizes=([2, 3], [4])), "4 x 4"),
        (lambda: gs.GSMatrix.from_dense(torch.eye(5), 2, block_sizes=([5], [5])), "leave those"),
        (lambda: gs.GSMatrix.from_dense(torch.ones(12, 12), (3, 4), inner=8), "try 12"),
        (lambda: gs.GSMatrix.from_dense([[1, 2], [torch.nan, 4]]), "row 1, column 0"),
    ],
)
def test_bad_arguments_are_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
