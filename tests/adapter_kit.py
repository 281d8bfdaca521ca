"""Small models, non-identity adapters and a dense float64 reference for the peft tests."""

import copy
from collections import OrderedDict

import peft
import torch
import transformers
from torch import nn

from groupshuffle import GSDeepOrthogonal, GSOrthogonal
from groupshuffle.peft import GSConfig

HOLDERS = ("groupshuffle_adapter", "modules_to_save", "trainable_tokens_delta")
TOKENS = torch.randint(1, 37, (4, 6), generator=torch.Generator().manual_seed(0))


def mlp(dtype=torch.float32):
    torch.manual_seed(1)
    layers = OrderedDict(up=nn.Linear(12, 24), act=nn.Tanh(), down=nn.Linear(24, 12))
    return nn.Sequential(layers).to(dtype)


def llama(**changes):
    torch.manual_seed(1)
    settings = {
        "vocab_size": 37,
        "hidden_size": 24,
        "intermediate_size": 32,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "initializer_range": 0.2,
        "pad_token_id": 0,
    }
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(**settings | changes)).eval()


def bert(cls=transformers.BertForSequenceClassification, **changes):
    torch.manual_seed(1)
    settings = {
        "vocab_size": 37,
        "hidden_size": 24,
        "intermediate_size": 32,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "initializer_range": 0.2,
    }
    return cls(transformers.BertConfig(**settings | changes)).eval()


def mixture(kind="Qwen3Moe", **changes):
    torch.manual_seed(1)
    settings = {
        "vocab_size": 37,
        "hidden_size": 12,
        "intermediate_size": 20,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "num_key_value_heads": 2,
        "num_experts_per_tok": 2,
        "initializer_range": 0.2,
        "experts_implementation": "eager",
    }
    if kind.startswith("Qwen"):
        settings |= {"num_experts": 3, "moe_intermediate_size": 20}
    else:
        settings |= {"num_local_experts": 3}
    settings = getattr(transformers, f"{kind}Config")(**settings | changes)
    return getattr(transformers, f"{kind}ForCausalLM")(settings).eval()


def config(**options):
    return GSConfig(**{"block_size": 4, "target_modules": "all-linear"} | options)


def adapt(base, name="default", seed=0, **options):
    """Wrap `base`, or add to it if it is wrapped, and move the new adapter off the identity."""
    if isinstance(base, peft.PeftModel):
        base.add_adapter(name, config(**options))
        model = base
    else:
        model = peft.get_peft_model(base, config(**options), name)
    perturb(model, name, seed)
    return model


@torch.no_grad()
def perturb(model, name="default", seed=0, size=0.1):
    generator = torch.Generator().manual_seed(seed)
    for key, parameter in model.named_parameters():
        if any(f"{holder}.{name}." in f"{key}." for holder in HOLDERS):
            noise = size * torch.randn(parameter.shape, generator=generator, dtype=torch.float64)
            if key.endswith((".b1", ".b2", ".b3", ".b4", ".b5")):
                parameter.copy_(torch.matrix_exp(noise - noise.mT))
            else:
                parameter.add_(noise.to(parameter))


def rotations(model):
    return [
        module for module in model.modules() if isinstance(module, GSOrthogonal | GSDeepOrthogonal)
    ]


def dense_rotation(rotation):
    return dense_blocks(rotation.manifold.n, rotation.point)


def dense_blocks(n, point):
    """Pᵀ · B2 · P · B1 from the definition, for blocks that are all distinct or all the same."""
    first, second = (
        torch.block_diag(*blocks.detach().double().expand(n // blocks.shape[-1], -1, -1))
        for blocks in point
    )
    size = point[0].shape[-1]
    shuffle = torch.zeros(n, n, dtype=torch.float64)
    for i in range(n):
        shuffle[(i % size) * (n // size) + i // size, i] = 1
    return shuffle.T @ second @ shuffle @ first


def dense_side(segments, width):
    if not len(segments):
        return torch.eye(width, dtype=torch.float64)
    return torch.block_diag(*map(dense_rotation, segments))


def dense_parameter(adapter, module, slot):
    """Each expert has the next run of blocks, and a GS matrix of its own made from them."""
    weight = getattr(module, slot).detach()
    transposed = getattr(module, "is_transposed", False)
    matrices = weight.mT if transposed else weight
    matrices = matrices.reshape(-1, *matrices.shape[-2:])

    def side(rotations, expert, width):
        parts = [
            dense_blocks(
                r.manifold.n // len(matrices), [b.chunk(len(matrices))[expert] for b in r.point]
            )
            for r in rotations
        ]
        return torch.block_diag(*parts) if parts else torch.eye(width).double()

    scales = 1 + adapter.scale_offset.detach().double().reshape(len(matrices), -1, 1)
    result = torch.stack(
        [
            scales[e] * side(adapter.output, e, len(w)) @ w @ side(adapter.input, e, w.shape[1])
            for e, w in enumerate(matrices)
        ]
    )
    return (result.mT if transposed else result).reshape(weight.shape)


def reference(model, base, names=("default",)):
    """A float64 copy of `base` whose weights are S · A_out · W · A_in, for each name in turn."""
    result = copy.deepcopy(base).double()
    adapted = model.get_base_model() if isinstance(model, peft.PeftModel) else model
    for path, layer in adapted.named_modules():
        for name in names:
            if name not in getattr(layer, "groupshuffle_adapter", ()):
                continue
            adapter, target = layer.groupshuffle_adapter[name], result.get_submodule(path)
            if isinstance(adapter, nn.ModuleDict):
                for slot, part in adapter.items():
                    setattr(target, slot, nn.Parameter(dense_parameter(part, target, slot)))
                continue
            transposed = isinstance(target, (nn.Embedding, transformers.Conv1D))
            weight = target.weight.detach().T if transposed else target.weight.detach()
            left = dense_side(adapter.output, weight.shape[0])
            if adapter.scale_offset is not None:
                left = torch.diag(1 + adapter.scale_offset.detach().double()) @ left
            right = dense_side(adapter.input, weight.shape[1])
            weight = torch.einsum("po,oi...,ij->pj...", left, weight, right)
            target.weight = nn.Parameter(weight.T if transposed else weight)
    return result


def close(actual, expected, tolerance=1e-5):
    torch.testing.assert_close(actual.double(), expected.double(), atol=tolerance, rtol=tolerance)


def apart(first, second, distance=1e-2):
    assert (first.double() - second.double()).abs().max() > distance


def fingerprint(model):
    """Everything that a refused operation must leave as it was."""
    return (
        [(name, type(module), module.training) for name, module in model.named_modules()],
        [(name, p.requires_grad) for name, p in model.named_parameters()],
        {key: str(value.tolist()) for key, value in model.state_dict().items()},
        list(getattr(model, "peft_config", ())),
    )
