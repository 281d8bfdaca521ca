"""The recommended optimiser for adapters, and its rate."""

import math
import sys
from typing import Any

import torch
from torch import nn

from groupshuffle._modules.constrained import find_constraints
from groupshuffle.optim._base import BRAKED, Group, as_groups, search_of, set_search, unnamed
from groupshuffle.optim._batches import Trainable
from groupshuffle.optim._dropout import pause_dropout
from groupshuffle.optim._muon import BALANCED, RiemannianMuon
from groupshuffle.optim._search import Search

# A model that generates has all its abilities to lose, so it starts low.
SAFE_LR = 1e-3
SHALLOW_LR = 4e-3
# Every layer turns downhill at once, so their angles add up along the depth of the model.
ANGLE_OVER_ALL_LAYERS = 0.024
# Up to this many rows a class, bolder steps only carry a model away from what it knew.
FEW_ROWS = 500
EUCLIDEAN_LR = 1e-3
IDENTITY_DECAY = 1.0
# A model that writes has hundreds of targets in a batch, so the search can be followed upwards.
# In any other, which may be small or may know its rows, steps that do harm can look too short.
HIGHEST_FACTOR_OF_A_WRITER = 16.0


def _transformers_in(model: Trainable) -> list[Any]:
    """Known by a method, as the core does not import transformers."""
    modules = model.modules() if isinstance(model, nn.Module) else ()
    return [module for module in modules if hasattr(type(module), "can_generate")]


def is_transformer(model: Trainable) -> bool:
    return bool(_transformers_in(model))


def generates(model: Trainable) -> bool:
    return any(type(part).can_generate() for part in _transformers_in(model))


def is_encoder(model: Trainable) -> bool:
    """Whether it is a transformers model that classifies, tags or embeds."""
    return is_transformer(model) and not generates(model)


def default_lr(model: Trainable, *, rows_per_class: float = 0) -> float:
    """The rate that `for_finetuning` gives this model's blocks, or starts its search from.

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
    if not is_encoder(model):
        return SAFE_LR
    depth = getattr(_transformers_in(model)[0].config, "num_hidden_layers", None)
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
    steps_per_epoch: int | None = None,
    rows_per_class: float = 0,
) -> RiemannianMuon:
    """`RiemannianMuon` with `identity_decay=1`, which keeps an adapter near its base model.

    Args:
        model: A module, or parameters or groups as in `torch.optim`.
        lr: The rate of the blocks, at any block size. Without one, a transformers model that does
            not generate takes `default_lr(model)`, and if it has a head, its dropout waits for 50
            steps. For any other model the first steps search from that rate on, and schedulers
            scale the rate that is found.
        euclidean_lr: The rate of scales, heads and all else. The default is 1e-3, and falls with
            the blocks' rate if the search lowers that.
        weight_decay: As in AdamW, for those ordinary parameters.
        balance: Whether channels with larger gradients than is usual in their layer turn by less
            than `lr`, and those with smaller ones by up to twice as much. The default is to do so
            for a transformers model. A loaded state brings its own choice, and its own search.
        steps_per_epoch: Ends the search before rows come again, which would mislead it. That
            matters for epochs of fewer than about 30 steps.
        rows_per_class: As in `default_lr`.

    Examples:
        >>> import torch, groupshuffle as gs
        >>> model = torch.nn.Sequential(gs.GSOrthogonal(16, 4), torch.nn.Linear(16, 2))
        >>> [group["lr"] for group in for_finetuning(model, 4e-3).param_groups]
        [0.004, 0.001]
    """
    if steps_per_epoch is not None and not steps_per_epoch >= 1:
        raise ValueError(f"steps_per_epoch must be at least 1, got {steps_per_epoch}")
    groups = as_groups(model)
    optimizer = RiemannianMuon(
        groups,
        default_lr(model, rows_per_class=rows_per_class) if lr is None else lr,
        weight_decay=weight_decay,
        euclidean_lr=EUCLIDEAN_LR if euclidean_lr is None else euclidean_lr,
        identity_decay=IDENTITY_DECAY,
    )
    if is_transformer(model) if balance is None else balance:
        for group in (optimizer.defaults, *optimizer.param_groups):
            group["method"] = BALANCED
    if lr is None:
        start_without_rate(optimizer, model, groups, steps_per_epoch, euclidean_lr is None)
    return optimizer


def start_without_rate(
    optimizer: RiemannianMuon,
    model: Trainable,
    groups: list[Group],
    steps_per_epoch: int | None,
    brakes_the_rest: bool,
) -> None:
    """Do what the first steps need when the rate is left to us.

    An encoder keeps its rate: its steps pay off late, and a search would brake them. Any other
    model searches, in those `groups` that set no rate of their own. A head that overshoots makes
    the blocks' steps look too long, so it has to slow down with them.
    """
    if isinstance(model, nn.Module) and is_encoder(model):
        # Without a head, dropout may be what makes two views of a text differ.
        if any(getattr(part, "base_model", part) is not part for part in _transformers_in(model)):
            pause_dropout(optimizer, model)
        return
    unset = [unnamed(p) for group in groups if "lr" not in group for p in group["params"]]
    blocks, others = find_constraints(unset), set(map(id, unset))
    highest = HIGHEST_FACTOR_OF_A_WRITER if generates(model) else 1.0
    for group in optimizer.param_groups:
        if id(group["params"][0]) in blocks:
            set_search(group, Search(group["lr"], steps_per_epoch or sys.maxsize, highest))
        elif blocks and brakes_the_rest and id(group["params"][0]) in others:
            set_search(group, BRAKED)


def found_lr(optimizer: torch.optim.Optimizer) -> float:
    """The blocks' rate before the schedule: the one that was given, or that has been found."""
    searches = ((group, search_of(group)) for group in optimizer.param_groups)
    group, search = next(((g, s) for g, s in searches if s), (optimizer.param_groups[0], None))
    rate = group.get("initial_lr", group["lr"])
    return float(rate * search.factor if search else rate)
