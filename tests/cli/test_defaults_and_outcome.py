"""What `finetune` does without flags, and what it says about the result."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from sklearn.linear_model import LogisticRegressionCV
from tiny_models import dataset_of, fail, metrics, read_csv, succeed, task_on, weights, write_csv

from groupshuffle._readers.examples import ExampleReader
from groupshuffle._readers.labels import Labels
from groupshuffle.finetuning import Settings, load
from groupshuffle.finetuning._engine.processes import Process
from groupshuffle.finetuning._recipe import Recipe
from groupshuffle.finetuning._setup import Setup
from groupshuffle.finetuning._tasks.hints import with_hints
from groupshuffle.finetuning._tasks.scores import margin_loss
from groupshuffle.finetuning._text.masking import Masking

FIXTURES = Path(__file__).parents[1] / "fixtures"
FITTED = Recipe.of(Settings(fit_head=True))
WRECKING = "--pooling", "mean", "--lr", 2, "--euclidean-lr", 2, "--epochs", 2


def untouched(folder):
    blocks = [tensor for name, tensor in weights(folder).items() if name.endswith(".b1")]
    return all(torch.equal(b, torch.eye(b.shape[-1]).expand_as(b)) for b in blocks)


def test_training_that_does_harm_is_not_saved(finetune, files, tmp_path):
    printed = succeed(*finetune(tmp_path, "scores"), *WRECKING).out
    result = metrics(tmp_path)
    assert "Training did not help, so the fitted head alone is saved" in printed
    assert "The --eval file chose it" in printed
    assert untouched(tmp_path)
    assert result["saved_epoch"] == 0
    assert result["loss"] == result["history"]["before"]["loss"] < 0.3
    assert f"pearson {result['pearson']:13.4f}{result['pearson']:9.4f}" in printed
    assert json.loads(succeed("inspect", tmp_path, "--json").out)["loss"] == result["loss"]


def test_the_last_epoch_is_saved_when_asked(finetune, tmp_path):
    printed = succeed(*finetune(tmp_path, "scores"), *WRECKING, "--keep", "last").out
    result = metrics(tmp_path)
    assert "Training did not help" in printed and "chose" not in printed
    assert not untouched(tmp_path)
    assert result["loss"] == result["history"]["evaluations"][-1]["loss"]


def test_the_best_epoch_is_what_predicts(bert, files, tmp_path):
    # Labels at 0.4 of the training file's distance from the mean are best met on the way.
    rows = read_csv(files / "scores_dev.csv")
    shrunk = [(r["sentence1"], r["sentence2"], 0.4 * float(r["score"]) + 60.3) for r in rows]
    dev = write_csv(tmp_path / "dev.csv", [tuple(rows[0]), *shrunk])
    data = "--model", bert, "--train", files / "scores_train.csv", "--eval", dev
    flags = "--no-fit-head", "--epochs", 8, "--lr", 0.01, "--euclidean-lr", 0.01
    printed = succeed("finetune", *data, "--out", tmp_path / "run", *flags).out
    result = metrics(tmp_path / "run")
    losses = [each["loss"] for each in result["history"]["evaluations"]]
    assert result["saved_epoch"] == np.argmin(losses) + 1 < 8
    assert f"Epoch {result['saved_epoch']} of 8 is saved" in printed
    succeed("predict", tmp_path / "run", "--input", dev, "--out", tmp_path / "out.csv")
    errors = [float(r["prediction"]) - float(r["score"]) for r in read_csv(tmp_path / "out.csv")]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(result["rmse"], rel=1e-3)


@pytest.mark.parametrize(("rows", "scored_on"), [(96, "cross-validation"), (3, None)])
def test_few_rows_all_train(bert, files, tmp_path, rows, scored_on):
    lines = (files / "classes_train.csv").read_text().splitlines(keepends=True)
    (tmp_path / "few.csv").write_text("".join(lines[: rows + 1]))
    data = "--model", bert, "--train", tmp_path / "few.csv", "--out", tmp_path / "run"
    assert "give --eval" in succeed("finetune", *data, "--task", "classification").out
    result = metrics(tmp_path / "run")
    assert (result["train_examples"], result["eval_examples"]) == (rows, 0)
    assert result["scored_on"] == scored_on
    assert scored_on is None or result["accuracy"] > 0.9
    assert not untouched(tmp_path / "run")
    succeed("inspect", tmp_path / "run")


def test_many_rows_spare_a_tenth(bert, files, tmp_path):
    header, *lines = (files / "classes_train.csv").read_text().splitlines(keepends=True)
    (tmp_path / "many.csv").write_text(header + "".join(lines * 25))
    data = "--model", bert, "--train", tmp_path / "many.csv", "--out", tmp_path / "run"
    outcome = succeed("finetune", *data, "--batch-size", 999, "--epochs", 1)
    assert "The held-out rows chose" in outcome.out
    result = metrics(tmp_path / "run")
    assert (result["train_examples"], result["eval_examples"]) == (2160, 240)
    assert f"at a rate of {4e-3 * (2160 / 3 / 500) ** 0.5:.3g}" in outcome.err
    assert f"rate {result['lr']:.3g}" in outcome.err and len(result["history"]["lr"]) == 3


@pytest.mark.parametrize(
    ("rows", "classes", "batch_size", "epochs"),
    [(200, 2, 16, 6), (2200, 2, 16, 2), (10**5, 2, 32, 2), (800, 70, 32, 6), (3000, 70, 64, 5)],
)
def test_the_schedule_follows_the_amount_of_data(rows, classes, batch_size, epochs):
    labels = Labels(tuple(map(str, range(classes))))
    single, pairs = (
        task_on("model", "classification", labels, texts).schedule(FITTED, range(rows))
        for texts in (1, 2)
    )
    assert (single.batch_size, single.epochs) == (batch_size, epochs)
    assert single.dropout == (epochs > 2)
    assert not pairs.dropout
    assert {"batch_size", "epochs", "dropout"} == single.reasons.keys()


@pytest.mark.parametrize(
    ("rows", "batch_size", "epochs"), [(200, 16, 6), (2400, 16, 4), (6000, 16, 2), (10**4, 32, 2)]
)
def test_pairs_get_more_steps(rows, batch_size, epochs):
    recipe = task_on("model", "classification", Labels(("a", "b")), 2).schedule(FITTED, range(rows))
    assert (recipe.batch_size, recipe.epochs) == (batch_size, epochs)


def test_dropout_that_is_asked_for_acts_from_the_first_step(bert, files, tmp_path):
    data = "--model", bert, "--train", files / "classes_train.csv", "--epochs", 1, "--no-fit-head"
    first_losses = set()
    for flag in ("--dropout", "--no-dropout"):
        succeed("finetune", *data, "--out", tmp_path / flag, flag)
        first_losses.add(metrics(tmp_path / flag)["history"]["train_loss"][0])
    assert len(first_losses) == 2


def test_masking_hides_other_words_in_each_epoch_and_no_special_token():
    rows = [[2, *range(10, 60), 3]] * 100
    dataset = dataclasses.replace(dataset_of(rows, [0] * 100), masking=Masking(0.15, 4, (2, 3, 4)))
    first, again, second = (
        dataset.in_epoch(0, epoch).inputs["input_ids"].padded(0) for epoch in (0, 0, 1)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, second)
    assert (first[:, [0, -1]] == [2, 3]).all() and ((first == rows) | (first == 4)).all()
    assert (first[:, 1:-1] == 4).mean() == pytest.approx(0.15, abs=0.015)
    assert np.array_equal(dataset.inputs["input_ids"].padded(0), rows)


def test_only_rows_that_repeat_are_masked_unless_a_flag_says(minilm_dir, tmp_path):
    rows = [("text", "label"), *[(f"a {word} film", word) for word in ("good", "bad")] * 4]
    data = "--model", minilm_dir, "--train", write_csv(tmp_path / "few.csv", rows), "--no-dropout"
    results = []
    for flags in (["--epochs", 3], ["--epochs", 3, "--masking", 0], ["--epochs", 2]):
        succeed("finetune", *data, "--out", tmp_path / "run", "--overwrite", *flags)
        results.append(metrics(tmp_path / "run"))
    assert [result["masked_share"] for result in results] == [0.15, 0, 0]
    masked, plain, _ = (sum(result["history"]["train_loss"]) for result in results)
    assert masked > 2 * plain


@pytest.mark.parametrize(("rows", "held"), [(2000, 200), (4000, 250), (8000, 400), (200_000, 5000)])
def test_a_fitted_head_holds_out_less_than_a_tenth_of_a_larger_file(rows, held):
    dataset = dataset_of([[0]] * rows, [0] * rows)
    task = task_on("model", "classification", Labels(("a", "b")))
    assert task.held_out(FITTED, None, dataset).held_out == held
    tenth = task_on("model", "causal").held_out(FITTED, None, dataset)
    assert tenth.held_out == min(rows // 10, 5000)


@pytest.mark.parametrize(
    ("given", "loss_share", "margin", "masked"),
    [
        ({}, 0.25, 3, True),
        ({}, 0.99, 0.04, False),
        ({}, 1.5, 0, False),
        ({"margin": 1, "masking": 0.2}, 1.5, 1, True),
        ({"margin": 0}, 0.25, 0, True),
        ({"epochs": 2}, 0.25, 0, False),
    ],
)
def test_margin_and_masking_follow_the_skill_of_the_head(given, loss_share, margin, masked):
    rows = [{"text": f"a {word} film", "label": word} for word in ("good", "bad")] * 4
    examples = ExampleReader().read(rows)
    task = task_on(FIXTURES / "unfinished_v3/model", "classification", examples.labels)
    setup = Setup.of(
        task, Recipe.of(Settings(**given)), examples, None, Process(torch.device("cpu"))
    )
    recipe = task.after_head(setup.recipe, setup.train_set, loss_share * np.log(2))
    dataset = task.for_training(setup.train_set, recipe)
    assert dataset.margin == pytest.approx(margin)
    assert (dataset.masking is not None) == masked


def test_a_margin_changes_the_steps_and_stays_out_of_the_loss(bert, tmp_path):
    loss = margin_loss(torch.tensor([[2.0, 0.0], [2.0, 0.0]]), torch.tensor([0, 1]), 3)
    assert loss.item() == pytest.approx(np.log1p(np.exp([1, 5])).sum())
    rows = [("text", "label"), *[(f"a {word} film", word) for word in ("good", "bad")] * 8]
    flags = "--model", bert, "--train", write_csv(tmp_path / "few.csv", rows), "--no-dropout"
    losses = []
    for margin in (0, 30):
        succeed("finetune", *flags, "--margin", margin, "--out", tmp_path / str(margin))
        assert metrics(tmp_path / str(margin))["margin"] == margin
        losses.append(metrics(tmp_path / str(margin))["history"]["train_loss"])
    plain, with_margin = losses
    assert with_margin[0] == plain[0]
    assert with_margin[1:] != plain[1:]


def test_a_language_model_is_never_masked(llama, files, tmp_path):
    data = "--model", llama, "--train", files / "prose.txt", "--max-length", 16, "--epochs", 1
    assert "not for a language model" in fail("finetune", *data, "--out", tmp_path, "--masking=.1")
    assert "one class each" in fail("finetune", *data, "--out", tmp_path, "--margin=1")


def test_three_factors_train_and_predict(finetune, files, tmp_path):
    succeed(*finetune(tmp_path), "--num-factors", 3, "--block-size", 4, "--epochs", 1)
    assert json.loads(succeed("inspect", tmp_path, "--json").out)["num_factors"] == 3
    assert any(name.endswith(".b3") for name in weights(tmp_path))
    assert "prediction" in succeed("predict", tmp_path, "--input", files / "classes_dev.csv").out


@pytest.mark.parametrize(("rows", "batch_size"), [(15, 1), (100, 4), (5000, 8)])
def test_few_chats_get_small_batches_and_other_texts_do_not(rows, batch_size):
    for chat, wanted in ((True, batch_size), (False, 8)):
        task = task_on("model", "causal", chat=chat)
        assert task.schedule(Recipe.of(Settings()), range(rows)).batch_size == wanted


@pytest.mark.parametrize(("ones", "metric"), [(50, "accuracy"), (20, "matthews")])
def test_a_dominant_class_does_not_win_by_accuracy(ones, metric):
    dataset = dataset_of([[0]] * 100, [1] * ones + [0] * (100 - ones))
    assert task_on("model", "classification", Labels(("a", "b"))).deciding_metric(dataset) == metric


@pytest.mark.parametrize("separators", [[2], [2, 2]], ids=["bert", "roberta"])
def test_hints_follow_the_overlap_where_that_beats_the_head(separators):
    shared = np.arange(80) % 4
    rows = [np.array([0, 5, 6, 7, *separators, *range(8 - n, 11 - n), 2]) for n in shared]
    dataset = dataset_of(rows, (shared > 1).astype(int))
    assert with_hints(dataset, 2, loss_to_beat=1e-9).hints is None
    likely = with_hints(dataset, 2, loss_to_beat=0.69).hints[:4, 1]
    assert likely[0] < likely[1] < 0.5 < likely[2] < likely[3]


def test_pairs_learn_hints_first_and_labels_last(bert, tmp_path, monkeypatch):
    # Hints that say nothing have a loss of log 2 at best, where the labels are easy.
    def silent(dataset, classes, _):
        return dataclasses.replace(dataset, hints=torch.full((len(dataset), classes), 0.5))

    monkeypatch.setattr("groupshuffle.finetuning._tasks.labelled.with_hints", silent)
    rows = [("the film", f"so {word} {word}", word) for word in ("good", "bad")] * 16
    data = write_csv(tmp_path / "pairs.csv", [("sentence1", "sentence2", "label"), *rows])
    succeed("finetune", "--model", bert, "--train", data, "--out", tmp_path / "run", "--lr", 0.02)
    losses = metrics(tmp_path / "run")["history"]["train_loss"]
    assert len(losses) == 12
    assert min(losses[:6]) > np.log(2) - 1e-6
    assert losses[-1] < 0.65


def test_forgetting_is_the_change_of_loss_on_another_text(llama, files, finetune, tmp_path):
    text = "a book was so bad so fine"
    (tmp_path / "other.txt").write_text(text)
    other = "--forgetting-text", tmp_path / "other.txt"
    data = "--model", llama, "--train", files / "prose.txt", "--max-length", 16
    printed = succeed("finetune", *data, *other, "--out", tmp_path / "run", "--lr", 0.03).out
    succeed("merge", tmp_path / "run", "--out", tmp_path / "merged")
    tokens = torch.tensor([[*transformers.AutoTokenizer.from_pretrained(llama)(text).input_ids, 2]])
    before, after = (
        transformers.AutoModelForCausalLM.from_pretrained(folder)(tokens, labels=tokens).loss.item()
        for folder in (llama, tmp_path / "merged")
    )
    forgetting = metrics(tmp_path / "run")["forgetting"]
    assert (forgetting["before"], forgetting["after"]) == pytest.approx((before, after), abs=1e-4)
    assert abs(after - before) > 0.01
    assert f"changed by {after - before:+.3f}"[:-1] in printed
    assert "for language models" in fail(*finetune(tmp_path / "no"), *other)


TRAIN = FIXTURES / "unfinished_v1/train.csv"
CAUSAL = "--task", "causal", "--text-column", "text", "--max-length", 8
STORED = [("v1", "v1", ()), ("v2", "v1", ()), ("v3", "v3", ()), ("v4", "v3", ())]
STORED += [("v4_causal", "v4_causal", CAUSAL)]


@pytest.mark.parametrize(("run", "model", "flags"), STORED, ids=[each[0] for each in STORED])
def test_a_stored_unfinished_run_ends_as_it_would_have(run, model, flags, tmp_path):
    stored = FIXTURES / f"unfinished_{run}"
    shutil.copy(stored / "checkpoint.safetensors", tmp_path)
    data = "--model", FIXTURES / f"unfinished_{model}/model", "--train", TRAIN, "--block-size", 4
    assert "resuming after step 1" in succeed("finetune", *data, *flags, "--out", tmp_path).err
    torch.testing.assert_close(weights(tmp_path), weights(stored), rtol=0, atol=2e-3)
    if (stored / "metrics.json").exists():
        old, new = metrics(stored), metrics(tmp_path)
        assert new["history"]["train_loss"] == pytest.approx(old["history"]["train_loss"], abs=2e-4)
        for part in (lambda m: m, lambda m: m["settings"], lambda m: m["history"]):
            assert part(old).keys() <= part(new).keys()


@pytest.mark.parametrize(("run", "model", "flags"), STORED[2:], ids=[e[0] for e in STORED[2:]])
def test_a_stored_run_predicts_as_it_did(run, model, flags):
    stored = FIXTURES / f"unfinished_{run}"
    loaded = load(stored, model=FIXTURES / f"unfinished_{model}/model")
    answers = loaded.predict(TRAIN, text_column="text", max_new_tokens=3)
    for answer, old in zip(answers, read_csv(stored / "predictions.csv"), strict=True):
        assert answer["prediction"] == old["prediction"]
        assert answer.get("probability", 0) == pytest.approx(float(old.get("probability", 0)), 1e-4)


def test_on_real_data_the_start_is_as_good_as_a_tuned_probe(data_dir, minilm_dir, tmp_path):
    def sample(name, step):
        rows = read_csv(data_dir / "banking77" / name)
        classes = sorted({row["category"] for row in rows})[:12]
        pairs = [(row["text"], row["category"]) for row in rows if row["category"] in classes]
        write_csv(tmp_path / name, [("text", "label"), *pairs[::step]])
        return tuple(map(list, zip(*pairs[::step], strict=True)))

    (texts, labels), (new, truth) = sample("train-10-per-class.csv", 1), sample("test.csv", 3)
    data = "--train", tmp_path / "train-10-per-class.csv", "--eval", tmp_path / "test.csv"
    succeed("finetune", "--model", minilm_dir, *data, "--out", tmp_path / "run", "--epochs", 1)
    succeed("merge", tmp_path / "run", "--out", tmp_path / "merged")
    answers = transformers.pipeline("text-classification", str(tmp_path / "merged"))(
        new, batch_size=32
    )
    result = metrics(tmp_path / "run")
    right = np.mean(
        [answer["label"] == label for answer, label in zip(answers, truth, strict=True)]
    )
    assert right == pytest.approx(result["accuracy"])

    batch = transformers.AutoTokenizer.from_pretrained(minilm_dir)(
        texts + new, padding=True, return_tensors="pt"
    )
    with torch.no_grad():
        states = transformers.AutoModel.from_pretrained(minilm_dir)(**batch)[0]
    embedded = torch.nn.functional.normalize((states * batch.attention_mask[..., None]).sum(1))
    probe = LogisticRegressionCV(Cs=[1, 10, 100]).fit(embedded[: len(texts)], labels)
    assert (
        result["history"]["before"]["accuracy"]
        >= probe.score(embedded[len(texts) :], truth) - 0.015
    )
