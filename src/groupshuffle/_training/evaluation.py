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
from groupshuffle._training.encoding import IGNORED, Dataset, sorted_batches
from groupshuffle._training.processes import Process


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
    """Squared error for numbers, cross-entropy for classes and tokens."""
    if targets.is_floating_point():
        return functional.mse_loss(logits[:, 0], targets, reduction="sum")
    return functional.cross_entropy(
        logits.flatten(0, -2), targets.flatten(), ignore_index=IGNORED, reduction="sum"
    )


@torch.no_grad()
def batched_logits(
    model: Any, dataset: Dataset, batch_size: int, process: Process
) -> Iterator[tuple[np.ndarray, torch.Tensor]]:
    """Yield this process's share of the rows, with their logits."""
    model.eval()
    for rows in sorted_batches(dataset, batch_size)[process.rank :: process.count]:
        yield rows, compute_logits(model, dataset, rows, process.device)


def evaluate(
    model: Any, dataset: Dataset, labels: Labels | None, batch_size: int, process: Process
) -> dict[str, float]:
    """Return the mean loss, and the metrics that apply to the task."""
    loss = torch.zeros(1, dtype=torch.float64)
    predicted = torch.zeros(len(dataset))
    for rows, logits in batched_logits(model, dataset, batch_size, process):
        loss += summed_loss(logits, dataset.target_batch(rows, process.device)).item()
        if labels is not None:
            predicted[rows] = (logits.argmax(-1).float() if labels.classes else logits[:, 0]).cpu()
    mean_loss = process.total(loss).item() / dataset.count_targets(range(len(dataset)))
    if labels is None:
        return {"loss": mean_loss, "perplexity": math.exp(min(mean_loss, 700))}
    answers = process.total(predicted).double().numpy()
    return label_metrics(mean_loss, np.array(dataset.targets), answers, labels)


def label_metrics(
    loss: float, true: np.ndarray, predicted: np.ndarray, labels: Labels
) -> dict[str, float]:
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


def regression_metrics(true: np.ndarray, predicted: np.ndarray) -> dict[str, float]:
    """A constant or non-finite prediction correlates with nothing, and scores 0."""
    if not np.isfinite(predicted).all() or np.ptp(predicted) == 0 or np.ptp(true) == 0:
        return {"pearson": 0.0, "spearman": 0.0}
    with warnings.catch_warnings(action="ignore", category=scipy.stats.NearConstantInputWarning):
        return {
            "pearson": float(scipy.stats.pearsonr(true, predicted).statistic),
            "spearman": float(scipy.stats.spearmanr(true, predicted).statistic),
        }
