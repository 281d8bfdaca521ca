import contextlib
import copy

import peft
import pytest
import torch
import transformers
from adapter_kit import TOKENS, adapt, apart, close, config, fingerprint, mlp, reference
from torch import nn


class ScaledEmbedding(nn.Embedding):
    def forward(self, tokens):
        return 3 * super().forward(tokens)


class CausalConvolution(nn.Conv1d):
    def forward(self, x):
        return super().forward(nn.functional.pad(x, (2, 0)))


class OwnLinear(nn.Linear):
    def forward(self, x):
        return x @ self.weight.T + self.bias


def gpt2_conv():
    layer = transformers.Conv1D(12, 8)
    nn.init.normal_(layer.weight), nn.init.normal_(layer.bias)
    return layer


LAYERS = {
    "linear": (lambda: nn.Linear(8, 12), (2, 3, 8)),
    "linear without bias": (lambda: nn.Linear(13, 11, bias=False), (13,)),
    "linear subclass": (lambda: OwnLinear(8, 12), (3, 8)),
    "Conv1D": (gpt2_conv, (2, 3, 8)),
    "embedding": (lambda: nn.Embedding(37, 12, padding_idx=int(TOKENS[0, 0])), None),
    "embedding subclass": (lambda: ScaledEmbedding(37, 12), None),
    "conv1d": (lambda: nn.Conv1d(8, 12, 3, stride=2, padding=2, dilation=2), (2, 8, 11)),
    "conv1d unbatched": (lambda: nn.Conv1d(8, 8, 3, padding="same"), (8, 8)),
    "conv1d subclass": (lambda: CausalConvolution(8, 12, 3), (2, 8, 5)),
    "conv2d": (lambda: nn.Conv2d(3, 12, (3, 2), (2, 1), (1, 2), (1, 3)), (2, 3, 7, 8)),
    "conv2d reflect": (lambda: nn.Conv2d(8, 7, 3, 1, 2, padding_mode="reflect"), (2, 8, 5, 6)),
    "conv3d": (lambda: nn.Conv3d(4, 8, (1, 2, 3), bias=False), (2, 4, 3, 4, 5)),
}


def layer_and_input(kind):
    build, shape = LAYERS[kind]
    x = TOKENS if shape is None else torch.randn(shape, dtype=torch.float64)
    return nn.Sequential(build()).double(), x


@pytest.mark.parametrize("side", ["output", "input", "both"])
@pytest.mark.parametrize("kind", LAYERS)
def test_forward_and_merge_match_the_dense_weight(kind, side):
    base, x = layer_and_input(kind)
    model = adapt(copy.deepcopy(base), target_modules=["0"], side=side)
    expected = reference(model, base)(x)
    apart(expected, base(x))
    close(model(x), expected, 1e-12)
    assert model(x).is_contiguous()
    model.merge_adapter()
    close(model(x), expected, 1e-12)
    model.unmerge_adapter()
    merged = model.merge_and_unload()
    assert type(merged[0]) is type(base[0])
    close(merged(x), expected, 1e-12)


@pytest.mark.parametrize("kind", ["linear", "linear subclass", "embedding", "conv2d reflect"])
def test_gradients_match_finite_differences(kind):
    base, x = layer_and_input(kind)
    model = adapt(base, target_modules=["0"], side="both")
    names, values = zip(
        *((n, p) for n, p in model.named_parameters() if p.requires_grad), strict=True
    )

    def run(*tensors):
        return torch.func.functional_call(model, dict(zip(names, tensors, strict=True)), x)

    assert torch.autograd.gradcheck(run, values, fast_mode=True)


@pytest.mark.parametrize("watcher", ["base", "adapter", "rotation", "mode", "all modules"])
@torch.no_grad()
def test_whoever_sees_the_frozen_output_may_keep_it(watcher):
    base, x = nn.Sequential(nn.Linear(8, 12, bias=False)).double(), torch.randn(3, 8).double()
    model, kept = adapt(copy.deepcopy(base), target_modules=["0"]), []
    layer = model.get_base_model()[0]
    adapter = layer.groupshuffle_adapter["default"]

    class Keeping(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if function is nn.functional.linear:
                kept.append(result)
            return result

    watch = contextlib.nullcontext()
    if watcher == "base":
        layer.base_layer.register_forward_hook(lambda _, __, y: kept.append(y))
    elif watcher == "all modules":
        watch = nn.modules.module.register_module_forward_pre_hook(
            lambda module, inputs: kept.append(inputs[0]) if module is adapter else None
        )
    elif watcher == "mode":
        watch = Keeping()
    else:
        module = adapter if watcher == "adapter" else adapter.output[0]
        module.register_forward_pre_hook(lambda _, inputs: kept.append(inputs[0]))
    with watch:
        close(model(x), reference(model, base)(x), 1e-12)
    close(kept[0], base(x), 1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"scale": False},
        {"scale": False, "side": "input"},
        {"parametrization": "cayley"},
        {"share": "b1", "block_size": (6, 4)},
    ],
    ids=str,
)
def test_options_match_the_dense_weight(options):
    x = torch.randn(5, 12)
    close(peft.get_peft_model(mlp(), config(**options))(x), mlp()(x), 1e-6)
    model = adapt(mlp(), **options)
    close(model(x), reference(model, mlp())(x.double()))


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (nn.Conv2d(8, 8, 3, groups=2), "grouped convolution"),
        (nn.ConvTranspose2d(8, 8, 3), "ConvTranspose2d is not supported"),
        (nn.Embedding(8, 8, max_norm=1.0), "max_norm"),
        (nn.Linear(8, 8, dtype=torch.complex64), "complex"),
    ],
)
def test_unsupported_layers_are_refused_by_name(layer, message):
    base = nn.ModuleDict({"fine": nn.Linear(8, 8), "odd": layer})
    with pytest.raises(ValueError, match=f"'odd'.*{message}"):
        adapt(base, target_modules=["fine", "odd"])
    assert type(base["fine"]) is nn.Linear


