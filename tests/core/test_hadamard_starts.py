"""How flat `init="hadamard"` is. The largest entry times √n is 1 for a true Hadamard matrix."""

import pytest
import torch
from oracle import GROUPS, LAYOUTS, assert_close, case, shuffled

import groupshuffle as gs


def peak(layer):
    A = layer.dense().detach()
    narrow = A if len(A) >= A.shape[1] else A.mH
    assert_close(narrow.mH @ narrow, torch.eye(narrow.shape[1], dtype=A.dtype), 1e-5)
    return float(A.abs().max() / A.abs().square().mean().sqrt())


def test_every_order_below_92_that_can_have_a_hadamard_block_has_one():
    for size in (1, 2, *range(4, 92, 4), 100):
        assert peak(gs.GSOrthogonal(size, (size, 1), init="hadamard")) == pytest.approx(1)


@pytest.mark.parametrize(
    ("n", "sizes", "options", "bound"),
    [
        (240, (12, 20), {"random_signs": True}, 1),
        (64, 16, {"random_signs": True}, 1),  # Whole Hadamard blocks would cancel.
        (16, 16, {"parametrization": "cayley"}, 1),
        (144, 24, {}, 1),  # Neither 24 · 6 nor 6 · 24, but 12 · 12.
        (64, 16, {"share": "both"}, 1),
        (64, 16, {"perm_in": shuffled(64, 0), "perm_out": shuffled(64, 1)}, 1),
        (35, (7, 5), {"group": "SU"}, 1),
        (35, (7, 5), {}, 2),
        (31, 8, {"group": "SU", "random_signs": True}, 1.25),  # Blocks of unequal sizes.
        (31, 8, {"random_signs": True, "parametrization": "cayley"}, 2.5),
        (64, 4, {}, 2),  # An input reaches only 16 outputs.
        (144, 16, {}, (144 / 128) ** 0.5),
        (256, 16, {"permutation": shuffled(256, 0), "share": "both"}, 5),
    ],
)
def test_two_factors(n, sizes, options, bound):
    assert peak(gs.GSOrthogonal(n, sizes, init="hadamard", **options)) < bound + 1e-5


@pytest.mark.parametrize(("n", "b", "count"), [(32, 2, 5), (32, 4, 3), (16, 4, 4), (64, 8, 3)])
@pytest.mark.parametrize("share", [None, "all"])
def test_more_factors(n, b, count, share):
    layer = gs.GSDeepOrthogonal(n, b, count, share=share, init="hadamard", random_signs=True)
    assert peak(layer) == pytest.approx(1)


@pytest.mark.parametrize("features", [(32, 32), (16, 64), (64, 16)])
def test_linear_layers(features):
    layer = gs.GSLinear(*features, init="hadamard")
    assert peak(layer) == pytest.approx(1) and not layer.bias.any()


@pytest.mark.parametrize("group", GROUPS)
def test_any_layout_starts_in_its_group(group):
    for name in LAYOUTS:
        oracle = case(name, group)
        options = {"init": "hadamard", "random_signs": True, **oracle.options}
        layer = gs.GSOrthogonal(oracle.n, oracle.block_size, group, dtype=oracle.dtype, **options)
        assert layer.orthogonality_error() < 1e-12
        layer.manifold.check_point(layer.point)
        for blocks in layer.point if group.startswith("S") else ():
            assert (blocks.det() - 1).abs().max() < 1e-12
