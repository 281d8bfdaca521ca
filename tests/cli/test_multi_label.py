import itertools
import json
import random

import numpy as np
import pytest
import torch
import transformers
from tiny_models import FILLER, fail, metrics, succeed, write_json_lines

CLASSES = ["bad", "fine", "good"]


def rows(count, seed):
    """A row's labels are those of the three words that it holds, which may be none."""
    rng = random.Random(seed)
    subsets = [list(c) for size in range(4) for c in itertools.combinations(CLASSES, size)]
    for labels in itertools.islice(itertools.cycle(subsets), count):
        words = [*labels * 3, *rng.choices(FILLER, k=2)]
        yield {"text": " ".join(rng.sample(words, len(words))), "labels": labels}


@pytest.fixture(scope="module")
def folder(bert, tmp_path_factory):
    folder = tmp_path_factory.mktemp("multi_label")
    train, dev = (write_json_lines(folder / f"{n}.jsonl", rows(n, n)) for n in (96, 24))
    flags = "--epochs", 3, "--lr", 0.02, "--euclidean-lr", 0.01, "--out", folder / "run"
    notes = succeed("finetune", "--model", bert, "--train", train, "--eval", dev, *flags).err
    assert "no better than one answer" not in notes
    return folder


def test_several_labels_are_learned_predicted_and_merged(folder, classifier):
    result, out = metrics(folder / "run"), folder / "out.jsonl"
    assert result["deciding_metric"] == "f1_micro"
    assert (
        min(result["f1_micro"], result["f1_macro"], result["cross_validation"]["f1_micro"]) > 0.85
    )
    succeed("predict", folder / "run", "--input", folder / "24.jsonl", "--out", out)
    answers = [json.loads(line) for line in out.read_text().splitlines()]
    right = [sorted(row["prediction"]) == row["labels"] for row in answers]
    assert np.mean(right) == pytest.approx(result["accuracy"])
    assert {len(row["prediction"]) for row in answers} == {0, 1, 2, 3}

    succeed("merge", folder / "run", "--out", folder / "merged")
    pipeline = transformers.pipeline("text-classification", str(folder / "merged"), top_k=None)
    texts = [row["text"] for row in answers]
    for row, scores in zip(answers, pipeline(texts), strict=True):
        likely = [each for each in scores if each["score"] > 0.5]
        assert row["prediction"] == [each["label"] for each in likely]
        assert row["probability"] == pytest.approx([each["score"] for each in likely], abs=1e-4)
    labels = torch.tensor([[name in row["labels"] for name in CLASSES] for row in answers])
    batch = pipeline.tokenizer(texts, padding=True, return_tensors="pt")
    loss = pipeline.model(**batch, labels=labels.float()).loss.item()
    assert loss == pytest.approx(result["loss"], abs=1e-4)
    assert "different tasks" in fail("fuse", folder / "run", classifier, "--out", folder / "no")
