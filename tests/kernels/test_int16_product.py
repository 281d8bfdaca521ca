"""The product through 16-bit integers on every native backend, against float64."""

import math
import random

import pytest
import torch
from kernel_cases import native_backend, three_threads  # noqa: F401

from groupshuffle._kernels import native_int16

pytestmark = pytest.mark.usefixtures("native_backend", "three_threads")


def in_layouts(weight):
    """By rows, by columns, and as a part of a larger matrix in either order."""
    wide = torch.nn.functional.pad(weight, (1, 2, 3, 1), value=math.nan)
    parts = (whole[3:-1, 1:-2] for whole in (wide, wide.T.contiguous().T))
    return weight, weight.T.contiguous().T, *parts


def errors(x, weight):
    """In units of the error that uniform rounding of both operands is expected to leave."""
    assert native_int16.supports(x, weight)
    actual, x, weight = native_int16.linear(x, weight), x.double(), weight.double()
    unit = x.norm(dim=-1, keepdim=True) * weight.norm(dim=-1) / 32760 / math.sqrt(6)
    return (actual - x @ weight.T) / unit


@pytest.mark.parametrize("seed", range(12))
def test_any_shape_is_as_near_as_its_rounding_allows(seed):
    rng = random.Random(seed)
    tokens, depth, outputs = (rng.choice([1, 2, 7, 16, 33, 70, 131]) for _ in range(3))
    x = torch.randn(depth, 2, tokens).permute(2, 1, 0)
    for weight in in_layouts(torch.randn(outputs, depth)):
        assert errors(x, weight).abs().max() < 6


def test_rounding_is_unbiased_and_threads_change_nothing():
    x, weight = torch.rand(40, 200), torch.rand(300, 200)
    found, threaded = errors(x, weight), native_int16.linear(x, weight)
    assert abs(found.mean()) < 0.5 and 0.8 < found.std() < 1.2
    torch.set_num_threads(1)
    assert torch.equal(native_int16.linear(x, weight), threaded)


@pytest.mark.parametrize("depth", [2, 50, 9000])
def test_parallel_rows_and_lone_outliers_do_not_overflow(depth):
    rows = torch.cat([torch.ones(1, depth), torch.eye(2, depth), torch.randn(1, depth)])
    rows = torch.cat([rows, -rows]).double()
    cosines = torch.nn.functional.normalize(rows) @ torch.nn.functional.normalize(rows).T
    for weight in in_layouts(rows.float()):
        actual = (
            native_int16.linear(rows.float(), weight) / rows.norm(dim=1) / rows.norm(dim=1)[:, None]
        )
        assert (actual - cosines).abs().max() < 2 * math.sqrt(depth) / 32760


def test_each_row_keeps_its_accuracy_at_any_scale():
    scales = 10.0 ** torch.tensor([-30, -20, -3, 0, 20, 30])[:, None]
    plain, scaled = torch.randn(6, 40), torch.randn(6, 40) * scales
    assert errors(scaled, plain).abs().max() < 6
    assert errors(plain, scaled).abs().max() < 6


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_zeros_stay_zero_and_what_is_not_finite_shows(bad):
    x, weight = torch.randn(8, 21), torch.randn(19, 21)
    x[1], weight[2], x[3, 20], weight[18, 0] = 0, 0, bad, bad
    for stored in in_layouts(weight):
        actual, expected = native_int16.linear(x, stored), x @ weight.T
        assert torch.equal(actual.isfinite(), expected.isfinite())
        assert torch.equal(actual == 0, expected == 0)


def test_what_it_cannot_address_is_left_to_torch():
    x, weight = torch.randn(4, 6), torch.randn(5, 6)
    others = [(x.double(), weight.double()), (x[:0], weight), (x[:, :5], weight)]
    others += [(x[:, :3], weight[:, ::2]), (x.to("meta"), weight)]
    assert not any(native_int16.supports(*pair) for pair in others)
