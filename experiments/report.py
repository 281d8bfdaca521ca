"""The tables of docs/figures.md, from the run files."""

from pathlib import Path

import numpy as np

from experiments import classifiers, kinds, paper
from experiments.store import Run, find, spread

UNFITTED = (
    "from a random head",
    "the same in Trainer, with dropout",
    "the same with `for_finetuning(model)`, with dropout",
)


def _table(header: list[str], rows: list[list[str]]) -> str:
    first, *rest = ("| " + " | ".join(row) + " |" for row in [header, *rows])
    return "\n".join([first, "|---" * len(header) + "|", *rest])


def _rate(lr: float) -> str:
    mantissa, exponent = f"{lr:.2e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"


def classifier_table(folder: Path) -> str:
    def cell(runs: list[Run]) -> str:
        collapsed = sum(run.get("collapsed", False) for run in runs)
        return spread([run["score"] for run in runs], ".1f") + " †" * collapsed

    rows = []
    for name, task in classifiers.TASKS.items():
        lr = classifiers.best_rate(folder, name)
        lora = f"{cell(find(folder, task=name, method='lora', lr=lr))} at {_rate(lr)}" if lr else ""
        ours, probe = (cell(find(folder, task=name, method=method)) for method in ("gs", "probe"))
        rows.append([task.title, ours, probe, lora])
    return _table(["Data", "`finetune`, defaults", "Tuned probe", "Tuned LoRA"], rows)


def kinds_table(folder: Path) -> str:
    def cell(runs: list[Run], key: str, is_loss: bool) -> str:
        values = [run[key] * (1 if is_loss else 100) for run in runs]
        collapsed = sum(run.get("collapsed", False) for run in runs)
        return spread(values, ".3f" if is_loss else ".1f") + " †" * collapsed

    rows = []
    for name, kind in kinds.KINDS.items():
        lr = kinds.best_rate(folder, name)
        frozen, ours, lora, *unfitted = (find(folder, task=name, method=m) for m in kinds.METHODS)
        groups = frozen, ours, [run for run in lora if run["lr"] == lr]
        found = [run["found_lr"] for run in ours]
        ends = dict.fromkeys(f"{rate:.1e}" for rate in sorted(found)[:1] + sorted(found)[-1:])
        rates = [" to ".join(ends).replace("e-0", "e-")]
        rates.append(_rate(lr) if lr else "")
        cells = [cell(runs, "score", kind.metric == "loss") for runs in groups]
        rows.append([kind.title, f"`{kind.metric}`", *cells, *rates])
        if kind.forgets:
            cells = [cell(runs, "wikitext_loss", is_loss=True) for runs in groups]
            rows.append(["", "`loss` on WikiText-2", *cells, "", ""])
        for runs, title in zip(unfitted, UNFITTED, strict=True):
            if runs:
                rows.append(["", title, "", cell(runs, "score", False), "", "", ""])
    header = ["Model and data", "Score", "Frozen", "Our defaults", "Tuned LoRA"]
    return _table([*header, "Our rates", "LoRA's rate"], rows)


def paper_table(folder: Path) -> str:
    """Each cell has dev's score after the last epoch, and in brackets after its best."""

    def cell(scores: list[float]) -> str:
        return f"{100 * scores[0]:.1f} ({100 * scores[1]:.1f})" if scores else ""

    rows = []
    for title, by_task in paper.results(folder).items():
        ends = [[[run["dev"][-1], max(run["dev"])] for run in by_task[t]] for t in paper.TASKS]
        cells = [np.mean(seeds, axis=0).tolist() if seeds else [] for seeds in ends]
        cells.append(np.mean(cells, axis=0).tolist() if all(cells) else [])
        parameters = next(runs for runs in by_task.values() if runs)[0]["parameters"]
        rows.append([title, f"{parameters / 1e6:.2f}M", *map(cell, cells)])
    return _table(["Method", "Parameters", *paper.TASKS, "Mean"], rows)


TABLES = (kinds_table, classifier_table, paper_table)
