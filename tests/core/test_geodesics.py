import itertools
import math

import pytest
import scipy.linalg
import torch
from oracle import GROUPS, LAYOUTS, UNEQUAL_LAYOUTS, assert_close, case, random_case

import groupshuffle as gs

grid = pytest.mark.parametrize(
    ("layout", "group"),
    [(layout, group) for layout in LAYOUTS for group in GROUPS[1:]]
    + list(zip(UNEQUAL_LAYOUTS, ["SU", "O", "U", "SO", "O", "U"], strict=True)),
)
far_is_expected = pytest.mark.filterwarnings("ignore:x and y are far apart")


def scaled(v, t):
    return [t * part for part in v]


def tangential_acceleration(oracle, curve, t, h=1e-3):
    behind, here, ahead = (curve(t + offset) for offset in (-h, 0, h))
    second = (oracle.dense(ahead) - 2 * oracle.dense(here) + oracle.dense(behind)) / h**2
    return oracle.embed(here, oracle.project(here, second)).norm()


@grid
def test_exp_follows_a_geodesic(layout, group):
    oracle = case(layout, group)
    M = oracle.manifold()
    x, v = M.random(oracle.dtype), oracle.tangent()

    def curve(t):
        return M.exp(x, scaled(v, t))

    velocity = (oracle.dense(curve(1e-5)) - oracle.dense(curve(-1e-5))) / 2e-5
    assert_close(velocity, oracle.embed(x, v), 1e-8)
    assert tangential_acceleration(oracle, curve, 1.3) < 1e-5
    M.check_point(curve(1.3))


def test_the_block_wise_curve_is_no_geodesic_with_overlap():
    oracle = case("overlap")
    M = oracle.manifold(retraction="exp")
    x, v = M.random(oracle.dtype), oracle.tangent()
    assert tangential_acceleration(oracle, lambda t: M.retract(x, scaled(v, t)), 1.0) > 0.05


def check_log_inverts_exp(oracle):
    M = oracle.manifold()
    x = M.random(oracle.dtype)
    v = oracle.project(x, oracle.embed(x, oracle.tangent(0.6)))
    other = oracle.other_factors(x)
    found = M.log(other, oracle.other_factors(M.exp(x, v)))
    assert_close(found, oracle.project(other, oracle.embed(x, v)))
    assert M.dist(x, other) < 1e-9


@pytest.mark.parametrize("layout", ["square", "overlap", "share-b1-overlap"])
def test_dist_and_geodesic_follow_from_log(layout):
    oracle = case(layout)
    M = oracle.manifold()
    x, v = M.random(oracle.dtype), oracle.tangent(0.6)
    y = oracle.other_factors(M.exp(x, v))
    assert_close(M.dist(y, x), oracle.embed(x, v).norm())
    assert_close(M.dense(M.geodesic(x, y, -0.4)), M.dense(M.exp(x, scaled(v, -0.4))))


@grid
def test_log_inverts_exp_whatever_the_factors(layout, group):
    check_log_inverts_exp(case(layout, group))


@pytest.mark.parametrize("group", ["SO", "U", "SU"])
@pytest.mark.parametrize("seed", range(3))
def test_log_inverts_exp_on_random_layouts(seed, group):
    check_log_inverts_exp(random_case(seed, group))


@far_is_expected
@pytest.mark.parametrize(
    ("layout", "group"),
    [
        ("disjoint", "SO"),
        ("kronecker", "SO"),
        ("overlap", "SO"),
        ("share-b1-overlap", "SO"),
        ("scrambled", "U"),
        ("unshuffled", "SU"),
        ("kronecker", "SU"),
        ("unequal-disjoint", "SO"),
        ("prime", "SO"),
    ],
)
def test_far_points_are_joined_whatever_the_factors(layout, group):
    oracle = case(layout, group)
    M = oracle.manifold()
    x, y = M.random(oracle.dtype), M.random(oracle.dtype)
    v = M.log(x, y)
    assert_close(M.dense(M.exp(x, v)), M.dense(y))
    other = oracle.other_factors(x)
    assert_close(M.embed(other, M.log(other, oracle.other_factors(y))), M.embed(x, v), 1e-7)


