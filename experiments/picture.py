"""The README's picture: our defaults and tuned LoRA on each kind of model, seed by seed."""

import statistics
from pathlib import Path

from matplotlib.figure import Figure

from experiments import kinds
from experiments.store import find

TITLES = {
    "loss": "loss, lower is better",
    "matthews": "Matthews × 100",
    "f1": "F1 × 100",
    "accuracy": "accuracy, %",
    "ndcg_at_10": "nDCG@10 × 100",
}
METHODS = {"groupshuffle,\nno tuning": "#1f5fbf", "LoRA,\nbest rate": "#8a8a8a"}


def draw(folder: Path, path: Path) -> None:
    figure = Figure(figsize=(9.6, 4.6), layout="constrained")
    panels = figure.subplots(3, 3, sharey=True).flat
    for axes, (name, kind) in zip(panels, kinds.KINDS.items(), strict=True):
        ours = find(folder, task=name, method="gs")
        lora = find(folder, task=name, method="lora", lr=kinds.best_rate(folder, name))
        for row, (runs, colour) in enumerate(zip((ours, lora), METHODS.values(), strict=True)):
            scores = [run["score"] * (1 if kind.metric == "loss" else 100) for run in runs]
            axes.plot(scores, [row] * len(scores), "o", color=colour, alpha=0.55)
            axes.plot(statistics.mean(scores), row, "|", color=colour, markersize=18, mew=2.5)
        axes.set_title(kind.title, fontsize=10)
        axes.set_xlabel(TITLES[kind.metric], fontsize=8, labelpad=1)
        axes.set_yticks([0, 1], list(METHODS))
        axes.set_ylim(1.6, -0.6)
        axes.locator_params(axis="x", nbins=4)
        axes.tick_params(labelsize=8, left=False)
        axes.spines[["top", "right", "left"]].set_visible(False)
        if kind.metric == "loss":
            axes.invert_xaxis()
    figure.suptitle("Further right is better. A dot is a seed, and a bar their mean.", fontsize=10)
    figure.savefig(path, dpi=110)
