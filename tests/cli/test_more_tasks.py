"""What is particular to tagging, pictures, embeddings and encoder-decoders, and to Python."""

import json

import datasets
import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from every_task import CASES, save_t5, save_vit
from PIL import Image
from tiny_models import (
    assert_same_run,
    fail,
    metrics,
    read_csv,
    succeed,
    task_on,
    write_csv,
    write_json_lines,
)

from groupshuffle._readers.labels import Labels
from groupshuffle.finetuning import Settings, finetune, load
from groupshuffle.finetuning._engine import progress
from groupshuffle.finetuning._engine.batches import Passes, Step, hold_out
from groupshuffle.finetuning._engine.processes import Process
from groupshuffle.finetuning._tasks import images
from groupshuffle.finetuning._tasks.embeddings import Embeddings
from groupshuffle.finetuning._tasks.images import ImageClassification
from groupshuffle.finetuning._tasks.seq2seq import Seq2Seq
from groupshuffle.finetuning._tasks.tagging import Tagging

PASSES = Passes(Process(torch.device("cpu")), 4)
QUICK = "--block-size", 8, "--epochs", 1


def test_rows_in_memory_train_as_their_file_does(bert, files, tmp_path):
    path = files / "classes_train.csv"
    succeed("finetune", "--model", bert, "--train", path, "--out", tmp_path / "file", *QUICK)
    rows, settings = read_csv(path), Settings(block_size=8, epochs=3)
    for i, given in enumerate((rows, pd.DataFrame(rows), datasets.Dataset.from_list(rows))):
        run = finetune(bert, given, tmp_path / str(i), settings, epochs=1)
        assert_same_run(run.folder, tmp_path / "file")
    assert run.predict(["so good good good"])[0]["prediction"] == "Très bon"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"epoch": 1}, "did you mean epochs"),
        ({"epochs": 0}, "epochs must be a whole number from 1"),
        ({"lr": float("nan")}, "lr must be a finite number"),
        ({"task": "ner"}, "task must be one of .*tagging"),
        ({"dropout": "no"}, "True or False"),
        ({"block_size": (4, 4, 4)}, "one size or two"),
    ],
)
def test_a_bad_setting_is_refused_before_anything_is_written(given, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        finetune("model", [], tmp_path / "run", **given)
    assert not (tmp_path / "run").exists()


def test_a_resumed_run_keeps_its_recipe_when_the_defaults_change(finetune, tmp_path, monkeypatch):
    from test_resuming import Killed, before_step, call, kill

    succeed(*finetune(tmp_path / "whole"))
    before_step(monkeypatch, 9, kill)
    with pytest.raises(Killed):
        call(*finetune(tmp_path / "resumed"))
    monkeypatch.setattr("groupshuffle.finetuning._tasks.classifier.MOST_EPOCHS", 3)
    monkeypatch.setattr("groupshuffle.finetuning._tasks.classifier.MARGIN_PER_SKILL", 1)
    succeed(*finetune(tmp_path / "resumed"))
    assert_same_run(tmp_path / "resumed", tmp_path / "whole")


def test_long_work_prints_lines_where_there_is_no_terminal(finetune, tmp_path, monkeypatch):
    assert "steps, loss" not in succeed(*finetune(tmp_path / "short"), "--epochs", 1).err
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    said = succeed(*finetune(tmp_path / "long"), "--epochs", 1).err
    assert "training: 2 of 6 steps, loss" in said and "fitting the head: 16 of 96 rows" in said


def test_a_masked_run_that_learnt_raises_no_alarm(bert):
    task = task_on(bert, "classification", Labels(("no", "yes")))
    rows = [{"text": "a film", "label": "no"}] * 19 + [{"text": "so good", "label": "yes"}]
    dataset = task.encode(task.read(rows, Settings()), 9)
    for scale, learnt in ((5.0, True), (0.0, False)):
        task.all_logits = lambda _, rows, __, s=scale: s * torch.eye(2)[rows.targets]
        assert task.has_learnt(None, dataset, [1.0] * 5, PASSES) == learnt


def test_predict_scores_only_real_labels(classifier, files, tmp_path):
    said = succeed("predict", classifier, "--input", files / "classes_dev.csv")
    assert "accuracy" in said.err and "accuracy" not in said.out
    hidden = write_csv(tmp_path / "test.csv", [("text", "label"), *[("so good", "other")] * 2])
    assert "not scored" in succeed("predict", classifier, "--input", hidden).err
    assert "other" in fail("predict", classifier, "--input", hidden, "--label-column", "label")


# Tagging

CONLL = "-DOCSTART- -X- O\n\n# id = 1\nthe DT O\nfilm NN B-WORK\n\r\n"
CONLL += "so RB O\ngood JJ B-VIEW\n# NN I-VIEW\n"


def test_conll_is_read_as_the_same_rows(tmp_path):
    (tmp_path / "train.txt").write_text(CONLL)
    rows = [
        {"tokens": ["the", "film"], "ner_tags": ["O", "B-WORK"]},
        {"tokens": ["so", "good", "#"], "ner_tags": ["O", "B-VIEW", "I-VIEW"]},
    ]
    from_file, from_rows = (Tagging.read(s, Settings()) for s in (tmp_path / "train.txt", rows))
    assert from_file.words == [row["tokens"] for row in rows]
    assert from_file.digest() == from_rows.digest()
    parts_of_speech = Tagging.read(tmp_path / "train.txt", Settings(label_column=2))
    assert parts_of_speech.labels.classes == ("DT", "JJ", "NN", "RB")


def test_bad_tags_are_named_and_the_advice_works(bert, tmp_path):
    rows = CASES["tagging"].rows(12)
    run = "finetune", "--model", bert, "--task", "tagging", "--out", tmp_path / "run", *QUICK
    uneven = write_json_lines(tmp_path / "a.jsonl", [*rows, {"tokens": ["a"], "ner_tags": []}])
    assert "line 13 has 1 words and 0 tags" in fail(*run, "--train", uneven)
    (tmp_path / "cut.conll").write_text("the O\nfilm\n")
    assert "line 2 has 1 fields" in fail(*run, "--train", tmp_path / "cut.conll")
    other = write_json_lines(tmp_path / "b.jsonl", [*rows, {"tokens": ["a"], "ner_tags": ["B-X"]}])
    data = "--train", write_json_lines(tmp_path / "train.jsonl", rows), "--eval", other
    assert "learns to answer" in fail(*run, *data, "--prompt-column", "tokens")
    assert fail(*run, *data).endswith("--skip-label B-X")
    succeed(*run, *data, "--skip-label", "B-X")
    assert metrics(tmp_path / "run")["eval_examples"] == 12
    answers = load(tmp_path / "run").predict([["good", "", "\u200b", "un-known"] * 30, []])
    assert [len(row["prediction"]) for row in answers] == [120, 0]


def test_f1_counts_whole_entities_also_across_the_parts_of_a_long_sentence(bert):
    true, said = ["B-A", "I-A", "I-A", "O", "B-B", "B-A"], ["B-A", "I-A", "O", "O", "B-B", "O"]
    examples = Tagging.read([{"tokens": ["good"] * 6, "tags": true}], Settings())
    task = task_on(bert, "tagging", examples.labels)
    dataset = task.encode(examples, 4)
    assert len(dataset) == 3
    logits = torch.eye(4)[[examples.labels.classes.index(tag) for tag in said]]
    scores = task.evaluate(None, dataset, PASSES, logits)
    assert (scores["precision"], scores["recall"]) == pytest.approx((1 / 2, 1 / 3))
    assert scores["f1"] == pytest.approx(0.4)


@pytest.mark.parametrize(
    "name", ["sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"]
)
def test_words_get_the_tokens_of_their_running_text(name, hub_model):
    task = task_on(hub_model(name), "tagging")
    words = ["Unbelievably", "@user_1", "naïve", "😀", "."]
    pieces = task._pieces(words)
    whole = task.processor(" ".join(words), add_special_tokens=False).input_ids
    assert [token for word in pieces for token in word] == whole
    alone = task.processor([" " + word for word in words[1:]], add_special_tokens=False).input_ids
    assert pieces[1:] == alone


# Pictures


@pytest.fixture
def folder(tmp_path):
    for i, row in enumerate(CASES["image-classification"].rows(12)):
        (tmp_path / "pictures" / row["label"]).mkdir(parents=True, exist_ok=True)
        row["image"].save(tmp_path / "pictures" / row["label"] / f"{i}.png")
    return tmp_path / "pictures"


def test_a_damaged_picture_is_left_out_and_keeps_its_row_in_predictions(folder, tmp_path):
    whole = (folder / "good/0.png").read_bytes()
    (folder / "bad/cut.png").write_bytes(whole[: len(whole) // 2])
    data = "--model", save_vit(tmp_path / "vit"), "--train", folder, "--out", tmp_path / "run"
    said = succeed("finetune", *data, *QUICK).err
    assert "left out 1 pictures" in said and "cut.png" in said
    assert metrics(tmp_path / "run")["train_examples"] == 12
    printed = succeed("predict", tmp_path / "run", "--input", folder, "--out", tmp_path / "o.csv")
    rows = read_csv(tmp_path / "o.csv")
    assert [row["path"][-7:] for row in rows if row["prediction"] != row["label"]] == ["cut.png"]
    assert "accuracy       1.0000" in printed.out
    assert load(tmp_path / "run").predict([folder / "good/0.png"])[0]["prediction"] == "good"


def test_scoring_decodes_no_picture_again(folder, tmp_path, monkeypatch):
    run = finetune(save_vit(tmp_path / "vit"), folder, tmp_path / "run", block_size=8, epochs=1)
    decoded, decode = [], images._upright
    monkeypatch.setattr(images, "_upright", lambda file: decoded.append(file) or decode(file))
    assert "accuracy" in succeed("predict", run.folder, "--input", folder).err
    assert sorted(decoded) == sorted(2 * list(folder.glob("*/*")))  # to check it, and to answer


def test_a_table_of_paths_starts_at_its_own_folder_and_holds_no_pixels(folder):
    rows = [
        (path.relative_to(folder.parent), path.parent.name) for path in sorted(folder.glob("*/*"))
    ]
    table = write_csv(folder.parent / "list.csv", [("path", "label"), *rows])
    listed, walked = (ImageClassification.read(source, Settings()) for source in (table, folder))
    assert listed.digest() == walked.digest()
    assert listed.pictures == [folder.parent / path for path, _ in rows]


def test_a_picture_is_turned_as_its_exif_data_says(folder, tmp_path):
    upright, exif = Image.open(folder / "good/0.png"), Image.Exif()
    exif[0x0112] = 6
    upright.rotate(90, expand=True).save(folder / "good/00.png", exif=exif)
    task = task_on(save_vit(tmp_path / "vit"), "image-classification")
    pictures = task.encode(task.read(folder, Settings()), 0)
    rows = [pictures.pictures.index(folder / "good" / name) for name in ("0.png", "00.png")]
    assert torch.equal(*pictures.input_batch(rows, PASSES.device)["pixel_values"])


def test_batch_norms_keep_their_statistics_under_dropout(folder, tmp_path):
    model = save_vit(tmp_path / "resnet")  # for its processor
    config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[16], depths=[1])
    transformers.ResNetModel(config).save_pretrained(model)
    run = finetune(model, folder, tmp_path / "run", eval=folder, dropout=True, keep="last")
    assert run.score(folder)["loss"] == pytest.approx(run.metrics["loss"], rel=1e-4)


# Embeddings

PAIRS = [
    {"query": "good", "positive": ["so good", "fine film"], "negative": "bad book"},
    {"query": "bad", "positive": ["bad book"], "negative": ""},
    {"query": "film", "positive": ["fine film"], "negative": "a book"},
]


def test_no_positive_of_a_query_counts_as_wrong_and_ndcg_follows_its_definition(bert):
    task = task_on(bert, "embeddings")
    model, dataset = task.load_model()[0], task.encode(Embeddings.read(PAIRS, Settings()), 9)

    def vector(text):
        states = model(torch.tensor([task.processor(text).input_ids]))[0][0].double().mean(0)
        return states / states.norm()

    documents, losses, gains = ["so good", "fine film", "bad book", "a book"], [], []
    for row in PAIRS:
        logits = {text: 20 * vector(row["query"]).dot(vector(text)).item() for text in documents}
        wrong = [logits[text] for text in documents if text not in row["positive"]]
        losses += [np.logaddexp.reduce([logits[p], *wrong]) - logits[p] for p in row["positive"]]
        ranks = [sorted(logits, key=logits.get, reverse=True).index(p) for p in row["positive"]]
        found, ideal = (
            sum(1 / np.log2(r + 2) for r in each) for each in (ranks, range(len(ranks)))
        )
        gains.append(found / ideal)
    rows = np.arange(4)
    loss, _ = task.loss(model, dataset, rows, Step(0, 1, rows, PASSES))
    assert loss.item() == pytest.approx(sum(losses), rel=1e-4)
    expected = {"loss": np.mean(losses), "ndcg_at_10": np.mean(gains)}
    assert task.evaluate(model, dataset, PASSES) == pytest.approx(expected, rel=1e-4)
    kept, held = hold_out(dataset, 2)
    assert set(kept.queries).isdisjoint(held.queries)


@pytest.mark.parametrize(("queries", "held_out"), [(18, 0), (100, 10)])
def test_too_few_queries_to_rank_do_not_choose_the_epoch(bert, queries, held_out, tmp_path):
    rows = [{"query": f"good {i}", "positive": f"film {i}"} for i in range(queries)]
    metrics = finetune(bert, rows, tmp_path, task="embeddings", block_size=8, epochs=1).metrics
    assert metrics["recipe"]["held_out"] == held_out
    assert held_out or metrics["saved_epoch"] == 1


def test_a_models_own_pooling_is_followed_or_refused(tmp_path):
    case = CASES["embeddings"]
    model = case.save(tmp_path / "model")
    (model / "pool").mkdir()
    (model / "pool/config.json").write_text('{"pooling_mode_cls_token": true}')
    modules = [{"type": "sentence_transformers.models.Pooling", "path": "pool"}]
    (model / "modules.json").write_text(json.dumps(modules))
    run = finetune(model, PAIRS, tmp_path / "run", eval=PAIRS, task="embeddings", block_size=8)
    first = run.model(torch.tensor([run.processor("good").input_ids]))[0][0, 0].detach()
    assert run.predict(["good"])[0]["embedding"] == pytest.approx(first / first.norm(), abs=1e-5)
    run.merge(tmp_path / "merged")
    (theirs,) = case.elsewhere(tmp_path / "merged", PAIRS[:1])
    assert theirs == pytest.approx(first / first.norm(), abs=1e-5)
    modules.append({"type": "sentence_transformers.models.Dense", "path": "dense"})
    (model / "modules.json").write_text(json.dumps(modules))
    with pytest.raises(ValueError, match="Dense module"):
        finetune(model, PAIRS, tmp_path / "other", task="embeddings")


# Encoder-decoders


def test_the_loss_is_transformers_own_and_rouge_reads_any_script(tmp_path):
    task = task_on(save_t5(tmp_path), "seq2seq")
    answers = ["so very good", "очень плохо", "很好"]
    rows = [{"prompt": "the film " * n, "completion": a} for n, a in enumerate(answers, 1)]
    model, dataset = task.load_model()[0], task.encode(Seq2Seq.read(rows, Settings()), 32)
    scores = task.evaluate(model, dataset, PASSES, dict(enumerate(["So good", "плохо", "好"])))
    assert scores["rouge_l"] == pytest.approx((0.8 + 2 / 3 + 2 / 3) / 3)
    prompts = task.processor([row["prompt"] for row in rows], padding=True, return_tensors="pt")
    labels = task.processor(answers, padding=True, return_tensors="pt").input_ids
    theirs = model(
        prompts.input_ids, prompts.attention_mask, labels=labels.where(labels != 1, -100)
    )
    assert scores["loss"] == pytest.approx(theirs.loss.item(), rel=1e-5)


def test_an_encoder_decoder_needs_answers(files, tmp_path):
    data = "--model", save_t5(tmp_path / "t5"), "--train", files / "prose.txt"
    assert "--answer-column" in fail("finetune", *data, "--out", tmp_path / "run")