def test_distance_is_the_least_over_all_signs_on_a_small_layout():
    oracle = case("square")
    M = oracle.manifold()
    x, y = M.random(oracle.dtype), M.random(oracle.dtype)
    lengths = []
    for signs in itertools.product([1.0, -1.0], repeat=9):
        signs = torch.tensor(signs, dtype=oracle.dtype).view(3, 3)
        turns = torch.cat([signs[:, :, None] * y[0] @ x[0].mT, x[1].mT @ y[1] * signs.T[:, None]])
        if (torch.linalg.det(turns) > 0).all():
            lengths.append(math.sqrt(sum((abs(scipy.linalg.logm(t)) ** 2).sum() for t in turns)))
    assert M.dist(x, y).item() == pytest.approx(min(lengths), abs=1e-9)


def test_far_points_warn_that_the_geodesic_may_not_be_the_shortest():
    M = gs.GSManifold(64, 8)
    x, y = M.random(), M.random()
    with pytest.warns(UserWarning, match="shorter one may exist"):
        assert_close(M.dense(M.geodesic(x, y, 1.0)), M.dense(y), 1e-5)


@far_is_expected
@pytest.mark.parametrize("angle", [0.0, 0.9, math.pi / 2, math.pi - 1e-5, math.pi - 1e-8, math.pi])
@pytest.mark.parametrize(
    ("block_size", "group"), [((5, 1), "SO"), ((5, 2), "SO"), (5, "SO"), ((5, 1), "U")]
)
def test_repeated_eigenvalues_and_half_turns(angle, block_size, group):
    M = gs.GSManifold(10, block_size, group)
    dtype = torch.complex128 if group == "U" else torch.float64
    x = M.random(dtype)
    plane = torch.tensor([[0, -angle], [angle, 0]], dtype=dtype)
    frame = M.random(dtype)[0]
    turn = frame @ torch.block_diag(plane, plane, torch.zeros(1, 1)).matrix_exp() @ frame.mH
    y = (turn @ x[0], x[1])
    try:
        assert_close(M.dense(M.geodesic(x, y, 1.0)), M.dense(y), 1e-7)
    except RuntimeError as error:
        solved_numerically = block_size == 5 or group == "U"
        assert solved_numerically and angle > 3 and "rotation by π" in str(error)
    if angle < 1 or (block_size == (5, 1) and group == "SO"):
        assert M.dist(x, y).item() == pytest.approx(angle * math.sqrt(8), abs=1e-7)


@pytest.mark.parametrize("layout", ["square", "overlap", "share-b1-overlap"])
def test_different_components_are_refused(layout):
    oracle = case(layout, "O")
    M = oracle.manifold()
    x = M.random(oracle.dtype)
    y = (x[0], x[1].clone())
    y[1][0, 0] *= -1
    with pytest.raises(ValueError, match="different connected components"):
        M.dist(x, y)


@far_is_expected
def test_reflections_that_cancel_between_the_factors_are_one_component():
    M = gs.GSManifold(9, 3, "O")
    x, y = M.identity(torch.float64), gs.GSManifold(9, 3).random(torch.float64)
    y[0][1, 0] *= -1
    y[1][2, 0] *= -1
    assert_close(M.dense(M.geodesic(x, y, 1)), M.dense(y))


def test_single_precision_at_an_adapter_size():
    M = gs.GSManifold(384, 32)
    x = M.random()
    v = scaled(M.project(x, torch.randn(384, 384)), 0.05)
    with torch.inference_mode():
        assert_close(M.log(x, M.exp(x, v)), v, 1e-5)
