"""`groupshuffle finetune` with no flags, against a linear probe and LoRA from the same start."""

from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

from experiments.store import SEEDS, Run, ensure, find
from experiments.training import train
from groupshuffle._readers.examples import ExampleReader, Examples
from groupshuffle.finetuning import Settings

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
LORA_GRID = (5e-4, 1e-3, 2e-3)
LORA_RANK = 13  # as many parameters as blocks of 16 have on MiniLM
CHOOSING_ROWS = 500
PENALTIES = (0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000)


@dataclass(frozen=True)
class Task:
    """`rows` are drawn from `train`. If none are held out, other rows of `spare` choose a rate."""

    title: str
    train: str
    test: str
    rows: int | None = None
    spare: str | None = None
    epochs: int | None = None


_BANKING = "banking77/train.csv", "banking77/test.csv"
_SST = "glue/SST-2/train.tsv", "glue/SST-2/dev.tsv"
_STS = "glue/STS-B/train.tsv", "glue/STS-B/dev.tsv"
TASKS = {
    "banking-10": Task(
        "banking77, 10 rows a class",
        "banking77/train-10-per-class.csv",
        _BANKING[1],
        spare=_BANKING[0],
    ),
    "banking-3000": Task("banking77, 3,000 rows", *_BANKING, 3000, _BANKING[0]),
    "sst2-200": Task("SST-2, 200 rows", *_SST, 200, _SST[0]),
    "rte": Task("RTE, `--epochs 2`", "glue/RTE/train.tsv", "glue/RTE/dev.tsv", epochs=2),
    "stsb": Task("STS-B, `--epochs 2`", *_STS, epochs=2),
}


def run_all(
    model: str, data: Path, folder: Path, task: str, methods: list[str], seeds: list[int]
) -> None:
    def run(method: str, lr: Any, seed: int, measure: Any) -> None:
        settings = {"task": task, "method": method, "lr": lr, "seed": seed}
        ensure(folder, settings, partial(measure, model, data, TASKS[task]))

    if "probe" in methods and len(_examples(data, TASKS[task])[0].texts) == 1:
        run("probe", 0, 0, _probe)
    for seed in seeds if "gs" in methods else ():
        run("gs", "default", seed, partial(_adapted, method="gs", lr=None, seed=seed))
    if "lora" in methods:
        for lr in LORA_GRID:
            run("lora", lr, SEEDS[0], partial(_adapted, method="lora", lr=lr, seed=SEEDS[0]))
        for seed in seeds:
            if (lr := best_rate(folder, task)) is not None:
                run("lora", lr, seed, partial(_adapted, method="lora", lr=lr, seed=seed))


def best_rate(folder: Path, task: str) -> float | None:
    """LoRA's best rate on rows that neither train nor are reported, once all are tried."""
    search = find(folder, task=task, method="lora", seed=SEEDS[0])
    if not set(LORA_GRID) <= {run["lr"] for run in search}:
        return None
    return max(search, key=lambda run: (run["choosing_score"], -run["choosing_loss"]))["lr"]


@cache
def _examples(data: Path, task: Task) -> tuple[Examples, Examples, Examples | None]:
    """The rows to train on, to report, and to choose a rate on."""
    training = ExampleReader().read(str(data / task.train))
    test = ExampleReader().read(str(data / task.test), like=training)
    if task.rows:
        order = np.random.default_rng(0).permutation(len(training.targets))
        training = training.select(order[: task.rows])
    if task.spare is None:
        return training, test, None
    spare, seen = ExampleReader().read(str(data / task.spare), training), set(training.texts[0])
    order = np.random.default_rng(1).permutation(len(spare.targets))
    unseen = [row for row in order if spare.texts[0][row] not in seen]
    return training, test, spare.select(unseen[:CHOOSING_ROWS])


def _score(scores: dict[str, float]) -> float:
    return round(100 * scores["accuracy" if "accuracy" in scores else "pearson"], 2)


def _rows(examples: Examples) -> list[dict[str, Any]]:
    labels = examples.labels
    assert labels is not None
    names = ("text",) if len(examples.texts) == 1 else ("sentence1", "sentence2")
    return [
        dict(zip(names, texts, strict=True))
        | {"label": labels.classes[t] if labels.classes else t * labels.std + labels.mean}
        for t, *texts in zip(examples.targets.tolist(), *examples.texts, strict=True)
    ]


def _adapted(name: str, data: Path, task: Task, method: str, lr: float | None, seed: int) -> Run:
    """The reported rows have no say in which epoch is saved."""
    training, test, spare = _examples(data, task)
    settings = Settings(seed=seed, lr=lr, epochs=task.epochs)
    result = train(name, _rows(training), settings, method, LORA_RANK, all_rows=False)
    figures = {"score": _score(result.score(_rows(test)))} | result.figures()
    if method == "lora" and result.run:
        chosen = result.run.history.by_epoch[result.run.saved_epoch]
        chosen = chosen or result.score(_rows(spare or training))
        figures |= {"choosing_score": _score(chosen), "choosing_loss": round(chosen["loss"], 4)}
    return figures


@torch.no_grad()
def _probe(name: str, data: Path, task: Task) -> Run:
    """scikit-learn on the frozen model's normalised mean, with a cross-validated penalty."""
    training, test, _ = _examples(data, task)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    model = transformers.AutoModel.from_pretrained(name)

    def embed(examples: Examples) -> np.ndarray:
        texts, sums = list(examples.texts[0]), []
        for start in range(0, len(texts), 32):
            options = {"padding": True, "truncation": True, "max_length": 256}
            batch = tokenizer(texts[start : start + 32], return_tensors="pt", **options)
            sums.append((model(**batch)[0] * batch["attention_mask"][..., None]).sum(1))
        return torch.nn.functional.normalize(torch.cat(sums)).numpy()

    known, new = (embed(training), training.targets), (embed(test), test.targets)
    search = GridSearchCV(LogisticRegression(max_iter=1000), {"C": PENALTIES}).fit(*known)
    by_penalty = {
        str(c): round(100 * LogisticRegression(C=c, max_iter=1000).fit(*known).score(*new), 2)
        for c in PENALTIES
    }
    return {"score": by_penalty[str(search.best_params_["C"])], "score_by_c": by_penalty}
