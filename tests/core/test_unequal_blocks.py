"""Blocks of unequal sizes in products, steps and layers. The geometry's own tests have the rest."""

import copy
import pickle
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from device_kit import Watch
from oracle import RETRACTIONS, UNEQUAL_LAYOUTS, Oracle, assert_close, case

import groupshuffle as gs
from groupshuffle.optim import RiemannianAdam, RiemannianMuon, RiemannianSGD


def blocks_of(oracle, pair):
    """Each unique block without its padding."""
    return [pair[side][i, :b, :b] for side in range(2) for i, b in sorted(set(oracle.placed(side)))]


def assert_padded(oracle, point):
    for side in range(2):
        for i, b in oracle.placed(side):
            block = point[side][i]
            assert torch.equal(block, torch.block_diag(block[:b, :b], torch.eye(len(block) - b)))


@pytest.mark.parametrize(
    ("n", "b", "sizes"),
    [
        (97, 8, (8,) * 6 + (7,) * 7),
        (7, 2, (2, 2, 2, 1)),
        (12, 5, 4),
        (5, 8, 5),
        (23, 5, (5, 5, 5, 4, 4)),
        (23, 6, (6, 6, 6, 5)),
    ],
)
def test_any_width_takes_any_block_size(n, b, sizes):
    M = gs.GSManifold(n, b)
    assert M.block_size == (sizes, sizes)
    assert torch.equal(M.dense(M.identity()), torch.eye(n))
    assert bool((M.dense(M.random(torch.float64)) != 0).all()) == (min(M.layout.sizes[1]) * b >= n)
    assert pickle.loads(pickle.dumps(M)).layout is M.layout


def test_equal_blocks_keep_their_digest_however_they_are_given():
    layout = gs.GSManifold(12, ([3] * 4, 4), share="b1").layout
    assert layout is gs.GSManifold(12, (3, 4), share="b1").layout
    assert layout.digest == 1727638820


@pytest.mark.parametrize("group", ["O", "U"])
@pytest.mark.parametrize("layout", UNEQUAL_LAYOUTS)
def test_the_product_and_its_gradients(layout, group):
    oracle = case(layout, group)
    layer = oracle.layer()
    x, scale, bias = (torch.randn(*s, oracle.n, dtype=oracle.dtype) for s in ((130,), (), ()))
    leaves = [*(part.requires_grad_() for part in (x, scale, bias)), *layer.point]
    A, upstream = oracle.dense(layer.point), torch.randn_like(x)
    actual, expected = layer(x, scale, bias), x @ A.T * scale + bias
    assert_close(actual, expected)
    assert_close(*(torch.autograd.grad(y, leaves, upstream) for y in (actual, expected)))
    assert_close(layer.inverse(x), x @ A.conj())
    assert_close(gs.GSMatrix.from_layer(layer).dense(), A)


@pytest.mark.parametrize("group", ["SO", "SU"])
@pytest.mark.parametrize("retraction", RETRACTIONS)
def test_each_block_retracts_as_it_would_alone(retraction, group):
    oracle = case("unequal-scrambled", group)
    M = oracle.manifold(retraction=retraction)
    x, v = M.random(oracle.dtype), oracle.tangent(2.0)
    noisy = [part + torch.randn_like(part) for part in v]  # The padding must count for nothing.
    for into, block in zip(blocks_of(oracle, noisy), blocks_of(oracle, v), strict=True):
        into.copy_(block)
    y = M.retract(x, noisy)
    assert_padded(oracle, y)
    assert_close(M.exp(x, noisy), M.exp(x, v))
    assert_close(M.inner(x, noisy, noisy), M.inner(x, v, v))
    for index, (B, step, new) in enumerate(
        zip(*(blocks_of(oracle, z) for z in (x, v, y)), strict=True)
    ):
        alone = gs.GSManifold(len(B), len(B), group, retraction=retraction)
        assert_close(alone.retract([B[None]] * 2, [step[None]] * 2)[index >= 3][0], new)


