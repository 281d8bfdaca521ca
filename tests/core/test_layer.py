import pytest
import torch
from oracle import GROUPS, LAYOUTS, assert_close, case

import groupshuffle as gs

parametrizations = pytest.mark.parametrize("parametrization", ["riemannian", "cayley"])


@parametrizations
@pytest.mark.parametrize("group", ["SO", "U", "SU"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_acts_as_its_matrix(layout, group, parametrization):
    oracle = case(layout, group)
    options = {"dtype": oracle.dtype, "parametrization": parametrization, **oracle.options}
    layer = gs.GSOrthogonal(oracle.n, oracle.block_size, group, **options)
    point = [torch.linalg.matrix_exp(part) for part in oracle.tangent(2.5)]
    layer.set_point(point)
    A, x = oracle.dense(point), torch.randn(2, 3, oracle.n, dtype=oracle.dtype)
    assert_close(layer.dense(), A)
    assert_close(layer(x), x @ A.T)
    assert_close(layer.inverse(x), x @ A.conj())
    assert layer.orthogonality_error() < 1e-12


@parametrizations
def test_starts_at_the_identity_and_returns_to_it(parametrization):
    options = {"parametrization": parametrization, "permutation": torch.randperm(12)}
    layer = gs.GSOrthogonal(12, (3, 4), **options)
    assert torch.equal(layer.dense(), torch.eye(12))
    layer = gs.GSOrthogonal(12, (3, 4), device="meta", **options).to_empty(device="cpu")
    layer.reset_parameters()
    assert torch.equal(layer.dense(), torch.eye(12))


def test_the_point_is_the_parameters():
    layer = gs.GSOrthogonal(12, 4)
    assert all(a is b for a, b in zip(layer.point, layer.parameters(), strict=True))


def test_casts_keep_the_blocks_in_full_precision():
    layer = case("overlap").layer(dtype=torch.float32)
    before, x = layer.dense(), torch.randn(3, 8)
    for cast in (layer.half, layer.bfloat16, lambda: layer.to(torch.bfloat16)):
        assert torch.equal(cast().dense(), before)
    assert_close(layer(x.bfloat16()), (x @ before.T).bfloat16(), 0.05)
    with torch.autocast("cpu"):
        assert torch.equal(layer.dense(), before)
    assert layer.double().dense().dtype == torch.float64
    unitary = case("overlap", "U").layer()
    assert unitary.to(torch.float32).dense().is_complex()


@pytest.mark.parametrize("assign", [False, True])
def test_blocks_stored_in_half_precision_come_back_orthogonal(assign):
    source, layer = case("overlap").layer(dtype=torch.float32), gs.GSOrthogonal(8, 4)
    layer.load_state_dict({k: v.bfloat16() for k, v in source.state_dict().items()}, assign=assign)
    assert layer.b1.dtype == torch.float32 and layer.orthogonality_error() < 1e-6
    assert_close(layer.dense(), source.dense(), 1e-2)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda b: 1.1 * b, "b2 is not orthogonal"),
        (lambda b: b * float("nan"), "b2 holds NaN"),
        (lambda b: b.flip(-1)[:, :, [1, 0, 2, 3]], "determinant"),
        (lambda b: b[:1], "b2 has shape"),
    ],
)
def test_bad_blocks_are_refused_and_change_nothing(spoil, message):
    state, layer = case("overlap").layer().state_dict(), gs.GSOrthogonal(8, 4)
    state["b2"] = spoil(state["b2"])
    with pytest.raises(RuntimeError, match=message):
        layer.load_state_dict(state)
    with pytest.raises(ValueError, match=r"point\[1\]"):
        layer.set_point(list(state.values()))
    assert torch.equal(layer.dense(), torch.eye(8))


@pytest.mark.parametrize("group", GROUPS)
def test_cayley_takes_any_point_and_trains_on_from_it(group):
    oracle = case("overlap", group)
    layer = gs.GSOrthogonal(8, 4, group, parametrization="cayley", dtype=oracle.dtype)
    layer.set_point([torch.linalg.matrix_exp(part) for part in oracle.tangent()])
    assert list(layer.state_dict()) == ["generator1", "generator2"]
    half_turns = [-blocks for blocks in layer.manifold.identity(oracle.dtype)]
    half_turns[0][:, :2] *= -1
    for point in (half_turns, *(layer.manifold.random(oracle.dtype) for _ in range(5))):
        layer.set_point(point)
        assert_close(layer.point, point)
    target = oracle.dense(layer.manifold.retract(point, oracle.tangent(0.2)))
    optimizer = torch.optim.SGD(layer.parameters(), 0.05)
    for _ in range(40):
        optimizer.zero_grad()
        (layer.dense() - target).abs().square().sum().backward()
        optimizer.step()
    assert (layer.dense() - target).norm() < 0.01 * (oracle.dense(point) - target).norm()
    layer.reset_parameters()
    assert list(layer.state_dict()) == ["generator1", "generator2"]


def test_a_base_point_in_half_precision_still_gives_a_rotation():
    layer = gs.GSOrthogonal(8, 4, parametrization="cayley", init="random")
    before = layer.dense()
    layer.base1 = layer.base1.bfloat16()
    assert layer.orthogonality_error() < 1e-6
    assert_close(layer.dense(), before, 1e-2)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (torch.ones(8, 4), r"x must have shape \(..., 8\)"),
        (torch.ones(8).double(), "x has dtype torch.float64"),
        (torch.ones(8).long(), "x has dtype torch.int64"),
    ],
)
def test_bad_input_is_named(x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gs.GSOrthogonal(8, 4)(x)


def test_any_optimiser_trains_cayley_blocks_or_passes_frozen_ones():
    cayley, frozen = gs.GSOrthogonal(8, 4, parametrization="cayley"), gs.GSOrthogonal(8, 4)
    model = torch.nn.Sequential(cayley, frozen.requires_grad_(False))
    model(torch.randn(5, 8)).exp().sum().backward()
    torch.optim.AdamW(model.parameters(), 0.1).step()
    assert (cayley.dense() - torch.eye(8)).norm() > 0.1 and cayley.orthogonality_error() < 1e-6


def test_special_unitary_cayley_blocks_are_continuous_and_reach_far_points():
    layer = gs.GSOrthogonal(3, (3, 1), "SU", parametrization="cayley", dtype=torch.complex128)
    path = []
    for t in torch.linspace(0, 3, 200):
        with torch.no_grad():
            layer.generator1.copy_(1j * t * torch.diag(torch.tensor([1.0, 2.0, 0.5])))
        path.append(layer.dense())
    assert torch.stack(path).diff(dim=0).abs().max() < 0.1
    layer = gs.GSOrthogonal(60, 3, "SU", parametrization="cayley", dtype=torch.complex128)
    point = layer.manifold.random(torch.complex128)
    layer.set_point(point)
    assert_close(layer.point, point)
