import pytest
import torch
from factor_kit import COMPLEX, REAL, multiply_out, random_unitary, reference
from oracle import GROUPS, shuffled
from torch import nn
from torch.testing import assert_close

import groupshuffle as gs


@pytest.mark.parametrize(
    ("features", "options"),
    [((12, 20), {}), ((7, 5), {}), ((12, 8), {"num_blocks": (3, 2), "inner": 18})],
)
def test_linear_matches_its_dense_weight_with_gradients(features, options):
    layer = gs.GSLinear(*features, dtype=REAL, **options)
    k1, height, _ = layer.b1.shape
    weight = multiply_out([layer.b1, layer.b2], [gs.perfect_shuffle(height, k1)])
    assert_close(layer.weight, weight)
    for shape in [(), (0,), (2, 3)]:
        x = torch.randn(*shape, features[0], dtype=REAL, requires_grad=True)
        ours, theirs = layer(x), nn.functional.linear(x, weight, layer.bias)
        assert ours.is_contiguous()
        assert_close(ours, theirs)
        inputs = [x, *layer.parameters()]
        assert_close(
            torch.autograd.grad(ours.sin().sum(), inputs),
            torch.autograd.grad(theirs.sin().sum(), inputs, retain_graph=True),
        )


def test_linear_starts_at_the_scale_of_nn_linear():
    ours, theirs = gs.GSLinear(256, 512, num_blocks=8), nn.Linear(256, 512)
    assert ours.weight.std().item() == pytest.approx(theirs.weight.std().item(), rel=0.05)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_from_dense_keeps_the_bias_and_dtype(dtype):
    linear = nn.Linear(12, 8, dtype=dtype)
    layer = gs.GSLinear.from_dense(linear, 2)
    best = gs.GSMatrix.from_dense(linear.weight, 2)
    assert_close(layer.factors, best.to(dtype).factors)
    assert_close(layer.bias, linear.bias)
    assert all(p.requires_grad for p in layer.parameters())
    assert layer.bias.data_ptr() != linear.bias.data_ptr()
    assert gs.GSLinear.from_dense(linear.weight).bias is None


def test_linear_stands_in_for_nn_linear_in_a_transformer():
    block = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True)
    x = torch.randn(2, 3, 8)
    expected = block(x)
    block.linear1 = gs.GSLinear.from_dense(block.linear1, 1)
    assert_close(block(x), expected)
    with torch.no_grad():
        assert_close(block.eval()(x), expected)
    with torch.autocast("cpu"):
        assert block.linear1(x).dtype == torch.bfloat16


@pytest.mark.parametrize(
    ("n", "b"),
    [
        (4, 2),
        (6, 2),
        (8, 2),
        (10, 2),
        (12, 3),
        (27, 3),
        (30, 3),
        (20, 4),
        (96, 4),
        (3, 2),
        (7, 2),
        (13, 4),
        (26, 3),
        (61, 4),
    ],
)
def test_factors_for_dense_is_enough_and_no_more(n, b):
    def is_dense(count):
        layer = gs.GSDeepOrthogonal(n, b, count)
        for blocks in layer.factors:
            blocks.data.fill_(1)
        return bool((layer.dense() > 0).all())

    count = gs.factors_for_dense(n, b)
    assert is_dense(count) and not is_dense(count - 1)


@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_deep_layer_matches_the_definition(dtype):
    permutations = [torch.randperm(12) for _ in range(3)]
    group = "U" if dtype == COMPLEX else "O"
    layer = gs.GSDeepOrthogonal(
        12, (2, 3, 4, 6), group=group, permutations=permutations, dtype=dtype
    )
    assert_close(layer.dense(), torch.eye(12, dtype=dtype))
    undo = multiply_out(layer.factors, permutations).mH
    for blocks in layer.factors:
        blocks.data = random_unitary(*blocks.shape[:2], dtype=dtype)
    dense, x = undo @ multiply_out(layer.factors, permutations), torch.randn(2, 5, 12, dtype=dtype)
    assert_close(layer(x), x @ dense.T)
    assert_close(layer.inverse(layer(x)), x)
    assert_close(reference(gs.GSMatrix.from_layer(layer)), dense)


