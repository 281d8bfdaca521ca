"""Run a model over a dataset, and score what comes out."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.stats
import torch
from torch.nn import functional

from groupshuffle._readers.labels import Labels
from groupshuffle._training.encoding import Dataset, sorted_batches
from groupshuffle._training.processes import Process
from groupshuffle._training.rows import IGNORED


def mixed_precision(model: Any, device: torch.device) -> torch.autocast:
    """Autocast joins a bfloat16 base to its float32 head."""
    base_is_narrow = next(model.parameters()).dtype == torch.bfloat16
    return torch.autocast(device.type, torch.bfloat16, enabled=base_is_narrow)


def compute_logits(
    model: Any, dataset: Dataset, rows: np.ndarray, device: torch.device
) -> torch.Tensor:
    options = {"use_cache": False} if dataset.is_causal else {}
    with mixed_precision(model, device):
        return model(**dataset.input_batch(rows, device), **options).logits.float()


def summed_loss(logits: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """Squared error for numbers, and else cross-entropy: for several labels, their mean."""
    if targets.is_floating_point() and targets.ndim == 2:
        total = functional.binary_cross_entropy_with_logits(logits, targets, reduction="sum")
        return total / targets.shape[1]
    if targets.is_floating_point():
        return functional.mse_loss(logits[:, 0], targets, reduction="sum")
    return functional.cross_entropy(
        logits.flatten(0, -2), targets.flatten(), ignore_index=IGNORED, reduction="sum"
    )


def margin_loss(logits: torch.Tensor, classes: torch.Tensor, margin: float) -> torch.Tensor:
    """The summed cross-entropy, with the right class set back by `margin`."""
    return summed_loss(logits - margin * functional.one_hot(classes, logits.shape[1]), classes)


@torch.no_grad()
def batched_logits(
    model: Any, dataset: Dataset, batch_size: int, process: Process
) -> Iterator[tuple[np.ndarray, torch.Tensor]]:
    """Yield this process's share of the rows, with their logits."""
    model.eval()
    batches = sorted_batches(dataset, batch_size)
    own = batches[process.rank :: process.count]
    for rows in own:
        yield rows, compute_logits(model, dataset, rows, process.device)
    if len(own) * process.count < len(batches):  # the others may need this one's shards once more
        compute_logits(model, dataset, batches[0][:1], process.device)


def decide(logits: torch.Tensor, labels: Labels) -> torch.Tensor:
    """A model's answers, in the form of the targets."""
    if labels.multiple:
        return logits > 0
    return logits.argmax(-1) if labels.classes else logits[:, 0]


def evaluate(
    model: Any, dataset: Dataset, labels: Labels | None, batch_size: int, process: Process
) -> dict[str, float]:
    """Return the mean loss, and the metrics that apply to the task."""
    loss = torch.zeros(1, dtype=torch.float64)
    predicted = torch.zeros(dataset.targets.shape if labels else 0)
    for rows, logits in batched_logits(model, dataset, batch_size, process):
        loss += summed_loss(logits, dataset.target_batch(rows, process.device)).item()
        if labels is not None:
            predicted[rows] = decide(logits, labels).float().cpu()
    mean_loss = process.total(loss).item() / dataset.count_targets(range(len(dataset)))
    if labels is None:
        return {"loss": mean_loss, "perplexity": math.exp(min(mean_loss, 700))}
    answers = process.total(predicted).double().numpy()
    return label_metrics(mean_loss, dataset.targets, answers, labels)


def label_metrics(
    loss: float, true: np.ndarray, predicted: np.ndarray, labels: Labels
) -> dict[str, float]:
    if labels.multiple:
        return {"loss": loss, **multi_label_metrics(true > 0, predicted > 0)}
    if labels.classes:
        return {"loss": loss, **classification_metrics(true, predicted, len(labels.classes))}
    rmse = math.sqrt(loss) * labels.std
    return {"loss": loss, **regression_metrics(true, predicted), "rmse": rmse}


def classification_metrics(true: np.ndarray, predicted: np.ndarray, count: int) -> dict[str, float]:
    """F1 is that of the second class if there are two, and otherwise the mean over classes."""
    actual, claimed, hits = (
        np.bincount(values.astype(int), minlength=count).astype(float)
        for values in (true, predicted, true[true == predicted])
    )
    f1 = 2 * hits / np.maximum(actual + claimed, 1)
    total = len(true)
    spread = math.sqrt((total**2 - actual @ actual) * (total**2 - claimed @ claimed))
    return {
        "accuracy": float(hits.sum() / total),
        "f1": float(f1[1] if count == 2 else f1[actual + claimed > 0].mean()),
        "matthews": float((hits.sum() * total - actual @ claimed) / spread) if spread else 0.0,
    }


def multi_label_metrics(true: np.ndarray, predicted: np.ndarray) -> dict[str, float]:
    """A row is accurate if all its labels are. Macro F1 skips classes neither true nor claimed."""
    hits, mentions = (true & predicted).sum(0), true.sum(0) + predicted.sum(0)
    by_class = 2 * hits[mentions > 0] / mentions[mentions > 0]
    return {
        "accuracy": float((true == predicted).all(1).mean()),
        "f1_micro": float(2 * hits.sum() / max(mentions.sum(), 1)),
        "f1_macro": float(by_class.sum() / max(len(by_class), 1)),
    }


def regression_metrics(true: np.ndarray, predicted: np.ndarray) -> dict[str, float]:
    """A constant or non-finite prediction correlates with nothing, and scores 0."""
    if not np.isfinite(predicted).all() or np.ptp(predicted) == 0 or np.ptp(true) == 0:
        return {"pearson": 0.0, "spearman": 0.0}
    with warnings.catch_warnings(action="ignore", category=scipy.stats.NearConstantInputWarning):
        return {
            "pearson": float(scipy.stats.pearsonr(true, predicted).statistic),
            "spearman": float(scipy.stats.spearmanr(true, predicted).statistic),
        }
