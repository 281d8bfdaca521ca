"""Tell a classifier or regressor that learnt nothing from one that trained."""

import math

import numpy as np
import scipy.stats

from groupshuffle._training.encoding import Dataset
from groupshuffle._training.loop import History


def constant_loss(targets: np.ndarray) -> float:
    """The loss of the best single answer to everything."""
    if targets.ndim == 2:
        return float(scipy.stats.entropy([targets.mean(0), 1 - targets.mean(0)]).mean())
    if np.issubdtype(targets.dtype, np.floating):
        return float(targets.var())
    return float(scipy.stats.entropy(np.bincount(targets)))


def fits_like_a_constant(history: History, train: Dataset) -> bool:
    """Whether the last fifth of the training loss is within 1% of the best constant's, or worse."""
    final_loss = np.mean(history.losses[-max(len(history.losses) // 5, 1) :])
    return bool(final_loss > 0.99 * constant_loss(train.targets))


def has_collapsed(history: History, holdout: dict[str, float], train: Dataset) -> bool:
    """Whether a run diverged, gives one answer to everything, or fits no better than that would."""
    if history.diverged or not math.isfinite(holdout["loss"]):
        return True
    correlation = holdout["pearson" if "pearson" in holdout else "matthews"]
    return correlation == 0 or fits_like_a_constant(history, train)