def test_deep_layer_steps_each_factor_on_its_own_group():
    layer = gs.GSDeepOrthogonal(8, 2, retraction="exp", dtype=REAL)
    for blocks in layer.factors:
        blocks.data = torch.linalg.matrix_exp((noise := torch.randn_like(blocks)) - noise.mT)
    (layer.dense() * torch.randn(8, 8)).sum().backward()
    moments = [blocks.grad @ blocks.mT for blocks in layer.factors]
    expected = [
        torch.linalg.matrix_exp(-0.1 * (moment - moment.mT) / 2) @ blocks
        for moment, blocks in zip(moments, layer.factors, strict=True)
    ]
    gs.optim.RiemannianSGD(layer, 0.1).step()
    assert_close(list(layer.factors), expected)


@pytest.mark.parametrize("group", GROUPS)
def test_deep_layer_learns_and_stays_in_its_group(group):
    layer, teacher = (gs.GSDeepOrthogonal(16, 2, group=group) for _ in range(2))
    for blocks in teacher.factors:
        noise = 0.15 * torch.randn_like(blocks)
        noise -= torch.diag_embed(noise.diagonal(dim1=1, dim2=2))
        blocks.data = torch.linalg.matrix_exp(noise - noise.mH)
    target, losses = teacher.dense().detach(), []
    optimizer = gs.optim.RiemannianAdam(layer, 0.02)
    for _ in range(120):
        optimizer.zero_grad()
        losses.append((layer.dense() - target).abs().square().sum())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.01 * losses[0] and layer.orthogonality_error() < 1e-5
    if group == "SU":
        assert (torch.linalg.det(layer.b2) - 1).abs().max() < 1e-5


def test_a_shared_block_steps_by_the_mean_of_its_copies():
    shared = gs.GSDeepOrthogonal(8, 2, share=(None, [0, 1, 0, 0], None), init="random", dtype=REAL)
    (shared.dense() * torch.randn(8, 8)).sum().backward()
    moment = shared.b2.grad @ shared.b2.mT / torch.tensor([3, 1])[:, None, None]
    half, eye = -0.1 * (moment - moment.mT) / 4, torch.eye(2)
    expected = torch.linalg.solve(eye - half, eye + half) @ shared.b2
    gs.optim.RiemannianSGD(shared, 0.1).step()
    assert_close(shared.b2, expected)


@pytest.mark.parametrize(
    ("n", "sizes", "group", "options"),
    [
        (64, (4, 4, 4), "O", {}),
        (32, (2,) * 5, "SO", {}),
        (27, (3, 3, 3), "SU", {}),
        (36, (3, 3, 3), "U", {}),
        (24, (2, 3, 4), "SO", {"perm_in": shuffled(24, 0), "perm_out": shuffled(24, 1)}),
        (27, (3, 3, 3), "O", {"share": "all"}),
        (12, (4,), "SO", {}),
        (11, (4,), "SU", {}),
        (31, (3, 3, 3), "SO", {}),
        (13, (2, [3, 1, 2, 2, 2, 3], 2), "SU", {"perm_in": shuffled(13, 0)}),
        (17, (2, 2, 3), "O", {"share": "b2"}),
    ],
)
def test_nearest_recovers_a_chain(n, sizes, group, options):
    dtype = COMPLEX if "U" in group else REAL
    teacher = gs.GSDeepOrthogonal(n, sizes, group=group, init="random", dtype=dtype, **options)
    layer = gs.nearest(teacher.dense(), sizes, group, num_factors=len(sizes), **options)
    assert_close(layer.dense(), teacher.dense(), atol=1e-12, rtol=0)
    assert layer.fit.converged and layer.fit.relative_error < 1e-12


