"""Invertible blocks against dense float64 linear algebra."""

import copy
import io
import itertools
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from device_kit import Watch, step
from oracle import LAYOUTS, UNEQUAL_LAYOUTS, assert_close, case
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import groupshuffle as gs
from groupshuffle.optim import RiemannianAdam, RiemannianMuon, RiemannianSGD, clip_grad_norm_

EVERY = LAYOUTS | UNEQUAL_LAYOUTS
UNSHARED = [name for name, (*_, options) in EVERY.items() if "share" not in options]
OPTIMIZERS = {
    "sgd": partial(RiemannianSGD, momentum=0.9),
    "adam": RiemannianAdam,
    "muon": RiemannianMuon,
}
optimizers = pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
metrics = pytest.mark.parametrize("metric", ["relative", "frobenius"])
fields = pytest.mark.parametrize("group", ["O", "U"], ids=["real", "complex"])


def entries(oracle):
    for side in range(2):
        for block, size in sorted(set(oracle.placed(side))):
            for i, j in itertools.product(range(size), repeat=2):
                yield side, (block, i, j)


def build(oracle, **more):
    """A layer far from the orthogonal ones, with determinants of any sign."""
    options = {"dtype": oracle.dtype, "init": "random", **oracle.options, **more}
    layer = gs.GSInvertible(oracle.n, oracle.block_size, **options)
    with torch.no_grad():
        for side, blocks in enumerate(layer.point):
            for block, size in set(oracle.placed(side)):
                own = blocks[block, :size, :size]
                turn = torch.linalg.qr(torch.randn_like(own)).Q
                own.copy_(own * (0.5 + 2 * torch.rand(size)) @ turn)
    return layer


def jacobian(oracle, point):
    columns = []
    for side, index in entries(oracle):
        pair = [blocks.detach() for blocks in point]
        pair[side] = oracle.zero()[side]
        pair[side][index] = 1
        columns.append(oracle.dense(pair).flatten())
    return torch.stack(columns, 1)


def projected(oracle, point, Z):
    J = jacobian(oracle, point)
    return (J @ (torch.linalg.pinv(J, atol=1e-9) @ Z.flatten())).view(Z.shape)


def copied(layer):
    return [blocks.detach().clone() for blocks in layer.point]


def velocity(oracle, before, layer):
    """The first-order change of A."""
    first, second = (new - old for new, old in zip(copied(layer), before, strict=True))
    return oracle.dense((first, before[1])) + oracle.dense((before[0], second))


def backward(layer, Z):
    """Make Z the Euclidean gradient for A."""
    layer.zero_grad()
    (layer(torch.eye(len(Z), dtype=Z.dtype)).T * Z.conj()).real.sum().backward()


@fields
@pytest.mark.parametrize("layout", EVERY)
def test_inverse_determinant_and_dimension_of_invertible_blocks(layout, group):
    oracle = case(layout, group)
    layer, y = build(oracle), oracle.ambient()
    A = oracle.dense(layer.point)
    assert_close(layer.inverse(y), torch.linalg.solve(A, y.T).T)
    ours, dense = layer.slogdet(), torch.linalg.slogdet(A)
    assert_close(ours, dense)
    assert_close(*(torch.autograd.grad(log, layer.point) for _, log in (ours, dense)))
    rank = torch.linalg.matrix_rank(jacobian(oracle, layer.point), atol=1e-9)
    assert layer.dim == rank * (2 if group == "U" else 1)


