"""The recommended optimiser for adapters, and its rate."""

import math
from typing import Any

from torch import nn

from groupshuffle.optim._batches import Trainable
from groupshuffle.optim._muon import BALANCED, RiemannianMuon

# A model that generates has all its abilities to lose, and keeps them at this rate.
SAFE_LR = 1e-3
SHALLOW_LR = 4e-3
# Every layer turns downhill at once, so their angles add up along the depth of the model.
ANGLE_OVER_ALL_LAYERS = 0.024
# Up to this many rows a class, bolder steps only carry a model away from what it knew.
FEW_ROWS = 500
EUCLIDEAN_LR = 1e-3
IDENTITY_DECAY = 1.0


def _transformers_in(model: Trainable) -> list[Any]:
    """Known by a method, as the core does not import transformers."""
    modules = model.modules() if isinstance(model, nn.Module) else ()
    return [module for module in modules if hasattr(type(module), "can_generate")]


def generates(model: Trainable) -> bool:
    return any(type(part).can_generate() for part in _transformers_in(model))


def default_lr(model: Trainable, *, rows_per_class: float = 0) -> float:
    """The rate that `for_finetuning` gives the blocks of this model.

    A transformers model that does not generate, such as a classifier or a sentence encoder, gets
    0.024 divided by its number of layers, kept between 1e-3 and 4e-3. A language model, any other
    module, and bare parameters get 1e-3.

    Args:
        model: A module, or parameters or groups as in `torch.optim`.
        rows_per_class: The training rows divided by the classes, or all of them for a regression.
            Past 500, a model that does not generate gets a rate that grows with the square root
            of this, up to twice as high.
    """
    if not rows_per_class >= 0:
        raise ValueError(f"rows_per_class must be at least 0, got {rows_per_class}")
    boldness = min(max(math.sqrt(rows_per_class / FEW_ROWS), 1), 2)
    parts = _transformers_in(model)
    if not parts or generates(model):
        return SAFE_LR
    depth = getattr(parts[0].config, "num_hidden_layers", None)
    if not isinstance(depth, int) or depth < 1:
        return SAFE_LR
    return min(max(ANGLE_OVER_ALL_LAYERS / depth, SAFE_LR), SHALLOW_LR) * boldness


def for_finetuning(
    model: Trainable,
    lr: float | None = None,
    *,
    euclidean_lr: float | None = None,
    weight_decay: float = 0.0,
    balance: bool | None = None,
) -> RiemannianMuon:
    """`RiemannianMuon` with `identity_decay=1`, which keeps an adapter near its base model.

    Args:
        model: A module, or parameters or groups as in `torch.optim`.
        lr: The rate of the blocks, at any block size. The default is `default_lr(model)`.
        euclidean_lr: The rate of scales, heads and all else. The default is 1e-3.
        weight_decay: As in AdamW, for those ordinary parameters.
        balance: Whether channels with larger gradients than is usual in their layer turn by less
            than `lr`, and those with smaller ones by up to twice as much. The default is to do so
            for a transformers model that generates. A loaded state brings its own choice.

    Examples:
        >>> import torch, groupshuffle as gs
        >>> model = torch.nn.Sequential(gs.GSOrthogonal(16, 4), torch.nn.Linear(16, 2))
        >>> [group["lr"] for group in for_finetuning(model, 4e-3).param_groups]
        [0.004, 0.001]
    """
    optimizer = RiemannianMuon(
        model,
        default_lr(model) if lr is None else lr,
        weight_decay=weight_decay,
        euclidean_lr=EUCLIDEAN_LR if euclidean_lr is None else euclidean_lr,
        identity_decay=IDENTITY_DECAY,
    )
    if generates(model) if balance is None else balance:
        for group in (optimizer.defaults, *optimizer.param_groups):
            group["method"] = BALANCED
    return optimizer