def test_hooks_on_the_base_layer_still_run():
    model, seen = adapt(mlp()), []
    x = torch.randn(5, 12)
    expected = model(x)
    model.base_model.model.up.base_layer.register_forward_hook(lambda *call: seen.append(call[2]))
    close(model(x), expected)
    close(seen[0], mlp().up(x))


@pytest.mark.parametrize("training", [True, False])
def test_parents_that_read_the_weight_and_never_call_the_layer(training):
    base = nn.TransformerEncoderLayer(8, 2, 12, dropout=0.0, batch_first=True).train(training)
    model, x = adapt(copy.deepcopy(base)).train(training), torch.randn(2, 3, 8)
    with torch.set_grad_enabled(training):
        close(model(x), reference(model, base)(x.double()))
        with model.disable_adapter():
            close(model(x), base(x))
    if training:
        model(x).pow(3).sum().backward()
        assert all(p.grad.abs().max() > 0 for p in model.parameters() if p.requires_grad)


def test_mamba_reads_weights_too():
    settings = transformers.MambaConfig(
        vocab_size=37, hidden_size=16, state_size=4, num_hidden_layers=1, time_step_rank=4
    )
    model = adapt(transformers.MambaModel(settings).eval(), target_modules=["dt_proj"])
    model(TOKENS).last_hidden_state.pow(3).sum().backward()
    assert all(p.grad.abs().max() > 0 for p in model.parameters() if p.requires_grad)
    close(model(TOKENS).last_hidden_state, model.merge_and_unload()(TOKENS).last_hidden_state)


def test_gpt2_with_its_default_targets():
    settings = transformers.GPT2Config(vocab_size=37, n_embd=16, n_layer=1, n_head=2)
    base = transformers.GPT2LMHeadModel(settings).eval()
    model = adapt(copy.deepcopy(base), target_modules=None)
    close(model(TOKENS).logits, reference(model, base)(TOKENS).logits)


def torchao_mlp():
    quantization = pytest.importorskip("torchao.quantization")
    base = mlp()
    quantization.quantize_(base, quantization.Int8WeightOnlyConfig())
    return base


def bitsandbytes_mlp():
    bitsandbytes = pytest.importorskip("bitsandbytes")
    base = mlp()
    for name in ("up", "down"):
        plain = getattr(base, name)
        packed = bitsandbytes.nn.Linear4bit(
            plain.in_features, plain.out_features, compute_dtype=torch.float32, quant_type="nf4"
        )
        packed.load_state_dict(plain.state_dict())
        setattr(base, name, packed.to("cpu"))
    assert base.up.weight.dtype == torch.uint8
    return base


@pytest.mark.parametrize("build", [torchao_mlp, bitsandbytes_mlp])
def test_quantised_bases_run_and_train_and_refuse_to_merge(build):
    base, dequantised = build(), mlp()
    for name in ("up", "down"):
        layer = getattr(base, name)
        columns = layer(torch.eye(layer.in_features)) - layer.bias
        getattr(dequantised, name).weight.data = columns.detach().T
    apart(dequantised.up.weight, mlp().up.weight, 1e-4)
    model, twin = adapt(base, side="both"), adapt(dequantised, side="both")
    x = torch.randn(5, 12)
    close(model(x), twin(x))
    for each in (model, twin):
        each(x).square().sum().backward()
    for ours, theirs in zip(model.parameters(), twin.parameters(), strict=True):
        if theirs.requires_grad:
            close(ours.grad, theirs.grad, 1e-4)
    changes = [each.base_model.model.up.get_additive_delta() for each in (model, twin)]
    close(*changes)
    with pytest.raises(ValueError, match=r"'up'.*quantised.*plain floating-point"):
        model.merge_and_unload()
    close(model(x), twin(x))


@pytest.mark.parametrize("kind", ["linear", "Conv1D", "embedding", "conv1d", "conv2d", "conv3d"])
def test_every_kind_has_the_features_and_mixes_rows_as_lora_does(kind):
    base, x = layer_and_input(kind)
    lora = peft.LoraConfig(target_modules=["0"], fan_in_fan_out=kind == "Conv1D")
    theirs = peft.get_peft_model(copy.deepcopy(base), lora).base_model.model[0]
    model = adapt(copy.deepcopy(base), target_modules=["0"], side="both").eval()
    ours = model.base_model.model[0]
    assert (ours.in_features, ours.out_features) == (theirs.in_features, theirs.out_features)
    mixed = model(x[:2], adapter_names=["default", "__base__"])
    close(mixed, torch.stack([reference(model, base)(x)[0], base(x)[1]]), 1e-12)


@pytest.mark.filterwarnings("ignore")
def test_a_layer_that_holds_lora_is_refused():
    base = peft.inject_adapter_in_model(peft.LoraConfig(target_modules=["down"]), mlp(), "lora")
    before = fingerprint(base)
    with pytest.raises(ValueError, match="another kind of adapter"):
        adapt(base)
    assert fingerprint(base) == before
