"""No tensor is lost or misnamed, whatever the adapter's name and the model's wrappers."""

import copy
import warnings

import peft
import pytest
import torch
import transformers
from adapter_kit import TOKENS, adapt, apart, bert, close, config, fingerprint, llama, mlp, perturb
from safetensors.torch import load_file
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

X = torch.linspace(-2, 2, 24).reshape(2, 12)
WEIGHTS = "adapter_model.safetensors"


def small(**changes):
    return llama(num_hidden_layers=1, use_cache=False, **changes)


@pytest.mark.parametrize("name", ["b1", "mlp", "output", "0", "scale_offset", "weight", "model"])
def test_any_name_leaves_every_adapter_whole(name, tmp_path):
    options = {"target_modules": ["up_proj", "q_proj"], "modules_to_save": ["norm"]}
    model = adapt(small(), **options)
    trainable = [p for p in model.parameters() if p.requires_grad]
    adapt(model, name, 1, **options).save_pretrained(tmp_path)
    with warnings.catch_warnings(action="error"):
        model.load_adapter(tmp_path / name, name, strict_adapter_check="error")
    assert all(p.requires_grad for p in trainable)
    for own, folder in (("default", tmp_path), (name, tmp_path / name)):
        model.set_adapter(own)
        plain = small()
        plain.load_adapter(str(folder), name)
        assert torch.equal(plain(TOKENS).logits, model(TOKENS).logits)
        wrapped = peft.PeftModel.from_pretrained(small(), folder, is_trainable=True)
        trainable = [p for p in wrapped.parameters() if p.requires_grad]
        wrapped.load_adapter(folder, name)
        assert all(p.requires_grad for p in trainable)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("train", {}),
        ("a.b", {}),
        ("up", {"modules_to_save": ["up"]}),
        ("x", {"modules_to_save": ["0"]}),
    ],
)
def test_a_name_that_cannot_work_is_refused_at_once(name, options):
    base = mlp()
    before = fingerprint(base)
    with pytest.raises(ValueError, match="rename the adapter"):
        adapt(base, name, **options)
    assert fingerprint(base) == before


def test_a_given_state_dict_is_saved_whole_or_not_at_all(tmp_path):
    model, other = adapt(mlp()), adapt(mlp(), seed=1)
    for wrapper in (torch.compile(other), nn.DataParallel(other)):
        model.save_pretrained(tmp_path, state_dict=wrapper.state_dict())
        assert torch.equal(peft.PeftModel.from_pretrained(mlp(), tmp_path)(X), other(X))
    with pytest.raises(ValueError, match="lacks 1 tensor"):
        model.save_pretrained(tmp_path, state_dict=dict(list(other.state_dict().items())[:-1]))
    with pytest.raises(ValueError, match="named 'b1'"):
        adapt(model, "b1").save_pretrained(tmp_path, state_dict=copy.deepcopy(model.state_dict()))


def wrap_block(wrapper):
    def wrap(model):
        model.model.layers[0] = wrapper(model.model.layers[0])
        return model

    return wrap


def wrap_target(model):
    attention = model.model.layers[0].self_attn
    attention.q_proj = checkpoint_wrapper(attention.q_proj)
    return model


def compiled(module):
    return torch.compile(module, backend="eager")


WRAPPERS = {
    "checkpointed block": wrap_block(checkpoint_wrapper),
    "checkpointed target": wrap_target,
    "compiled block": wrap_block(compiled),
    "compiled model": compiled,
}


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_wrappers_leave_no_trace(wrapper, when, tmp_path):
    wrap = WRAPPERS[wrapper]
    options = {"target_modules": r"model\.layers\.0\.self_attn\.[qv]_proj"}
    options["modules_to_save"] = ["input_layernorm"]
    plain = adapt(small(), **options)
    model = adapt(wrap(small()) if when == "before" else small(), **options)
    if when == "after":
        model.base_model.model = wrap(model.base_model.model)
    model.save_pretrained(tmp_path / "wrapped")
    plain.save_pretrained(tmp_path / "plain")
    saved = [load_file(tmp_path / name / WEIGHTS) for name in ("wrapped", "plain")]
    torch.testing.assert_close(*saved, atol=0, rtol=0)
    with torch.compiler.set_stance("force_eager"):
        for base in (small(), wrap(small())):
            loaded = peft.PeftModel.from_pretrained(base, tmp_path / "wrapped")
            close(loaded(TOKENS).logits, plain(TOKENS).logits)


def test_a_parallel_wrapper_is_dropped_and_a_layer_called_module_is_not(tmp_path):
    model = adapt(nn.DataParallel(mlp()), target_modules=["up"], modules_to_save=["down"])
    model.save_pretrained(tmp_path)
    close(peft.PeftModel.from_pretrained(mlp(), tmp_path)(X), model(X))

    def base():
        model = nn.Sequential()
        model.module = mlp()
        return model

    model = adapt(base())
    model.save_pretrained(tmp_path)
    assert all(key.startswith("base_model.model.module.") for key in load_file(tmp_path / WEIGHTS))
    close(peft.PeftModel.from_pretrained(base(), tmp_path)(X), model(X))


def by_transformers(base, folder):
    base.load_adapter(str(folder))
    return base


