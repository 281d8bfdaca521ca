"""Cayley layers solve once for the same parameters, and never use stale blocks."""

import copy
from types import SimpleNamespace

import pytest
import torch
from device_kit import Watch
from oracle import assert_close, case
from torch.fx.experimental.proxy_tensor import make_fx

import groupshuffle as gs
from groupshuffle._kernels.blocks import cayley_phase


def cayley_layer(group="SO", **options):
    layer = gs.GSOrthogonal(12, (2, 3), group, parametrization="cayley", **options)
    for parameter in layer.parameters():
        torch.nn.init.normal_(parameter)
    return layer


def solves(layer):
    with Watch() as watch:
        layer(layer.generator1.new_ones(12))
    return watch.solves


def dense(layer):
    point = []
    for parameter in layer.parameters():
        half, eye = (parameter - parameter.mH) / 2, torch.eye(parameter.shape[-1])
        blocks = torch.linalg.inv(eye - half) @ (eye + half)
        if layer.manifold.group == "SU":
            angles = 2 * torch.linalg.eigvalsh(half / 1j).atan()
            blocks = blocks * torch.exp(-1j * angles.mean(-1))[:, None, None]
        point.append(blocks)
    return case("disjoint", layer.manifold.group).dense(point)


@pytest.mark.parametrize("group", ["SO", "U", "SU"])
def test_remembered_blocks_have_the_right_derivatives(group):
    oracle = case("disjoint", group)
    layer, Z, results = cayley_layer(group, dtype=oracle.dtype), oracle.ambient(), []
    with torch.inference_mode():
        layer.point[0].zero_()  # This must not reach what is remembered.
    parameters = list(layer.parameters())
    with Watch() as watch:
        for A in (layer.dense(), None):
            if A is None:
                assert watch.solves == 0
                A = dense(layer)
            slopes = torch.autograd.grad((A * Z).real.sum(), parameters, create_graph=True)
            size = sum(slope.abs().square().sum() for slope in slopes)
            results.append([A, *slopes, *torch.autograd.grad(size, parameters)])
    assert_close(*results)


def step(layer):
    optimizer = torch.optim.SGD(layer.parameters(), 0.1)
    optimizer.register_step_post_hook(lambda *_: layer.generator1.data.mul_(2))
    optimizer.step()


def step_by_hand(layer):
    layer(layer.generator1.new_ones(12)).sum().backward()
    layer.generator1.data.sub_(layer.generator1.grad)


CHANGES = {
    "in place": lambda layer: torch.nn.init.normal_(layer.generator2),
    "replaced": lambda layer: setattr(
        layer, "generator1", torch.nn.Parameter(layer.generator1 * 2)
    ),
    "loaded": lambda layer: layer.load_state_dict(
        {k: 2 * v for k, v in layer.state_dict().items()}
    ),
    "cast": lambda layer: layer.double(),
    "optimiser without versions": step,
    "by hand": step_by_hand,
    "data and a mode": lambda layer: (layer.generator1.data.mul_(2), layer.eval()),
}


@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_solved_for_once(change, device):
    layer = cayley_layer(device=device)
    assert (solves(layer), solves(layer)) == (2, 0)
    CHANGES[change](layer)
    assert solves(layer) > 0 == solves(layer)
    if device == "cpu":
        assert_close(layer.dense().double(), dense(layer), 1e-5)


def test_the_cpu_sees_any_write_and_copies_and_traces_do_not_share():
    layer, x = cayley_layer(), torch.randn(12)
    layer(x)
    twin, traced = copy.deepcopy(layer), make_fx(layer)(x)
    layer.generator1.detach().numpy()[:] *= 2
    for function, source in ((layer, layer), (traced, layer), (twin, twin)):
        assert_close(function(x).double(), dense(source) @ x.double(), 1e-5)


def test_a_captured_layer_always_solves(monkeypatch):
    layer, answers = cayley_layer(device="meta"), [True]
    solves(layer)
    module = SimpleNamespace(is_current_stream_capturing=lambda: answers and answers.pop())
    monkeypatch.setattr(torch, "meta", module, raising=False)
    assert [solves(layer) for _ in range(3)] == [2, 2, 2]


@pytest.mark.parametrize("size", [1, 2, 5, 16, 33])
@pytest.mark.parametrize("norm", [1e-3, 1.0, 100.0])
def test_the_phase_counts_whole_turns(size, norm):
    noise = torch.randn(20, size, size, dtype=torch.complex64)
    generator = norm * (noise - noise.mH + 1j * size**0.5 * torch.eye(size))
    expected = 2 * torch.linalg.eigvalsh(generator.cdouble() / 2j).atan().sum(-1)
    assert_close(cayley_phase(generator).double(), expected, 1e-3)
