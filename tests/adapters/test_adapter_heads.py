import copy
import json
from pathlib import Path

import numpy as np
import peft
import pytest
import torch
import transformers
from adapter_kit import adapt, apart, bert, close, config, fingerprint, llama
from safetensors.torch import load_file
from sklearn.linear_model import LogisticRegression, Ridge

import groupshuffle as gs
from groupshuffle.peft import fit_head, fuse
from groupshuffle.peft._heads import fitting, pooling
from groupshuffle.peft._heads import probe as probing

Classifier = transformers.AutoModelForSequenceClassification
SIZES = {"vocab_size": 37, "hidden_size": 24, "num_attention_heads": 2, "num_hidden_layers": 1}


def classifier(kind, outputs=3):
    torch.manual_seed(1)
    sizes = SIZES | {"hidden_dim" if kind == "distilbert" else "intermediate_size": 32}
    settings = transformers.AutoConfig.for_model(
        kind, **sizes, initializer_range=0.2, pad_token_id=1, num_labels=outputs
    )
    return Classifier.from_config(settings).eval()


def wrapped(base, **options):
    return peft.get_peft_model(base, config(task_type="SEQ_CLS", **options))


def rows(count=60, seed=0):
    """Padded rows whose class shows in every token but the first."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(count) % 3
    tokens = 3 + 4 * labels[:, None] + torch.randint(4, (count, 7), generator=generator)
    tokens[:, 0] = 2
    mask = torch.arange(7) < torch.randint(4, 8, (count, 1), generator=generator)
    return {"input_ids": tokens.where(mask, 1), "attention_mask": mask.long(), "labels": labels}


NEW = rows(30, seed=1)


def logits(model):
    return model(input_ids=NEW["input_ids"], attention_mask=NEW["attention_mask"]).logits


def accuracy(model):
    return (logits(model).argmax(1) == NEW["labels"]).float().mean()


@pytest.mark.parametrize("kind", pooling.ARCHITECTURES)
def test_the_mean_survives_saving_and_merging(kind, tmp_path):
    model = wrapped(classifier(kind), pooling="mean")
    base = model.get_base_model()
    features = fitting._features(base, fitting.last_layer(base), NEW, "mean")[0]["mean"]
    fit_head(model, rows())
    close(logits(model), fitting.last_layer(base)(features))
    assert accuracy(model) > 0.85
    optimizer = gs.optim.for_finetuning(model, 0.05)
    model(**rows()).loss.backward()
    assert all(p.grad is not None for p in model.parameters() if p.requires_grad)
    optimizer.step()
    expected = logits(model)

    model.save_pretrained(tmp_path / "adapter")
    close(logits(peft.PeftModel.from_pretrained(classifier(kind), tmp_path / "adapter")), expected)
    plain = classifier(kind)
    plain.load_adapter(str(tmp_path / "adapter"))
    close(logits(plain), expected)
    close(logits(copy.deepcopy(model)), expected)
    merged = model.merge_and_unload()
    close(logits(merged), expected, 1e-4)
    merged.save_pretrained(tmp_path / "merged")
    for dtype, tolerance in (("float32", 1e-4), ("float16", 0.02), ("bfloat16", 0.15)):
        close(
            logits(Classifier.from_pretrained(tmp_path / "merged", dtype=dtype)),
            expected,
            tolerance,
        )


def test_the_head_reads_the_normalised_mean_of_the_real_tokens():
    base = classifier("bert")
    states = base.bert(NEW["input_ids"], NEW["attention_mask"])[0].double()
    means = torch.stack(
        [s[m.bool()].mean(0) for s, m in zip(states, NEW["attention_mask"], strict=True)]
    )
    centred = means + states[:, 0] / 256
    centred = centred - centred.mean(1, keepdim=True)
    features = torch.tanh(centred / centred.std(1, correction=0, keepdim=True) / 8)
    expected = base.classifier(features.float())
    model = wrapped(base, pooling="mean")
    close(logits(model), expected)
    close(model(NEW["input_ids"], NEW["attention_mask"], return_dict=False)[0], expected)
    close(base.bert(NEW["input_ids"], NEW["attention_mask"], return_dict=False)[1], features)


def test_pooling_follows_the_adapter_that_runs():
    plain = logits(classifier("bert"))
    model = wrapped(classifier("bert"), pooling="mean")
    pooled = logits(model)
    apart(pooled, plain)
    with model.disable_adapter():
        close(logits(model), plain)
    model.add_adapter("other", config(task_type="SEQ_CLS"))
    close(logits(model), pooled)
    with pytest.raises(ValueError, match="same pooling"):
        fuse(model, ["default", "other"])
    model.set_adapter("other")
    close(logits(model), plain)
    close(logits(copy.deepcopy(model).merge_and_unload()), plain)
    model.set_adapter("default")
    model.merge_adapter()
    close(logits(model), pooled)
    model.unmerge_adapter()
    close(logits(model.unload()), plain)


def test_an_adapter_does_not_load_into_one_that_pools_otherwise(tmp_path):
    wrapped(classifier("bert"), pooling="mean").save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="differ in pooling"):
        wrapped(classifier("bert")).load_adapter(tmp_path, "default")


@pytest.mark.parametrize("kind", ["mpnet", "llama", "gpt2"])
def test_other_architectures_keep_their_pooling_and_get_a_fitted_head(kind):
    base = classifier(kind)
    before = fingerprint(base)
    with pytest.raises(ValueError, match="keep its own pooling"):
        wrapped(base, pooling="mean")
    assert fingerprint(base) == before
    model = wrapped(base).train()
    fit_head(model, [rows(), rows(seed=2)])
    assert model.training
    assert model.peft_config["default"].pooling == "own"
    assert accuracy(model.eval()) > 0.85


def blind_first_token(base):
    """Without attention the first token is the same in every row."""
    base.bert.encoder.layer[0].attention.output.dense.weight.data.zero_()
    return base


@pytest.mark.parametrize("stated", [None, "mean", "cls"])
@pytest.mark.parametrize("informative", ["first", "rest"])
def test_a_sentence_encoder_states_its_pooling_and_otherwise_the_rows_decide(
    stated, informative, tmp_path
):
    base, batch = blind_first_token(classifier("bert")), rows()
    if informative == "first":
        batch["input_ids"][:, 1:] = torch.randint(3, 37, (60, 6))
        batch["input_ids"][:, 0] = 3 + batch["labels"]
    base.name_or_path = str(tmp_path)
    if stated:
        (tmp_path / "p").mkdir()
        (tmp_path / "modules.json").write_text('[{"path": "p", "type": "models.Pooling"}]')
        modes = {"pooling_mode_mean_tokens": stated == "mean"}
        (tmp_path / "p" / "config.json").write_text(json.dumps(modes))
    model = wrapped(base)
    fit_head(model, batch)
    takes_mean = stated == "mean" or informative == "rest"
    assert model.peft_config["default"].pooling == ("mean" if takes_mean else "own")


@pytest.mark.parametrize(("separators", "expected"), [((6,), "mean"), ((3, 6), "own")])
def test_pairs_of_texts_keep_the_models_own_pooling(separators, expected):
    batch = rows()
    batch["input_ids"][:, separators] = 36
    model = wrapped(blind_first_token(classifier("bert")))
    fit_head(model, batch | {"attention_mask": torch.ones(60, 7, dtype=torch.long)})
    assert model.peft_config["default"].pooling == expected


def test_the_chosen_pooling_is_saved_and_the_callers_config_stays_open(tmp_path):
    given = config(task_type="SEQ_CLS")
    model = peft.get_peft_model(blind_first_token(classifier("bert")), given)
    fit_head(model, rows())
    model.save_pretrained(tmp_path)
    assert (given.pooling, peft.PeftConfig.from_pretrained(tmp_path).pooling) == (None, "mean")


@pytest.mark.parametrize("kind", ["bert", "roberta", "distilbert"])
def test_what_the_fit_froze_stays_frozen(kind, tmp_path):
    def trainable(model):
        return {name for name, p in model.named_parameters() if p.requires_grad}

    model = wrapped(classifier(kind), pooling="mean")
    everything = trainable(model)
    fit_head(model, rows())
    expected = trainable(model)
    assert expected < everything
    model.save_pretrained(tmp_path)
    loaded = peft.PeftModel.from_pretrained(classifier(kind), tmp_path, is_trainable=True)
    assert trainable(loaded) == expected
    resumed = wrapped(classifier(kind), pooling="mean")
    resumed.load_adapter(tmp_path, "default", is_trainable=True)
    assert trainable(resumed) == expected
    with model.disable_adapter():
        pass
    assert trainable(model) == expected
    model.set_adapter("default")
    assert trainable(model) == expected
    reused = peft.get_peft_model(classifier(kind), model.peft_config["default"])
    assert trainable(reused) == everything


def test_a_trained_head_that_beats_the_probe_is_kept():
    teacher = wrapped(classifier("bert"))
    fit_head(teacher, rows(120))
    merged = teacher.merge_and_unload()
    expected = logits(merged)
    model = wrapped(merged)
    fit_head(model, rows(6))
    close(logits(model), expected)


@pytest.mark.parametrize("outputs", [1, 3], ids=["numbers", "several labels"])
def test_other_kinds_of_label(outputs):
    def targets(batch):
        labels = batch["labels"]
        return labels - 1.0 if outputs == 1 else (labels[:, None] >= torch.arange(3)).float()

    model = wrapped(classifier("bert", outputs))
    known = rows(120 if outputs == 1 else 60)  # With 60, one number lands on 0.5 within rounding.
    fit_head(model, known | {"labels": targets(known)})
    answers = logits(model)[:, 0].round() if outputs == 1 else (logits(model) > 0).float()
    assert (answers == targets(NEW)).float().mean() > (0.99 if outputs == 1 else 0.9)


@pytest.mark.parametrize(
    ("batches", "cause"),
    [
        ([], "no batches"),
        ([{"input_ids": NEW["input_ids"]}], '"labels"'),
        ([{"input_ids": [2, 3], "labels": 1}], "DataLoader"),
        (NEW | {"labels": NEW["labels"] + 1}, "from 0 to 2"),
        (NEW | {"labels": NEW["labels"] / 3}, "num_labels=1"),
        (NEW | {"labels": NEW["labels"] / 0}, "not all finite"),
        (NEW | {"labels": NEW["labels"][1:]}, "one label for each row"),
    ],
)
def test_bad_batches_change_nothing(batches, cause):
    model = wrapped(classifier("bert"))
    before = fingerprint(model), logits(model).tolist()
    with pytest.raises(ValueError, match=cause):
        fit_head(model, batches)
    assert (fingerprint(model), logits(model).tolist()) == before


def test_a_model_without_a_head_is_refused():
    with pytest.raises(ValueError, match="SEQ_CLS"):
        fit_head(adapt(llama(), task_type="CAUSAL_LM"), NEW)


@pytest.mark.parametrize("outputs", [1, 4])
def test_the_probe_is_scikit_learns_at_the_same_penalty(outputs, monkeypatch):
    monkeypatch.setattr(probing, "_FREEDOMS", (3.0,))
    features = torch.randn(200, 6, dtype=torch.float64) * 5 + 2
    scores = features[:, :outputs] / 5 + torch.randn(200, outputs)
    targets = scores if outputs == 1 else scores.argmax(1)
    probe = probing.fit_probe(features, targets, outputs, bias=True)
    spread = np.sqrt(features.numpy().var(0).sum())
    answers = features @ probe.weight.T + probe.bias
    if outputs == 1:
        expected = Ridge(1 / 6).fit(features / spread, targets).predict(features / spread)
    else:
        fitted = LogisticRegression(C=3, tol=1e-8).fit(features / spread, targets)
        expected, answers = fitted.predict_proba(features / spread), answers.softmax(1)
    close(answers.flatten(), torch.tensor(expected).flatten(), 3e-3)


def test_validation_does_not_see_the_rows_that_it_scores():
    features, labels = torch.randn(100, 200), torch.arange(100) % 2
    probe = probing.fit_probe(features, labels, 2, bias=True)
    assert sorted(probe.rows.tolist()) == list(range(100))
    assert (probe.outputs.argmax(1) == labels[probe.rows]).float().mean() < 0.65
    assert probe.loss == pytest.approx(np.log(2), abs=0.02)


def test_features_with_little_spread_get_a_soft_head_with_the_same_decisions():
    features = torch.randn(100, 5, dtype=torch.float64)
    labels = features[:, :3].argmax(1)
    near, far = (probing.fit_probe(features + offset, labels, 3, True) for offset in (0, 100))
    decisions = (features @ near.weight.T + near.bias).argmax(1)
    assert torch.equal(((features + 100) @ far.weight.T + far.bias).argmax(1), decisions)
    assert far.weight.norm() / 3**0.5 * 100 * 5**0.5 == pytest.approx(probing._MAX_GAIN, rel=0.01)


def test_format_version_2_still_opens():
    folder = Path(__file__).parents[1] / "fixtures" / "adapter_v2"
    recorded = load_file(folder / "base_and_outputs.safetensors")
    tokens, expected = recorded.pop("x"), recorded.pop("y")
    base = bert(hidden_size=8, intermediate_size=8, max_position_embeddings=8)
    base.load_state_dict(recorded)
    close(peft.PeftModel.from_pretrained(base, folder)(tokens).logits, expected)


def test_the_default_rate_follows_the_model():
    def rate(model):
        return gs.optim.for_finetuning(model).param_groups[0]["lr"]

    with torch.device("meta"):
        for depth, expected in ((1, 4e-3), (6, 4e-3), (12, 2e-3), (25, 1e-3)):
            assert rate(
                wrapped(bert(num_hidden_layers=depth), target_modules=["key"])
            ) == pytest.approx(expected)
        assert rate(peft.get_peft_model(llama(), config(task_type="CAUSAL_LM"))) == 1e-3
        assert rate(peft.get_peft_model(llama(), config())) == 1e-3
        assert rate(wrapped(bert()).parameters()) == 1e-3
    assert rate(gs.GSOrthogonal(8, 4)) == 1e-3


def test_a_transformers_model_is_balanced_unless_told():
    def stepped(build, **options):
        model = peft.get_peft_model(build(), config())
        trainable = [p for p in model.parameters() if p.requires_grad]
        for parameter in trainable:
            parameter.grad = torch.randn_like(parameter) ** 3
        gs.optim.for_finetuning(model, **options).step()
        return torch.cat([p.flatten() for p in trainable])

    for build, balanced in ((llama, True), (bert, True)):
        assert torch.equal(stepped(build), stepped(build, balance=balanced))
        assert not torch.equal(stepped(build), stepped(build, balance=not balanced))


@pytest.mark.parametrize(("count", "expected"), [(10, 4e-3), (1125, 6e-3), (10**6, 8e-3)])
def test_many_rows_raise_the_rate_of_a_classifier_alone(count, expected):
    assert gs.optim.default_lr(bert(), rows_per_class=count) == pytest.approx(expected)
    assert gs.optim.default_lr(llama(), rows_per_class=count) == 1e-3