ROUTES = {"peft": peft.PeftModel.from_pretrained, "transformers": by_transformers}


@pytest.mark.parametrize("route", ROUTES)
def test_an_adapter_moves_between_a_task_model_and_its_backbone(route, tmp_path):
    load = ROUTES[route]
    model = adapt(bert(), task_type="SEQ_CLS")
    model.save_pretrained(tmp_path)
    with pytest.warns(UserWarning, match="head is left out.*classifier"):
        encoder = load(bert().bert, tmp_path)
    assert torch.equal(encoder(TOKENS)[0], model.bert(TOKENS)[0])

    model = adapt(small(), task_type="CAUSAL_LM")
    model.save_pretrained(tmp_path)
    assert torch.equal(load(small().model, tmp_path)(TOKENS)[0], model.model.model(TOKENS)[0])

    backbone = adapt(small().model)
    backbone.save_pretrained(tmp_path)
    assert torch.equal(load(small(), tmp_path)(TOKENS).logits, model(TOKENS).logits)
    deeper = llama()
    before = fingerprint(deeper)
    with pytest.raises(ValueError, match=r"another model.*layers\.1"):
        load(deeper, tmp_path)
    assert fingerprint(deeper) == before


def test_key_mapping_renames_layers_and_saved_modules(tmp_path):
    model = adapt(mlp(), target_modules=["up"], modules_to_save=["down"])
    model.save_pretrained(tmp_path / "old")
    mapping = {"^up": "first", "^down": "last"}

    def renamed():
        base = nn.Sequential()
        base.first, base.act, base.last = mlp()
        return base

    loaded = peft.PeftModel.from_pretrained(renamed(), tmp_path / "old", key_mapping=mapping)
    assert torch.equal(loaded(X), model(X))
    loaded.load_adapter(tmp_path / "old", "again", key_mapping=mapping)
    loaded.save_pretrained(tmp_path / "new")
    again = peft.PeftModel.from_pretrained(renamed(), tmp_path / "new" / "again")
    assert torch.equal(again(X), model(X))


@pytest.mark.filterwarnings("ignore:.*save_embedding_layers")
@pytest.mark.parametrize(
    "options",
    [{}, {"trainable_token_indices": [38, 39]}, {"modules_to_save": ["embed_tokens"]}],
    ids=str,
)
@pytest.mark.parametrize("route", ROUTES)
def test_resized_embeddings_travel_with_the_adapter(route, options, tmp_path):
    def resized(seed):
        base = small(tie_word_embeddings="modules_to_save" not in options)
        torch.manual_seed(seed)
        base.resize_token_embeddings(40, mean_resizing=False)
        return base

    model = adapt(resized(0), "own", **options)
    model.save_pretrained(tmp_path, save_embedding_layers=True)
    loaded = ROUTES[route](resized(1), tmp_path / "own")
    assert torch.equal(loaded(TOKENS + 3).logits, model(TOKENS + 3).logits)


def test_transformers_adds_saves_and_takes_a_state_dict(tmp_path):
    model = small()
    with pytest.raises(ValueError, match="nowhere"):
        model.add_adapter(config(target_modules=["nowhere"]))
    model.add_adapter(config())
    perturb(model)
    apart(model(TOKENS).logits, small()(TOKENS).logits)
    model.save_pretrained(tmp_path)
    assert torch.equal(by_transformers(small(), tmp_path)(TOKENS).logits, model(TOKENS).logits)
    twin = small()
    twin.load_adapter(peft_config=config(), adapter_state_dict=model.get_adapter_state_dict())
    assert torch.equal(twin(TOKENS).logits, model(TOKENS).logits)
    injected = peft.inject_adapter_in_model(
        config(target_modules=["q_proj"]), small(), state_dict=load_file(tmp_path / WEIGHTS)
    )
    peft.set_peft_model_state_dict(injected, load_file(tmp_path / WEIGHTS))
    assert torch.equal(injected(TOKENS).logits, model(TOKENS).logits)


def test_an_auto_model_takes_key_mapping(tmp_path):
    bert(transformers.BertModel).save_pretrained(tmp_path / "base")
    base = transformers.BertModel.from_pretrained(tmp_path / "base")
    outer = nn.ModuleDict({"tower": base})
    outer.name_or_path = str(tmp_path / "base")
    adapt(outer).save_pretrained(tmp_path / "adapter")
    loaded = transformers.BertModel.from_pretrained(
        tmp_path / "adapter", key_mapping={r"^tower\.": ""}
    )
    assert torch.equal(loaded(TOKENS)[0], base(TOKENS)[0])


def test_an_adapter_on_the_hub_is_checked_like_a_local_one(tmp_path):
    repository = tmp_path / "models--someone--adapter"
    model = adapt(mlp())
    model.save_pretrained(repository / "snapshots" / ("0" * 40))
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("0" * 40)
    cached = {"cache_dir": tmp_path, "local_files_only": True}
    assert torch.equal(
        peft.PeftModel.from_pretrained(mlp(), "someone/adapter", **cached)(X), model(X)
    )
    base = mlp()[:1]
    with pytest.raises(ValueError, match="another model"):
        peft.PeftModel.from_pretrained(base, "someone/adapter", **cached)
    assert type(base.up) is nn.Linear
