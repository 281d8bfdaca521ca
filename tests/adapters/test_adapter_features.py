"""peft's features and conventions, casts, and warnings about adapters that do nothing."""

import copy
import re
import warnings
from itertools import product

import peft
import peft.functional
import pytest
import torch
import transformers
from adapter_kit import (
    TOKENS,
    adapt,
    apart,
    bert,
    close,
    config,
    fingerprint,
    llama,
    mlp,
    reference,
    rotations,
)
from torch import nn
from torch.optim.swa_utils import AveragedModel

import groupshuffle as gs
from groupshuffle.peft import fuse, set_strength
from groupshuffle.peft._libraries.versions import check_versions

X = torch.randn(5, 12, generator=torch.Generator().manual_seed(0))


def small(**changes):
    return llama(num_hidden_layers=1, **changes)


def two(base, **options):
    return adapt(adapt(base, "a", **options), "b", 1, **options).eval()


def test_a_model_holds_its_config_and_a_second_model_does_not_disturb_it(tmp_path):
    settings, base = config(), mlp()
    model = peft.get_peft_model(base, settings)
    assert model.peft_config["default"] is settings
    settings.parametrization, settings.block_size = "cayley", 6
    second = peft.get_peft_model(small(), settings)
    assert {rotation.parametrization for rotation in rotations(second)} == {"cayley"}
    model.save_pretrained(tmp_path)
    assert gs.peft.plan(peft.PeftModel.from_pretrained(mlp(), tmp_path)) == gs.peft.plan(model)


def test_merging_twice_and_unmerging_twice_warn():
    model = adapt(mlp())
    expected = model(X)
    for call, message in (
        (model.merge_adapter, "already merged"),
        (model.unmerge_adapter, "Already"),
    ):
        call()
        with pytest.warns(UserWarning, match=message):
            call()
        close(model(X), expected)


@pytest.mark.parametrize(
    ("route", "method"),
    [
        *product(
            ["functional", "transformers", "one layer"], ["merge_adapter", "merge_and_unload"]
        ),
        ("functional", "add_adapter"),
    ],
)
def test_the_running_adapter_is_kept_however_it_was_activated(route, method):
    model = two(bert(), task_type="SEQ_CLS")
    first = model(TOKENS).logits
    if route == "functional":
        peft.functional.set_adapter(model, "b")
    elif route == "transformers":
        model.get_base_model()._hf_peft_config_loaded = True
        model.get_base_model().set_adapter("b")
    else:
        model.bert.pooler.dense.set_adapter("b")
    expected = model(TOKENS).logits
    apart(expected, first)
    result = getattr(model, method)(*("c", config()) * (method == "add_adapter"))
    close((result or model)(TOKENS).logits, expected)


def test_a_disabled_adapter_is_not_merged_in_silence():
    model = adapt(mlp())
    model.disable_adapter_layers()
    with pytest.warns(UserWarning, match="disabled adapters are not merged"):
        assert torch.equal(model.merge_and_unload()(X), mlp()(X))


def test_a_name_that_matches_nothing_gets_a_warning():
    with pytest.warns(UserWarning, match=r"\['sideways'\] in target_modules"):
        adapt(mlp(), target_modules=["up", "sideways"])
    with pytest.warns(UserWarning, match="'down'.*another adapter trains them in full"):
        adapt(adapt(mlp(), "a", modules_to_save=["down"]), "b")


class Careless(nn.Module):
    def __init__(self):
        super().__init__()
        self.called, self.read, self.ignored = (nn.Linear(12, 12) for _ in range(3))

    def forward(self, x):
        return nn.functional.linear(self.called(x), self.read.weight), self.ignored(x)


def test_adapters_that_cannot_learn_are_reported_once():
    model = adapt(Careless())
    optimizer = gs.optim.for_finetuning(model)
    with pytest.warns(UserWarning, match=r"\['read'\].*not called"):
        model(X)[0].sum().backward()
    with pytest.warns(UserWarning, match=r"\['ignored'\].*no gradient"):
        optimizer.step()
    with warnings.catch_warnings(action="error"):
        model(X)[0].sum().backward()
        optimizer.step()
        base = Careless()
        advised = adapt(
            copy.deepcopy(base), target_modules=["called"], target_parameters=["read.weight"]
        )
        close(advised(X)[0], reference(advised, base)(X.double())[0])


def test_wavlm_is_handed_its_adapted_weights():
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    front = {"conv_dim": (8,), "conv_stride": (4,), "conv_kernel": (8,)}
    settings = transformers.WavLMConfig(num_hidden_layers=1, **sizes, **front)
    base, sound = transformers.WavLMModel(settings).eval(), torch.randn(2, 64)
    model = adapt(copy.deepcopy(base), target_modules=["q_proj", "v_proj", "out_proj"])
    hidden = model(sound)[0]
    close(hidden, reference(model, base)(sound.double())[0])
    hidden.pow(3).sum().backward()
    assert all(p.grad.any() for p in model.parameters() if p.requires_grad)


