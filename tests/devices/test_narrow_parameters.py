"""Layers whose parameters or inputs arrive in half precision."""

import peft
import pytest
import torch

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
