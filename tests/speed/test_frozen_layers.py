"""Fast frozen layers compute what the plain ones do, and leave no trace."""

import copy

import peft
import pytest
import torch
from speed_kit import error
from torch import nn
from transformers.pytorch_utils import Conv1D

from groupshuffle import backend
from groupshuffle._kernels import native_int16
from groupshuffle.peft import GSConfig
from groupshuffle.peft._speed import processor
from groupshuffle.peft._speed.linear import fast_frozen_layers

TOLERANCE = {"float32": 1e-5, "bfloat16": 2e-2, "int16": 2e-3}


def network(adapter=None):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(256, 320), nn.Tanh(), Conv1D(256, 320)).requires_grad_(False)
    if adapter is None:
        return model
    model = peft.get_peft_model(model, adapter(target_modules=["0", "2"]))
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if "lora_B" in name or "scale_offset" in name:
                parameter.normal_(std=0.1)
    return model


def results(model, x):
    x = x.clone().requires_grad_()
    y = model(x)
    trained = [p for p in model.parameters() if p.requires_grad]
    return [y, *torch.autograd.grad(y.square().sum(), [x, *trained])]


@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize("adapter", [None, GSConfig, peft.LoraConfig])
def test_outputs_and_gradients_match_float64(adapter, precision):
    model, x = network(adapter), torch.randn(9, 3, 256).transpose(0, 1)
    before, expected = results(model, x), results(copy.deepcopy(model).double(), x.double())
    with fast_frozen_layers(model, precision):
        actual = results(model, x)
        twin = copy.deepcopy(model)
    assert all(tensor.dtype == torch.float32 for tensor in actual)
    assert max(map(error, actual, expected)) < TOLERANCE[precision]
    exact = precision == "float32" or (precision == "int16" and backend() == "torch")
    assert exact or error(actual[0], expected[0]) > 1e-4
    assert all(map(torch.equal, results(model, x), before))
    assert error(twin(x), before[0]) < 1e-6
    assert not any("forward" in vars(module) for module in model.modules())


@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize("shape", [(256,), (0, 256), (2, 1, 3, 256)])
def test_any_shape_of_input(shape, precision):
    model, x = network(), torch.randn(shape)
    expected = results(model[:1], x)
    with fast_frozen_layers(model, precision):
        torch.testing.assert_close(results(model[:1], x), expected, atol=0.05, rtol=0.05)


@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
def test_weights_that_change_or_thaw_are_followed():
    model, x = network(peft.LoraConfig), torch.randn(5, 256)
    expected = model(x)
    with fast_frozen_layers(model, "bfloat16"):
        model(x)
        model.merge_adapter()
        assert error(model(x), expected) < TOLERANCE["bfloat16"]
        model.requires_grad_(True)(x).sum().backward()
    assert model.get_base_model()[0].base_layer.weight.grad.any()


def test_autocast_gives_its_own_dtype():
    model, x = network(GSConfig), torch.randn(5, 256)
    with torch.autocast("cpu"):
        expected = model(x)
        with fast_frozen_layers(model, "float32"):
            torch.testing.assert_close(model(x), expected)


@pytest.mark.parametrize(
    ("capability", "instruction", "precision", "onednn"),
    [
        ("AVX2", False, "float32", False),
        ("AVX2", False, "int16", False),
        ("AVX512", False, "float32", True),
        ("AVX512", True, "bfloat16", True),
    ],
)
def test_the_processor_decides(monkeypatch, capability, instruction, precision, onednn):
    monkeypatch.setattr(native_int16, "is_fast", lambda: precision == "int16")
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: True)
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: instruction)
    monkeypatch.setattr(
        torch.ops.mkldnn, "_is_mkldnn_bf16_supported", lambda: capability == "AVX512"
    )
    assert (processor.default_precision(), processor.prefers_onednn()) == (precision, onednn)
    assert processor.emulates_bfloat16() == (precision != "bfloat16")
