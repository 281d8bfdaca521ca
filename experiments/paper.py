"""The paper's four small GLUE tasks on RoBERTa-base: `finetune` with no flags, beside `glue`."""

import tempfile
from functools import partial
from pathlib import Path

from experiments.store import Run, ensure, find
from groupshuffle._paper.glue_presets import METRICS
from groupshuffle.finetuning import finetune

MODEL = "FacebookAI/roberta-base"
TASKS = ("CoLA", "MRPC", "RTE", "STS-B")
# By the method of `groupshuffle glue`, and the blocks that it shares.
TITLES = {
    ("riemannian-sgd", None): "Riemannian SGD, b = 8",
    ("lora", None): "LoRA, r = 7",
    ("cayley-sgd", None): "Cayley + SGD, b = 8",
    ("riemannian-sgd", "both"): "Riemannian SGD, b = 8, both factors shared",
}


def run_all(data: Path, folder: Path, seeds: list[int]) -> None:
    for seed in seeds:
        for task in TASKS:
            settings = {"task": task, "method": "finetune", "seed": seed}
            ensure(folder / "paper", settings, partial(_without_flags, data / "glue" / task, seed))


def _without_flags(files: Path, seed: int) -> Run:
    with tempfile.TemporaryDirectory() as out:
        run = finetune(MODEL, files / "train.tsv", out, eval=files / "dev.tsv", seed=seed)
        metrics, metric = run.metrics, METRICS[files.name]
    history = metrics["history"]
    return {
        "fitted_head": round(history["before"][metric], 4),
        "dev": [round(scores[metric], 4) for scores in history["evaluations"]],
        "steps": len(history["train_loss"]),
        "lr": round(metrics["lr"], 6),
        "parameters": metrics["trainable_parameters"],
        "precision": metrics["recipe"]["precision"],
        "train_seconds": round(metrics["train_seconds"]),
    }


def results(folder: Path) -> dict[str, dict[str, list[Run]]]:
    """The runs of each row by task, with their `parameters`, and `dev` scores by epoch."""
    rows = {"`finetune`, no flags": {task: find(folder / "paper", task=task) for task in TASKS}}
    rows |= {title: {task: [] for task in TASKS} for title in TITLES.values()}
    for run in _at_best_rate(find(folder / "paper/glue/runs")):
        settings, dev = run["settings"], [each["dev"] for each in run["history"]["evaluations"]]
        title = TITLES[settings["method"], settings["adapter"].get("share")]
        rows[title][settings["task"]].append(run | {"dev": dev})
    return {title: by_task for title, by_task in rows.items() if any(by_task.values())}


def _at_best_rate(runs: list[Run]) -> list[Run]:
    """Where a task has several rates, the held-out rows choose, as they do in `glue`."""

    def cell(run: Run) -> str:
        return str([run["settings"][key] for key in ("task", "method", "adapter")])

    by_merit = sorted(runs, key=lambda run: run["holdout"][run["metric"]])
    best = {cell(run): run["settings"]["lr"] for run in by_merit}
    return [run for run in runs if run["settings"]["lr"] == best[cell(run)]]
