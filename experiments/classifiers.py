"""`groupshuffle finetune` with no flags, against a linear probe and LoRA from the same start."""

import csv
import json
import tempfile
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import peft
import torch
import transformers
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

from experiments.store import SEEDS, Run, ensure, find
from groupshuffle._cli.main import build_parser, main
from groupshuffle._readers.examples import ExampleReader, Examples
from groupshuffle._training import models, trained
from groupshuffle._training.checkpoint import Checkpoint
from groupshuffle._training.collapse import fits_like_a_constant
from groupshuffle._training.encoding import encode, sorted_batches
from groupshuffle._training.evaluation import evaluate
from groupshuffle._training.loop import History
from groupshuffle._training.processes import Process
from groupshuffle._training.recipe import Settings
from groupshuffle._training.setup import Setup
from groupshuffle._training.start import plan_start
from groupshuffle.peft._heads.fitting import HeadStart, install_head
from groupshuffle.peft._heads.pooling import MeanPooling
from groupshuffle.peft._heads.probe import mean_loss
from groupshuffle.peft._tuner import GSModel

CPU = Process(torch.device("cpu"))
LENGTH = models.DEFAULT_MAX_LENGTH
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
    flags: tuple[str, ...] = ()
    all_rows: bool = False  # by giving the reported rows as --eval, but with no say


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
    "rte": Task("RTE", "glue/RTE/train.tsv", "glue/RTE/dev.tsv"),
    "stsb": Task("STS-B, `--epochs 2`", *_STS, flags=("--epochs", "2")),
    "stsb-all": Task("The same on all rows", *_STS, flags=("--epochs", "2"), all_rows=True),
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
        run("gs", "default", seed, partial(_command, seed=seed))
    if "lora" in methods and not TASKS[task].all_rows:
        for lr in LORA_GRID:
            run("lora", lr, SEEDS[0], partial(_lora, lr=lr, seed=SEEDS[0]))
        for seed in seeds:
            if (lr := best_rate(folder, task)) is not None:
                run("lora", lr, seed, partial(_lora, lr=lr, seed=seed))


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


def _command(model: str, data: Path, task: Task, seed: int) -> Run:
    """The reported rows have no say in which epoch is saved."""
    training, test, _ = _examples(data, task)
    assert training.labels is not None
    with tempfile.TemporaryDirectory() as scratch:
        path, out = data / task.train, Path(scratch, "run")
        if task.rows:
            path = Path(scratch, "train.csv")
            names = [training.labels.classes[int(target)] for target in training.targets]
            with open(path, "w", newline="", encoding="utf-8") as file:
                rows = zip(training.texts[0], names, strict=True)
                csv.writer(file).writerows([("text", "label"), *rows])
        files = ["--model", model, "--train", str(path), "--out", str(out)]
        if task.all_rows:
            files += ["--eval", str(data / task.test), "--keep", "last"]
        if main(["finetune", *files, "--seed", str(seed), *task.flags]):
            raise SystemExit(1)
        metrics = json.loads((out / "metrics.json").read_text())
        saved = trained.find_task(out, None)
        assert saved.labels == training.labels
        adapted, tokenizer = trained.load_trained(out, saved)
    scores = evaluate(adapted, encode(test, tokenizer, LENGTH), test.labels, 32, CPU)
    history = History(metrics["history"]["train_loss"])
    return {
        "score": _score(scores),
        "collapsed": _collapsed(scores, history, encode(training, tokenizer, LENGTH)),
        "steps": len(history.losses),
        "saved_epoch": metrics["saved_epoch"],
        "parameters": metrics["trainable_parameters"],
        "train_seconds": round(metrics["train_seconds"]),
    }


def _collapsed(scores: dict[str, float], history: History, training: Any) -> bool:
    return scores.get("matthews", 1) == 0 or fits_like_a_constant(history, training)


_starts: dict[tuple[str, Task], HeadStart] = {}


def _lora(name: str, data: Path, task: Task, lr: float, seed: int) -> Run:
    """All as in `finetune` but the adapter and its optimiser, which is AdamW with clipping."""
    training, test, spare = _examples(data, task)
    flags = ["finetune", f"--model={name}", "--train=", "--out=", "--max-grad-norm=1", *task.flags]
    settings = Settings.from_flags(build_parser().parse_args([*flags, f"--seed={seed}"]))
    setup = Setup.of(settings, training, None, CPU)
    base, options = setup.load_base(CPU.device)
    options["target_modules"] = GSModel.target_module_mapping[base.config.model_type]
    config = peft.LoraConfig(r=LORA_RANK, lora_alpha=LORA_RANK, **options)
    model = models.attach(base, config, CPU.device)
    if (name, task) not in _starts:  # the same for every run, as the adapter starts at zero
        _starts[name, task] = plan_start(model, setup.train_set, setup.rows_at_once, None)
    start = _starts[name, task]
    install_head(base, start)
    if start.pooling == "mean":
        base.base_model.register_forward_hook(MeanPooling(), with_kwargs=True)
    setup = setup.after_head(mean_loss(start.probe.outputs, start.targets[start.probe.rows]).item())

    groups = [
        {"params": [p], "lr": lr if "lora_" in key else 1e-3}
        for key, p in model.named_parameters()
        if p.requires_grad
    ]
    optimizer = torch.optim.AdamW(groups, weight_decay=0, fused=True)
    with tempfile.TemporaryDirectory() as scratch:
        run = setup.train(model, [optimizer], Checkpoint(Path(scratch, "state"), {}, float("inf")))

    def score(examples: Examples | None) -> dict[str, float]:
        return setup.score(model, examples and encode(examples, setup.tokenizer, LENGTH))

    chosen, scores = run.history.by_epoch[run.saved_epoch] or score(spare), score(test)
    return {
        "score": _score(scores),
        "choosing_score": _score(chosen),
        "choosing_loss": round(chosen["loss"], 4),
        "collapsed": _collapsed(scores, run.history, setup.train_set),
        "steps": len(run.history.losses),
        "saved_epoch": run.saved_epoch,
        "parameters": models.count_trainable(model),
        "train_seconds": round(run.history.wall_seconds),
    }


@torch.no_grad()
def _probe(name: str, data: Path, task: Task) -> Run:
    """scikit-learn on the frozen model's normalised mean, with a cross-validated penalty."""
    training, test, _ = _examples(data, task)
    tokenizer, model = models.load_tokenizer(name), transformers.AutoModel.from_pretrained(name)

    def embed(examples: Examples) -> np.ndarray:
        dataset = encode(examples, tokenizer, LENGTH)
        sums = torch.empty(len(dataset), model.config.hidden_size)
        for rows in sorted_batches(dataset, 32):
            batch = dataset.input_batch(rows, CPU.device)
            sums[rows] = (model(**batch)[0] * batch["attention_mask"][..., None]).sum(1)
        return torch.nn.functional.normalize(sums).numpy()

    known, new = (embed(training), training.targets), (embed(test), test.targets)
    search = GridSearchCV(LogisticRegression(max_iter=1000), {"C": PENALTIES}).fit(*known)
    by_penalty = {
        str(c): round(100 * LogisticRegression(C=c, max_iter=1000).fit(*known).score(*new), 2)
        for c in PENALTIES
    }
    return {"score": by_penalty[str(search.best_params_["C"])], "score_by_c": by_penalty}