@pytest.mark.parametrize("sizes", [(2, 3), (3, 4), (4, 4), (4, 6), (6, 6)])
def test_no_permutation_gives_a_larger_dimension_than_the_shuffle(sizes):
    n, (b1, b2) = 12, sizes
    best, entries = gs.GSInvertible(n, sizes).dim, n * (b1 + b2)
    assert (best == entries - n) == (n // b1 >= b2) and best <= entries - n
    for sigma in (torch.randperm(n) for _ in range(8)):
        cells = (torch.arange(n) // b1 * n + sigma // b2).bincount()
        dim = gs.GSInvertible(n, sizes, permutation=sigma).dim
        assert dim == entries - cells.square().sum() <= best


@fields
@pytest.mark.parametrize("layout", UNSHARED)
def test_frobenius_steps_follow_the_dense_projection(layout, group):
    oracle = case(layout, group)
    layer, lr = build(oracle, metric="frobenius"), 0.05
    optimizer, momentum = RiemannianSGD(layer, lr, momentum=0.8), 0
    for _ in range(3):
        before, Z = copied(layer), oracle.ambient()
        backward(layer, Z)
        assert_close(clip_grad_norm_(layer, 1e9), projected(oracle, before, Z).norm())
        optimizer.step()
        momentum = projected(oracle, before, 0.8 * momentum + Z)
        assert_close(velocity(oracle, before, layer), -lr * momentum)


@pytest.mark.parametrize("layout", ["square", "uneven-overlap", "unequal-scrambled"])
def test_a_frobenius_step_depends_on_the_matrix_and_not_on_its_factors(layout):
    oracle = case(layout, "O")
    layer, twin, Z = *(build(oracle, metric="frobenius") for _ in range(2)), oracle.ambient()
    supports = oracle.factors([torch.ones(shape) for shape in oracle.shapes])
    both = supports[0] * (oracle.P.T @ supports[1] @ oracle.P)
    gauge, (B1, B2) = both * oracle.ambient() + 3 * both.diag().diag(), oracle.factors(layer.point)
    with torch.no_grad():
        for side, B in enumerate((gauge @ B1, B2 @ oracle.P @ gauge.inverse() @ oracle.P.T)):
            ends = itertools.accumulate(oracle.sizes[side])
            for block, size, end in zip(twin.point[side], oracle.sizes[side], ends, strict=True):
                block[:size, :size] = B[end - size : end, end - size : end]
    for own in (layer, twin):
        optimizer = RiemannianSGD(own, 0.1, momentum=0.9)
        for _ in range(2):
            backward(own, Z)
            optimizer.step()
    assert_close(twin.dense(), layer.dense())


@fields
@pytest.mark.parametrize("layout", ["overlap", "maps-scrambled", "prime", "unequal-shared"])
def test_relative_steps_follow_the_dense_equations(layout, group):
    oracle = case(layout, group)
    layer, lr = build(oracle), 0.01
    optimizer, momenta = RiemannianSGD(layer, lr, momentum=0.8, identity_decay=2.0), oracle.zero()
    for _ in range(2):
        before, Z = copied(layer), oracle.ambient()
        generators = [zero.requires_grad_() for zero in oracle.zero()]
        moved = [B + turn @ B for B, turn in zip(before, generators, strict=True)]
        slopes = torch.autograd.grad((oracle.dense(moved) * Z.conj()).real.sum(), generators)
        counts = [torch.tensor(tie).bincount()[:, None, None] for tie in oracle.ties]
        gradient = [slope / count for slope, count in zip(slopes, counts, strict=True)]
        backward(layer, Z)
        assert_close(clip_grad_norm_(layer, 1e9), torch.cat(oracle.factors(gradient)).norm())
        optimizer.step()
        momenta = [0.8 * m + g for m, g in zip(momenta, gradient, strict=True)]
        for new, B, m in zip(layer.point, before, momenta, strict=True):
            assert_close(new, B - lr * (m @ B + 2.0 * (B - torch.eye(B.shape[-1]))))


@fields
def test_adam_and_muon_act_on_the_relative_gradient(group):
    oracle = case("overlap", group)
    for make in (RiemannianAdam, RiemannianMuon):
        layer = build(oracle)
        before = copied(layer)
        backward(layer, oracle.ambient())
        make(layer, 0.01).step()
        for new, old in zip(layer.point, before, strict=True):
            gradient, step = new.grad @ old.mH, (old - new) @ old.inverse() / 0.01
            if make is RiemannianAdam:
                assert_close(step, (16 / 4) ** 0.5 * gradient.sgn(), 1e-5)
            else:
                left, values, right = torch.linalg.svd(gradient)
                values = values / values.norm(dim=1, keepdim=True)
                for _ in range(5):
                    values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
                assert_close(step, left * values[:, None] @ right, 1e-5)


@optimizers
def test_relative_steps_do_not_see_the_conditioning_of_the_input(make):
    layer, twin = (gs.GSInvertible(12, 4, dtype=torch.float64) for _ in range(2))
    mixing = torch.randn_like(layer.b1) * torch.logspace(-2, 2, 4)
    twin.set_point((mixing.inverse(), twin.b2))
    x = torch.randn(30, 12, dtype=torch.float64)
    mixed = x @ torch.block_diag(*mixing).T
    for own, rows in ((layer, x), (twin, mixed)):
        optimizer = make(own, 0.02)
        for _ in range(5):
            optimizer.zero_grad()
            (own(rows).cosh().log().sum(1).mean() - own.slogdet()[1]).backward()
            optimizer.step()
    assert_close(twin(mixed), layer(x), 1e-7)
    assert (layer(x) - x).norm() > 1


def condition(layer):
    return max(float(torch.linalg.cond(blocks.double(), "fro").max()) for blocks in copied(layer))


@metrics
@optimizers
def test_blocks_stay_invertible_when_the_loss_wants_them_singular(make, metric):
    layer, x = gs.GSInvertible(8, 4, metric=metric, max_condition=20, init="random"), torch.eye(8)
    optimizer, seen = make(layer, 0.2), []
    with pytest.warns(RuntimeWarning, match="max_condition=20"):
        for _ in range(30):
            optimizer.zero_grad()
            layer(x[0]).square().sum().backward()
            optimizer.step()
            seen.append(condition(layer))
    assert 10 < max(seen) <= 20.001


@metrics
@pytest.mark.filterwarnings("ignore:a .*skipped")
def test_wild_steps_leave_a_usable_layer(metric):
    layer = gs.GSInvertible(8, 4, metric=metric)
    layer.b1.grad, layer.b2.grad = 2 * copied(layer)[0], 2 * copied(layer)[1]
    RiemannianSGD(layer, 1 if metric == "frobenius" else 0.5).step()
    assert condition(layer) < 5e4  # The relative step leads exactly to zero.
    for lr in (1.0, 1e3, 1e9, 1e14, 1e14, 1e14):
        layer.b1.grad, layer.b2.grad = torch.randn(2, 2, 4, 4)
        RiemannianSGD(layer, lr).step()
        assert condition(layer) < 5e4 and layer.slogdet()[1].isfinite()


@metrics
def test_a_block_beyond_the_limit_may_only_come_back(metric):
    layer = gs.GSInvertible(2, 2, metric=metric, max_condition=10)
    layer.set_point((torch.tensor([[[1.0, 0], [0, 0.01]]]), layer.b2))
    layer.b1.grad = torch.tensor([[[0, 0], [0, 1.0]]])
    with pytest.warns(RuntimeWarning, match="skipped a step"):
        RiemannianSGD(layer, 0.005).step()
    assert layer.b1[0, 1, 1] == 0.01
    layer.b1.grad.neg_()
    RiemannianSGD(layer, 0.005).step()
    assert layer.b1[0, 1, 1] > 0.01 and layer.b2.equal(torch.eye(2)[None])


def mixed_model(**more):
    return nn.Sequential(
        gs.GSInvertible(12, 4, share="b1", **more),
        gs.GSOrthogonal(12, 4, **more),
        *(gs.GSInvertible(12, size, metric="frobenius", **more) for size in (4, 4, 5)),
        nn.Linear(12, 2, **more),
    )


@optimizers
def test_a_mixed_model_steps_as_its_parts_and_resumes_bit_for_bit(make):
    model = mixed_model()
    parts, settings = copy.deepcopy(model), {"lr": 0.02, "max_angle": 0.03, "identity_decay": 1}
    optimizer, own = make(model, **settings), [make(part, **settings) for part in parts]
    for seed in range(2):
        step(model, optimizer, seed)
        for mine, theirs in zip(parts.parameters(), model.parameters(), strict=True):
            mine.grad = theirs.grad
        for one in own:
            one.step()
    assert_close(parts.parameters(), model.parameters(), 1e-6)
    assert model[1].orthogonality_error() < 1e-6
    torch.save([model.state_dict(), optimizer.state_dict()], file := io.BytesIO())
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    twin = mixed_model()
    resumed = make(twin.parameters(), 1.0)
    twin.load_state_dict(weights)
    resumed.load_state_dict(state)
    step(model, optimizer, 2)
    step(twin, resumed, 2)
    assert_close(twin.parameters(), model.parameters(), 0)


@optimizers
def test_a_non_finite_gradient_skips_its_own_layer(make):
    model = mixed_model()[2:4]
    model(torch.randn(3, 12)).sum().backward()
    model[0].b2.grad[0, 0, 0] = torch.inf
    with pytest.warns(RuntimeWarning, match="non-finite"):
        make(model, 0.01).step()
    assert [layer.dense().equal(torch.eye(12)) for layer in model] == [True, False]


def test_invertible_steps_read_nothing_on_the_host():
    model, x = mixed_model(device="meta")[:-1], torch.empty(5, 12, device="meta")
    optimizer = RiemannianSGD(model, 0.1, momentum=0.9, identity_decay=1)
    for watch in (nullcontext(), Watch()):
        with watch:
            (model[0].inverse(model(x)).sum() - model[0].slogdet()[1]).backward()
            optimizer.step()
    assert watch.calls and watch.faults == []


@metrics
@pytest.mark.parametrize("block_size", [8, 32, 7])
def test_nothing_of_size_n_by_n_is_formed(metric, block_size):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            sizes = [t.numel() for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
            self.size = max([self.size, *sizes])
            return result

    with Largest() as largest:
        layer = gs.GSInvertible(512, block_size, metric=metric)
        (layer.inverse(layer(torch.ones(2, 512)).sin()).sum() - layer.slogdet()[1]).backward()
        clip_grad_norm_(layer, 1.0)
        RiemannianSGD(layer, 0.01, momentum=0.9).step()
    assert 0 < largest.size <= 4 * 512 * block_size


@pytest.mark.parametrize("block_size", [4, 8])
def test_frobenius_descent_recovers_an_ill_conditioned_target_in_single_precision(block_size):
    teacher = gs.GSInvertible(16, block_size, init="random")
    spread = torch.logspace(-1, 1, block_size)
    teacher.set_point([B * spread @ torch.linalg.qr(torch.randn_like(B)).Q for B in teacher.point])
    layer = gs.GSInvertible(16, block_size, metric="frobenius")
    target, optimizer = teacher.dense().detach(), RiemannianSGD(layer, 0.5)
    for _ in range(60):
        optimizer.zero_grad()
        ((layer.dense() - target).square().sum() / 2).backward()
        optimizer.step()
    assert (layer.dense() - target).norm() < 1e-5 * target.norm()


def test_other_optimisers_and_the_states_of_orthogonal_layers_are_welcome():
    layer, rotation = gs.GSInvertible(7, 3), gs.GSOrthogonal(7, 3, init="random")
    layer.load_state_dict(rotation.state_dict())
    assert_close(layer.dense(), rotation.dense(), 0)
    layer.slogdet()[1].backward()
    torch.optim.AdamW(layer.parameters(), 0.1, weight_decay=1).step()  # It shrinks the padding too.
    assert_close(layer.slogdet(), torch.linalg.slogdet(layer.dense()), 1e-5)
    assert_close(layer.inverse(layer.dense().T), torch.eye(7), 1e-5)
    layer.set_point(layer.point)
    RiemannianAdam(layer, 0.01).step()


def test_the_determinant_compiles_whole():
    layer = build(case("unequal-maps", "O"))
    assert_close(torch.compile(layer.slogdet, backend="eager", fullgraph=True)(), layer.slogdet())


def test_bad_input_is_named():
    for options, message in (
        ({"metric": "flat"}, "metric must be"),
        ({"metric": "frobenius", "share": "b1"}, "no shared blocks"),
        ({"dtype": torch.bfloat16}, "dtype must be"),
        *(({"max_condition": bad}, "max_condition must") for bad in (4, torch.nan, "high")),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            gs.GSInvertible(8, 4, **options)
    layer = gs.GSInvertible(8, 4)
    for bad, message in ((1.0, "singular"), (torch.nan, "NaN")):
        with pytest.raises(ValueError, match=rf"point\[1\].*{message}"):
            layer.set_point((2 * layer.b1, torch.full((2, 4, 4), bad)))
    assert layer.dense().equal(torch.eye(8))
    nn.init.zeros_(layer.b2)
    layer(torch.ones(8)).sum().backward()
    with pytest.raises(ValueError, match=r"singular.*reset_parameters"):
        RiemannianAdam(layer, 0.1).step()
    with pytest.raises(torch.linalg.LinAlgError, match="singular"):
        layer.inverse(torch.ones(8))
    assert layer.slogdet()[1] == -torch.inf
