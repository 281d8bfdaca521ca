"""Adapters of more than two factors, and Cayley adapters with base points."""

import copy
from pathlib import Path

import peft
import pytest
import torch
from adapter_kit import TOKENS, adapt, apart, close, config, fingerprint, mixture, mlp, rotations
from factor_kit import multiply_out
from safetensors.torch import load_file
from torch import nn

import groupshuffle as gs
from groupshuffle.peft import fuse, plan, set_strength
from groupshuffle.peft._storage.reading import read_adapter

X = torch.linspace(-2, 2, 24).reshape(2, 12)
FIXTURES = Path(__file__).parents[1] / "fixtures"


def far_out(model):
    for rotation in rotations(model):
        rotation.set_point([-blocks for blocks in rotation.point])
    return model


def test_small_blocks_give_a_dense_rotation():
    base = nn.Sequential(nn.Linear(12, 27, bias=False))
    model = adapt(copy.deepcopy(base), block_size=3, num_factors=3, scale=False)
    (rotation,) = rotations(model)
    shuffles = [gs.perfect_shuffle(3, 9)] * 2
    undo = multiply_out([torch.eye(27)[None]] * 3, shuffles).T
    A = undo @ multiply_out(rotation.point, shuffles)
    assert A.ne(0).all()
    close(model(X), base(X).to(A) @ A.T)
    assert "27 (b=3, 3 factors)" in str(plan(model)) and plan(model)[0].parameters == 3 * 27 * 3


@pytest.mark.parametrize(
    "options",
    [
        {"num_factors": 3, "side": "both", "block_size": 5, "share": "b3"},
        {"num_factors": 4, "block_size": (2, 3), "parametrization": "cayley"},
    ],
)
def test_trains_saves_loads_and_merges(options, tmp_path):
    model, losses = peft.get_peft_model(mlp(), config(**options)), []
    close(model(X), mlp()(X))
    optimizer = gs.optim.for_finetuning(model, 0.02, euclidean_lr=0.02)
    for _ in range(10):
        optimizer.zero_grad()
        losses.append((model(X) - X).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.9 * losses[0]
    assert all(blocks.grad.any() for r in rotations(model) for blocks in r.parameters())
    model.save_pretrained(tmp_path)
    loaded = peft.PeftModel.from_pretrained(mlp(), tmp_path)
    assert torch.equal(loaded(X), model(X))
    close(loaded.merge_and_unload()(X), model(X))
    with pytest.raises(ValueError, match="differ in num_factors"):
        adapt(mlp(), **options | {"num_factors": 5}).load_adapter(tmp_path, "default")


def test_each_expert_has_a_chain_of_its_own():
    targets = {"target_modules": [], "target_parameters": ["down_proj"]}
    model = adapt(mixture(), block_size=(2, 3), num_factors=3, share="b2", **targets)
    (rotation,), parts = rotations(model), []
    for expert in range(3):
        alone = gs.GSDeepOrthogonal(12, (2, 3, 2), share="b2")
        alone.set_point([blocks.chunk(3)[expert] for blocks in rotation.point])
        parts.append(alone.dense())
    close(rotation.dense(), torch.block_diag(*parts))
    expected = model(TOKENS).logits
    close(model.merge_and_unload()(TOKENS).logits, expected)


def test_what_needs_a_geodesic_is_refused():
    model = adapt(adapt(mlp(), num_factors=3), "two", seed=1)
    before, expected = fingerprint(model), model(X)
    for attempt in (lambda: set_strength(model, 0.5), lambda: fuse(model, ["two", "default"])):
        with pytest.raises(ValueError, match=r"num_factors=3.*no geodesic"):
            attempt()
        assert fingerprint(model) == before
    set_strength(model, 0)
    close(model(X), mlp()(X))
    set_strength(model, 1)
    assert torch.equal(model(X), expected)
    for options in ({"num_factors": 1}, {"num_factors": 3.0}, {"share": "both", "num_factors": 3}):
        with pytest.raises(ValueError, match=next(iter(options))):
            config(**options)


@pytest.mark.filterwarnings("error:the state dict")
def test_base_points_are_saved_and_replaced(tmp_path):
    near = adapt(mlp(), parametrization="cayley")
    far = far_out(adapt(mlp(), seed=1, parametrization="cayley"))
    near.save_pretrained(tmp_path / "near")
    far.save_pretrained(tmp_path / "far")
    assert read_adapter(tmp_path / "far")[1]["up"].rotations[0].base1 is not None
    loaded = peft.PeftModel.from_pretrained(mlp(), tmp_path / "far")
    for name, expected in (("far", far), ("near", near), ("far", far)):
        loaded.load_adapter(tmp_path / name, "default")
        assert torch.equal(loaded(X), expected(X))


def test_a_cayley_adapter_goes_as_far_as_a_riemannian_one():
    plain, cayley = adapt(mlp(), block_size=2), adapt(mlp(), block_size=2, parametrization="cayley")
    for own, other in zip(rotations(cayley), rotations(plain), strict=True):
        own.set_point(other.point)
    before, strength = cayley(X), 12
    for model in (plain, cayley):
        fuse(model, ["default"], [strength])
        set_strength(model, strength)
    assert any(key.endswith("fused.output.0.base1") for key in cayley.state_dict())
    close(cayley(X), plain(X), 1e-4)
    apart(cayley(X), before)
    set_strength(cayley, 1)
    assert torch.equal(cayley(X), before)
    cayley.set_adapter("fused")
    close(cayley(X), plain(X), 1e-4)


def test_a_scale_first_used_under_a_transform_leaves_nothing_behind():
    model = adapt(mlp()).requires_grad_(False)
    twin = copy.deepcopy(model)
    set_strength(twin, 0.5)
    for layer in (model.up, model.down):
        layer.set_scale("default", 0.5)
    torch.func.jacrev(model)(X)
    close(model(X), twin(X))
    assert not torch._C._functorch.is_functorch_wrapped_tensor(
        model.up.running(["default"])[0].output[0].b1
    )


@pytest.mark.parametrize("name", ["adapter_v2_cayley", "adapter_v3"])
def test_stored_adapters_still_open(name):
    recorded = load_file(FIXTURES / name / "base_and_outputs.safetensors")
    x, expected = recorded.pop("x"), recorded.pop("y")
    base = nn.Sequential(nn.Linear(8, 8))
    base.load_state_dict(recorded)
    close(peft.PeftModel.from_pretrained(base, FIXTURES / name)(x), expected)
