"""Layers whose parameters or inputs arrive in half precision."""

import peft
import pytest
import torch
from oracle import case

import groupshuffle as gs
from groupshuffle.peft import GSConfig


@pytest.mark.parametrize("width", [16, 19])
def test_a_hooked_bfloat16_layer_keeps_its_bias_out_of_the_rotation(width):
    base = torch.nn.Sequential(torch.nn.Linear(8, width, dtype=torch.bfloat16))
    base[0].register_forward_hook(lambda *_: None)
    x = torch.randn(5, 8).bfloat16()
    plain = base(x)
    config = GSConfig(block_size=4, target_modules=["0"], parametrization="cayley")
    model = peft.get_peft_model(base, config)
    assert torch.equal(model(x), plain)
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    for parameter in trained:
        torch.nn.init.normal_(parameter, std=0.3)
    results = []
    for dtype in (torch.bfloat16, torch.float32):
        y = model.to(dtype)(x.to(dtype))
        assert y.dtype == dtype
        results.append([y.float(), *torch.autograd.grad(y.float().square().sum(), trained)])
    for actual, expected in zip(*results, strict=True):
        assert (actual - expected).norm() < 1e-2 * expected.norm()


@pytest.mark.parametrize("activations", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("parametrization", ["riemannian", "cayley"])
def test_layers_run_on_bfloat16_copies_of_their_parameters(parametrization, activations):
    oracle = case("share-b1-overlap")
    layer = gs.GSOrthogonal(12, 4, share="b1", parametrization=parametrization)
    layer.set_point([torch.linalg.matrix_exp(part).float() for part in oracle.tangent()])
    copies = {name: p.detach().bfloat16().requires_grad_() for name, p in layer.named_parameters()}
    x = torch.randn(5, 12).to(activations)
    y, exact = (
        torch.func.functional_call(layer, copies, x),
        x.double() @ oracle.dense(layer.point).T,
    )
    assert y.dtype == activations
    actual = [y, *torch.autograd.grad(y.sum(), list(copies.values()))]
    expected = [exact, *torch.autograd.grad(exact.sum(), list(layer.parameters()))]
    for ours, reference in zip(actual, expected, strict=True):
        assert (ours - reference).norm() < 1e-2 * reference.norm()


def test_a_deep_layer_widens_its_parameters_too():
    layer, x = gs.GSDeepOrthogonal(8, 2), torch.randn(5, 8)
    copies = {name: torch.randn_like(p).bfloat16() for name, p in layer.named_parameters()}
    wide = {name: blocks.float() for name, blocks in copies.items()}
    assert torch.equal(*(torch.func.functional_call(layer, given, x) for given in (copies, wide)))
