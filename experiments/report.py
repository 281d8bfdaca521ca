"""The tables and the plot of docs/results.md, from the run files."""

import statistics
from pathlib import Path

from matplotlib.figure import Figure

from experiments import classifiers, gsm8k
from experiments.store import SEEDS, Run, find, spread

NAMES = {
    "gs": "GS, b = 16",
    "lora": "LoRA, r = 16",
    "oft": "OFT, b = 64",
    "lora-short": "LoRA, β₁ = 0.81",
}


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


def _points(folder: Path, **settings: object) -> tuple[list[float], list[float]]:
    """The forgetting and the test loss of each matching run."""
    (base,), runs = (find(folder, task="gsm8k", **each) for each in ({"method": "base"}, settings))
    forgetting = [run["wikitext_loss"] - base["wikitext_loss"] for run in runs]
    return forgetting, [run["test_loss"] for run in runs]


def gsm8k_table(folder: Path) -> str:
    rows = [["Base model", "", "", spread(_points(folder, method="base")[1], ".3f"), ""]]
    for method, name in NAMES.items():
        if lr := gsm8k.best_rate(folder, method):
            forgetting, losses = _points(folder, method=method, lr=lr)
            size = find(folder, task="gsm8k", method=method)[0]["parameters"]
            figures = spread(losses, ".3f"), spread(forgetting, "+.3f")
            rows.append([name, f"{size / 1e6:.1f}M", _rate(lr), *figures])
    return _table(["Adapter", "Parameters", "Best rate", "Test loss", "Forgetting"], rows)


def draw_gsm8k(folder: Path, path: Path) -> None:
    figure = Figure(figsize=(7, 5), layout="constrained")
    axes = figure.subplots()
    for i, (method, name) in enumerate(NAMES.items()):
        rates = sorted(
            run["lr"] for run in find(folder, task="gsm8k", method=method, seed=SEEDS[0])
        )
        points = [_points(folder, method=method, lr=lr) for lr in rates]
        means = [tuple(map(statistics.mean, each)) for each in points]
        axes.plot(*zip(*means, strict=True), "o-", color=f"C{i}", label=name)
        for lr, each, mean in zip(rates, points, means, strict=True):
            axes.plot(*each, "x", color=f"C{i}", markersize=4)
            offset = (-26, 4) if method == "lora" else (6, -3)
            axes.annotate(_rate(lr), mean, offset, textcoords="offset points", color=f"C{i}")
    axes.set(xlabel="forgetting: change of loss on WikiText-2", ylabel="test loss on GSM8K")
    # The good rates crowd together, and the bad ones lie far out.
    axes.set_xscale("symlog", linthresh=0.1, linscale=2)
    axes.set_xticks(ticks := [-0.05, 0, 0.05, 0.1, 0.3], list(map(str, ticks)))
    axes.margins(0.1)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=100)