@pytest.mark.parametrize(("group", "share"), [("O", None), ("SO", "b2"), ("SU", None)])
def test_nearest_ends_where_autograd_finds_no_slope(group, share):
    target = 3 * torch.randn(8, 8, dtype=COMPLEX if group == "SU" else REAL)
    layer = gs.nearest(target, 2, group, share, num_factors=3, starts=4, tolerance=1e-6)
    loss = (layer.dense() - target).abs().square().sum()
    for blocks, slope in zip(layer.point, torch.autograd.grad(loss, layer.point), strict=True):
        turn = slope @ blocks.mH - blocks @ slope.mH
        turn = turn - turn.diagonal(0, 1, 2).mean(1)[:, None, None] * torch.eye(2)
        assert turn.abs().max() < 1e-4
    assert layer.fit.history[-1].loss == pytest.approx(loss.item())
    assert layer.fit.history[0].loss > loss
    with pytest.warns(RuntimeWarning, match="did not converge in 2 "):
        gs.nearest(target, 2, group, share, num_factors=3, max_iterations=2)


def test_a_third_factor_fits_what_two_cannot():
    target = gs.GSDeepOrthogonal(27, 3, init="random", dtype=REAL).dense()
    two, three = (gs.nearest(target, 3, num_factors=count, starts=2) for count in (2, 3))
    assert isinstance(two, gs.GSOrthogonal) and two.fit.relative_error > 0.3
    assert isinstance(three, gs.GSDeepOrthogonal) and three.fit.relative_error < 1e-12


@pytest.mark.parametrize("n", [7, 12, 64])
def test_from_dense_gets_the_identity_and_a_plain_layer_loads_it(n):
    eye = torch.eye(n, dtype=REAL)
    for layer in (gs.GSLinear.from_dense(eye), gs.GSLinear(n, n, False, init="identity").double()):
        assert_close(layer.dense(), eye)
        for state in (layer.state_dict(), dict(layer.state_dict())):
            plain = gs.GSLinear(n, n, False, dtype=REAL)
            plain.load_state_dict(state)
            assert_close(plain(eye), eye)
    fixed = gs.GSLinear(8, 8, False, perm_out=range(8))
    with pytest.raises(RuntimeError, match="other block sizes, permutations"):
        fixed.load_state_dict(gs.GSLinear.from_dense(torch.eye(8)).state_dict())


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: gs.GSLinear(8, 8)(torch.ones(2, 4)), "size 8"),
        (lambda: gs.GSLinear(8, 8, 4), "num_blocks is a keyword"),
        (lambda: gs.GSLinear.from_dense(torch.ones(4, 6), bias=torch.ones(6)), "bias"),
        (lambda: gs.GSDeepOrthogonal(8, (2, 2, [3, 4])), r"block_size\[2\] add up to 7"),
        (lambda: gs.GSDeepOrthogonal(8, 3, share=(None, None, [0, 0, 0])), "different sizes"),
        (lambda: gs.GSDeepOrthogonal(8, (2, 2), 3), "one for each factor"),
        (lambda: gs.GSDeepOrthogonal(8, 2, 3, permutations=[range(8)]), "must list 2"),
        (lambda: gs.GSDeepOrthogonal(8, 2)(torch.ones(8, dtype=REAL)), "dtype"),
        (lambda: gs.GSDeepOrthogonal(8, 2, share="both"), "'b1' to 'b3', 'all'"),
        (lambda: gs.GSDeepOrthogonal(8, 2, share=(None, None, [0, 2, 0, 0])), r"share\[2\]"),
        (lambda: gs.GSDeepOrthogonal(8, 2, perm_out=[0] * 8), "perm_out"),
        (lambda: gs.GSDeepOrthogonal(8, 2)(torch.ones(8), torch.ones(1)), "scale must"),
        (lambda: gs.nearest(torch.eye(8), 2, permutation=range(8), num_factors=3), "need 2"),
        (lambda: gs.factors_for_dense(8, 1), "never"),
    ],
)
def test_bad_arguments_are_named(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()