@pytest.mark.parametrize("group", ["SO", "SU"])
@pytest.mark.parametrize("layout", ["prime", "unequal-shared"])
def test_momentum_steps_follow_the_dense_oracle(layout, group):
    oracle = case(layout, group)
    layer, Z, velocity = oracle.layer(), oracle.ambient(), 0
    optimizer = RiemannianSGD(layer, 0.1, momentum=0.9)
    x = [part.detach().clone() for part in layer.point]
    for _ in range(3):
        optimizer.zero_grad()
        (layer(torch.eye(oracle.n, dtype=oracle.dtype)).T * Z.conj()).real.sum().backward()
        optimizer.step()
        v = oracle.project(x, 0.9 * velocity + Z)
        velocity, x = oracle.embed(x, v), layer.manifold.retract(x, [-0.1 * part for part in v])
        assert_close(layer.point, x)


@pytest.mark.parametrize("group", ["SO", "SU"])
@pytest.mark.parametrize("max_angle", [None, 0.02])
@pytest.mark.parametrize("make", [RiemannianAdam, RiemannianMuon])
def test_each_block_of_a_lone_factor_steps_as_it_would_alone(make, max_angle, group):
    oracle = Oracle(7, ([2, 5], 1), group)
    layer = oracle.layer()
    alone = [gs.GSOrthogonal(b, (b, 1), group, dtype=oracle.dtype) for b in (2, 5)]
    for block, other in zip(blocks_of(oracle, layer.point), alone, strict=False):
        other.set_point((block[None], other.b2))
    optimizer = make([m.b1 for m in (layer, *alone)], 0.1, max_angle=max_angle, identity_decay=0.1)
    for _ in range(2):
        layer.b1.grad = torch.randn_like(layer.b1)
        alone[0].b1.grad, alone[1].b1.grad = layer.b1.grad[:1, :2, :2].clone(), layer.b1.grad[1:]
        optimizer.step()
    assert_close(blocks_of(oracle, layer.point)[:2], [other.b1[0] for other in alone])
    assert_padded(oracle, layer.point)


@pytest.mark.parametrize(
    ("parametrization", "make"),
    [
        ("riemannian", partial(RiemannianAdam, lr=0.02)),
        ("cayley", lambda layer: torch.optim.Adam(layer.parameters(), 0.02)),
    ],
)
def test_a_prime_width_trains(parametrization, make):
    layer = gs.GSOrthogonal(97, 8, parametrization=parametrization)
    M, x = layer.manifold, torch.eye(97)
    start = M.identity()
    target = M.dense(M.retract(start, [0.2 * v for v in M.project(start, torch.randn(97, 97))]))
    optimizer = make(layer)
    for _ in range(100):
        optimizer.zero_grad()
        (layer(x).T - target).square().sum().backward()
        optimizer.step()
    A = layer.dense()
    assert (A - target).norm() < 0.02 * (x - target).norm()
    assert_close(A @ A.T, x, 1e-5)


@pytest.mark.parametrize("group", ["O", "SU"])
@pytest.mark.parametrize("parametrization", ["riemannian", "cayley"])
def test_a_layer_takes_and_stores_its_points(parametrization, group):
    oracle = case("prime", group)
    layer = oracle.layer(parametrization=parametrization, init="random")
    M = layer.manifold
    for x in (M.random(oracle.dtype), M.retract(M.identity(oracle.dtype), oracle.tangent(0.5))):
        layer = gs.GSOrthogonal(7, 3, group, parametrization=parametrization, dtype=oracle.dtype)
        layer.set_point(x)
        twin = oracle.layer(parametrization=parametrization)
        twin.load_state_dict(layer.state_dict())
        assert_close(copy.deepcopy(twin).point, x)
    other = gs.GSOrthogonal(7, ([2, 2, 3], 3), group, parametrization=parametrization)
    with pytest.raises(RuntimeError, match="other block sizes"):
        other.load_state_dict(dict(layer.state_dict()))
    for take in (layer.set_point, M.check_point):
        with pytest.raises(ValueError, match="identity around it"):
            take(gs.GSManifold(9, 3, group).random(oracle.dtype))


def test_a_step_stays_on_the_device_and_the_product_compiles():
    layer = gs.GSOrthogonal(11, (4, 3), device="meta")
    optimizer = RiemannianAdam(layer, 0.1, max_angle=1.0, capturable=True)
    for watch in (nullcontext(), Watch()):
        with watch:
            layer(torch.empty(5, 11, device="meta")).sum().backward()
            optimizer.step()
    assert watch.calls and watch.faults == []
    layer, x = gs.GSOrthogonal(13, (4, 3), init="random"), torch.randn(5, 13)
    assert_close(torch.compile(layer, backend="eager", fullgraph=True)(x), layer(x), 1e-6)
