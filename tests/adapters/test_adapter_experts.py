"""`target_parameters`, and the fused weights of mixtures of experts."""

import copy
from pathlib import Path

import peft
import pytest
import torch
from adapter_kit import TOKENS, adapt, apart, close, fingerprint, mixture, mlp, reference, rotations
from safetensors.torch import load_file
from torch import nn

import groupshuffle as gs
from groupshuffle.peft import fuse, plan, set_strength

EXPERTS = {"target_modules": [], "target_parameters": ["gate_up_proj", "down_proj"]}


def adapted(model):
    return {row.name.split(".", 3)[-1] for row in plan(model)}


@pytest.mark.parametrize(
    ("kind", "changes", "options"),
    [
        ("Qwen3Moe", {}, {"side": "both", "block_size": 7}),
        ("Qwen3Moe", {"experts_implementation": "grouped_mm"}, {"parametrization": "cayley"}),
        ("GptOss", {"head_dim": 6}, {"side": "both", "share": "b1"}),
    ],
)
def test_each_expert_gets_its_own_dense_weight(kind, changes, options, tmp_path):
    model = adapt(mixture(kind, **changes), **EXPERTS, **options)
    plain = changes | {"experts_implementation": "eager"}
    expected = reference(model, mixture(kind, **plain))(TOKENS).logits
    apart(expected, mixture(kind, **changes)(TOKENS).logits)
    close(model(TOKENS).logits, expected)
    model.save_pretrained(tmp_path)
    loaded = peft.PeftModel.from_pretrained(mixture(kind, **changes), tmp_path)
    close(loaded(TOKENS).logits, expected)
    before = fingerprint(model)
    model.merge_adapter()
    close(model(TOKENS).logits, expected)
    model.unmerge_adapter()
    assert fingerprint(model) == before
    model.merge_adapter()
    with model.disable_adapter():
        close(model(TOKENS).logits, mixture(kind, **changes)(TOKENS).logits)
    close(model.merge_and_unload()(TOKENS).logits, expected)


def test_experts_train_and_take_strength_and_fusion():
    model = adapt(mixture(), **EXPERTS)
    optimizer, losses = gs.optim.for_finetuning(model, 0.02), []
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(model(TOKENS, labels=TOKENS).loss)
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    assert all(r.b1.grad.flatten(1).any(1).all() for r in rotations(model))
    assert max(r.orthogonality_error() for r in rotations(model)) < 2e-6
    fuse(model, ["default"], [0.5])
    set_strength(model, 0.5)
    half = model(TOKENS).logits
    model.set_adapter("fused")
    close(model(TOKENS).logits, half)
    with pytest.raises(ValueError, match="all rows share"):
        model(TOKENS, adapter_names=["default"] * 4)


BOTH = {"mlp.experts.gate_up_proj", "mlp.experts.down_proj"}


@pytest.mark.parametrize(
    ("kind", "targets", "expected"),
    [
        ("Qwen3Moe", ["gate_proj", "up_proj", "down_proj"], BOTH),
        ("Qwen3Moe", r".*experts\.\d+\.down_proj", {"mlp.experts.down_proj"}),
        ("Qwen3Moe", ["experts"], BOTH),
        ("Mixtral", ["w1", "w2", "w3", "gate"], BOTH | {"mlp.gate.weight"}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_names_of_the_former_layers_select_experts(kind, targets, expected):
    model = adapt(mixture(kind), target_modules=targets)
    assert adapted(model) == expected
    close(model(TOKENS).logits, reference(model, mixture(kind))(TOKENS).logits)


def test_all_linear_takes_experts_and_passes_over_a_narrow_gate(tmp_path):
    base = mixture("Qwen2Moe", shared_expert_intermediate_size=8)
    with pytest.warns(UserWarning, match="skips 1 layer.*shared_expert_gate"):
        model = adapt(copy.deepcopy(base))
    assert adapted(model) > BOTH | {"mlp.shared_expert.up_proj"}
    model.save_pretrained(tmp_path)
    close(peft.PeftModel.from_pretrained(base, tmp_path)(TOKENS).logits, model(TOKENS).logits)


def test_half_of_a_fused_weight_is_skipped_with_a_warning():
    with pytest.warns(UserWarning, match="experts fuse gate_proj and up_proj"):
        model = adapt(mixture(), target_modules=["q_proj", "up_proj"])
    assert adapted(model) == {"self_attn.q_proj"}


def test_a_matrix_can_be_adapted_as_a_parameter():
    base, x = nn.Sequential(nn.MultiheadAttention(8, 2)), torch.randn(3, 2, 8)
    model = adapt(copy.deepcopy(base), target_modules=None, target_parameters=["in_proj_weight"])
    close(model.base_model.model[0](x, x, x)[0], reference(model, base)[0](*[x.double()] * 3)[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_modules": ["up"], "target_parameters": ["up.weight"]}, "Choose one"),
        ({"target_modules": [], "target_parameters": ["up.bias"]}, "neither a matrix"),
        ({"target_modules": [], "target_parameters": ["nothing"]}, "not found.*nothing"),
    ],
)
def test_bad_parameters_change_nothing(options, message):
    base = mlp()
    with pytest.raises(ValueError, match=message):
        adapt(base, **options)
    assert fingerprint(base) == fingerprint(mlp())


def test_stored_experts_and_tokens_still_open():
    folder = Path(__file__).parents[1] / "fixtures" / "adapter_v2_experts"
    recorded = load_file(folder / "base_and_outputs.safetensors")
    tokens, expected = recorded.pop("x"), recorded.pop("y")
    base = mixture(hidden_size=8, moe_intermediate_size=4)
    base.load_state_dict(recorded)
    close(peft.PeftModel.from_pretrained(base, folder)(tokens).logits, expected)
