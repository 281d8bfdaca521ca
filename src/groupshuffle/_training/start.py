"""Fit the head before training, and score it on the rows that its cross-validation left out."""

import logging
from typing import Any

import numpy as np

from groupshuffle._readers.labels import Labels
from groupshuffle._training.encoding import Dataset, sorted_batches
from groupshuffle._training.evaluation import decide, label_metrics, mixed_precision
from groupshuffle.peft._heads.fitting import HeadStart, last_layer, plan_head, start_adapter
from groupshuffle.peft._heads.probe import mean_loss

_log = logging.getLogger(__name__)

MOST_ROWS = 10_000  # beyond this, training gains more from the time than the head would


def start_from_fitted_head(
    model: Any, dataset: Dataset, labels: Labels, batch_size: int, pooling: str | None
) -> dict[str, float]:
    """Return the cross-validated scores, or nothing if there are too few rows for any."""
    if last_layer(model.get_base_model()) is None:
        _log.warning("this model's head is of an unknown kind, and starts as it is")
        return {}
    start = plan_start(model, dataset, batch_size, pooling)
    start_adapter(model, start)
    if start.pooling == "mean":
        _log.info("the head reads the mean of the tokens")
    outputs, targets = start.probe.outputs, start.targets[start.probe.rows]
    if len(targets) == 0:
        return {}
    loss = mean_loss(outputs, targets).item()
    return label_metrics(loss, targets.squeeze(-1).numpy(), decide(outputs, labels).numpy(), labels)


def plan_start(model: Any, dataset: Dataset, batch_size: int, pooling: str | None) -> HeadStart:
    sample = dataset.subset(np.sort(np.random.default_rng(0).permutation(len(dataset))[:MOST_ROWS]))
    device = model.device
    batches = (
        sample.input_batch(rows, device) | {"labels": sample.target_batch(rows, device)}
        for rows in sorted_batches(sample, batch_size)
    )
    _log.info(f"fitting the head on {len(sample):,} rows")
    with mixed_precision(model, device):
        return plan_head(model.get_base_model(), batches, pooling)