def cast_data(model, *dtypes):
    for parameter in model.parameters():
        for dtype in dtypes if parameter.requires_grad else ():
            parameter.data = parameter.data.to(dtype)


def adapter_values(model):
    return [p for p in model.parameters() if p.requires_grad]


@pytest.mark.parametrize("parametrization", ["riemannian", "cayley"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float8_e4m3fn])
@pytest.mark.parametrize("noticed_by", ["module cast", "forward", "optimiser", "step", "save"])
def test_blocks_survive_any_cast_bit_for_bit(noticed_by, dtype, parametrization):
    twin = adapt(mlp(), parametrization=parametrization)
    model = copy.deepcopy(twin)
    optimizer = gs.optim.for_finetuning(model)
    if noticed_by == "module cast":
        model.to(dtype)
    elif noticed_by == "optimiser":
        cast_data(model, dtype, *[torch.float32] * (dtype.itemsize == 2))
        gs.optim.for_finetuning(model)
    else:
        cast_data(model, dtype)
        if noticed_by == "step" and parametrization == "riemannian":
            optimizer.step()
        elif noticed_by == "save":
            peft.get_peft_model_state_dict(model)
        else:
            assert torch.equal(model(X), twin(X))
    torch.testing.assert_close(adapter_values(model), adapter_values(twin), atol=0, rtol=0)


def test_blocks_whose_exact_values_are_gone_return_to_the_manifold():
    model = adapt(mlp())
    for parameter, other in zip(*map(adapter_values, (model, adapt(mlp(), seed=1))), strict=True):
        parameter.data = other.data.bfloat16()
    close(model(X), adapt(mlp(), seed=1)(X), 1e-2)
    assert max(rotation.orthogonality_error() for rotation in rotations(model)) < 2e-6


def test_an_average_of_weights_is_saved_as_the_nearest_rotations(tmp_path):
    average = AveragedModel(adapt(mlp()))
    for seed in range(3):
        average.update_parameters(adapt(mlp(), seed=seed))
    before = fingerprint(average)
    with pytest.warns(UserWarning, match="nearest rotations"):
        average.module.save_pretrained(tmp_path)
    assert fingerprint(average) == before
    loaded = peft.PeftModel.from_pretrained(mlp(), tmp_path)
    for stored, mean in zip(rotations(loaded), rotations(average), strict=True):
        stretch = stored.b1.mT @ mean.b1  # symmetric and positive exactly for the polar factor
        close(stretch, stretch.mT)
        assert torch.linalg.eigvalsh(stretch).min() > 0.8 and stored.orthogonality_error() < 1e-6


def test_rows_take_their_own_adapters_heads_and_tokens():
    model = adapt(
        bert(), "a", task_type="SEQ_CLS", trainable_token_indices=TOKENS[:, 1].unique().tolist()
    )
    adapt(model, "b", 1, task_type="SEQ_CLS", target_modules=["value"], side="both").eval()
    names, expected = ["b", "__base__", "a", "b"], []
    for row, name in enumerate(names):
        if name != "__base__":
            model.set_adapter(name)
        expected.append((bert() if name == "__base__" else model)(TOKENS).logits[row])
    close(model(TOKENS, adapter_names=names).logits, torch.stack(expected))
    close(model(TOKENS).logits[0], expected[0])


def test_rows_keep_their_adapters_through_beam_search():
    model = two(small(), task_type="CAUSAL_LM")
    settings = {"input_ids": TOKENS[:2], "max_new_tokens": 3, "min_new_tokens": 3, "num_beams": 2}
    mixed = model.generate(adapter_names=["a", "b"], **settings)
    for row, name in enumerate("ab"):
        model.set_adapter(name)
        alone = model.generate(**settings)
        assert torch.equal(mixed[row], alone[row])
    assert not torch.equal(mixed, alone)


@pytest.mark.parametrize(
    ("prepare", "names", "message"),
    [
        ("eval", ["a"] * 3, "3 entries.*4 rows"),
        ("eval", ["a", "c"] * 2, "no adapter named 'c'"),
        ("train", ["a"] * 4, "training mode"),
        ("merge_adapter", ["a"] * 4, "unmerge"),
    ],
)
def test_rows_that_cannot_be_served_are_refused(prepare, names, message):
    model = two(mlp())
    getattr(model, prepare)()
    with pytest.raises(ValueError, match=message):
        model(X[:4], adapter_names=names)
    close(model(X), reference(model, mlp(), ["a"])(X.double()))


def test_rows_that_pool_differently_are_refused():
    model = adapt(bert(), task_type="SEQ_CLS", pooling="mean").eval()
    with pytest.raises(ValueError, match="pool"):
        model(TOKENS, adapter_names=["default", "__base__"] * 2)


@pytest.mark.parametrize("tied", [False, True])
def test_trainable_tokens_load_merge_scale_and_fuse(tied, tmp_path):
    def base():
        return small(tie_word_embeddings=tied)

    rows = TOKENS[0, :2].tolist()
    model = adapt(base(), trainable_token_indices=rows)
    dense = reference(model, base())
    trained = model.get_input_embeddings().token_adapter.trainable_tokens_delta["default"]
    dense.model.embed_tokens.weight.data[rows] = trained.detach().double()
    expected = dense(TOKENS).logits
    close(model(TOKENS).logits, expected)
    model.save_pretrained(tmp_path)
    close(peft.PeftModel.from_pretrained(base(), tmp_path)(TOKENS).logits, expected)
    model.merge_adapter()
    fuse(model, ["default"], [1])
    set_strength(model, 0)
    close(model(TOKENS).logits, base()(TOKENS).logits)
    model.unmerge_adapter()
    model.set_adapter("fused")
    close(model.merge_and_unload()(TOKENS).logits, expected)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"trainable_token_indices": [37]}, ValueError, "between 0 and 36"),
        ({"trainable_token_indices": [1, 1]}, ValueError, "distinct"),
        ({"trainable_token_indices": {"nowhere": [1]}}, ValueError, "nowhere"),
        ({"trainable_token_indices": [1], "target_modules": ["lm_head"]}, ValueError, "tied"),
        ({"modules_to_save": ["layers"], "target_modules": ["lm_head"]}, TypeError, "ModuleList"),
    ],
)
def test_what_peft_would_refuse_half_way_is_refused_first(options, error, message):
    base = small(tie_word_embeddings=True)
    before = fingerprint(base)
    with pytest.raises(error, match=message):
        adapt(base, **options)
    assert fingerprint(base) == before


def as_lora(model, base, rank, **options):
    settings, tensors = peft.convert_to_lora(model, rank, **options)
    converted = peft.get_peft_model(base, settings)
    peft.set_peft_model_state_dict(converted, tensors)
    return converted


@pytest.mark.filterwarnings("error:.*relative error", "ignore:fan_in_fan_out")
def test_conversion_to_lora_is_exact_at_full_rank():
    model = adapt(adapt(mlp(), side="both"), "b", 1, target_modules=["down"])
    close(as_lora(model, mlp(), 12)(X), reference(model, mlp())(X.double()))
    other = as_lora(model, mlp(), 12, adapter_name="b")
    close(other(X), reference(model, mlp(), ["b"])(X.double()))
    base = nn.Sequential(transformers.Conv1D(8, 12))
    model = adapt(copy.deepcopy(base))
    close(as_lora(model, copy.deepcopy(base), 8)(X), reference(model, base)(X.double()))


@pytest.mark.parametrize("rank", [3, 0.7])
def test_conversion_reports_the_error_of_its_rank(rank):
    model = adapt(mlp())
    with pytest.warns(UserWarning, match="relative error") as caught:
        merged = as_lora(model, mlp(), rank).merge_and_unload()
    exact, plain = reference(model, mlp()), mlp()

    def distance(first, second):
        pairs = zip(first.parameters(), second.parameters(), strict=True)
        return torch.cat([(a - b).flatten() for a, b in pairs]).norm().item()

    (warning,) = caught
    reported = float(re.search(r"error of ([\d.]+)%", str(warning.message))[1])
    assert reported == pytest.approx(
        100 * distance(merged, exact) / distance(plain, exact), abs=0.06
    )


def test_what_lora_cannot_express_is_not_converted():
    with pytest.raises(ValueError, match="pooling"):
        peft.convert_to_lora(adapt(bert(), task_type="SEQ_CLS", pooling="mean"), 4)
    with pytest.raises(TypeError, match="GSConvolutionLayer"):
        peft.convert_to_lora(adapt(nn.Sequential(nn.Conv1d(4, 4, 3)), target_modules=["0"]), 4)


def test_an_untested_peft_is_named_at_import(monkeypatch):
    monkeypatch.setattr(peft, "__version__", "0.23.0.dev0")
    with pytest.warns(UserWarning, match=r"tested with peft 0\.22, not with 0\.23"):
        check_versions()
    monkeypatch.setattr(peft, "__version__", "0.9.1")
    with pytest.raises(ImportError, match=r"need peft 0\.22.*pip install"):
        check_versions()
