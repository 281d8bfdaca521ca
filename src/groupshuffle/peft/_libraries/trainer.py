"""The one line that makes `transformers.Trainer` train GS blocks."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Sized
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor, nn
from transformers import TrainerCallback

import groupshuffle as gs
from groupshuffle._modules.casts import undo_casts
from groupshuffle._modules.constrained import FLATTENED, find_constraints
from groupshuffle.optim._finetuning import (
    EUCLIDEAN_LR,
    SAFE_LR,
    found_lr,
    is_transformer,
    start_without_rate,
)
from groupshuffle.peft._heads.layers import rows_per_class
from groupshuffle.peft._libraries import checkpoints, private

if TYPE_CHECKING:
    from transformers import Trainer

AnyTrainer = TypeVar("AnyTrainer", bound="Trainer")

# An AdamW step on Cayley blocks turns them about this many times as far as Muon's at the same rate.
_CAYLEY_REACH = 8
_FOLLOWED = ("adamw_torch", "adamw_torch_fused", "sgd")
_ADAM_SETTINGS = ("betas", "eps", "weight_decay")
_SGD_SETTINGS = ("momentum", "dampening", "nesterov", "weight_decay")


def prepare_trainer(
    trainer: AnyTrainer, *, euclidean_lr: float | None = None, balance: bool | None = None
) -> AnyTrainer:
    """Give a Trainer the Riemannian optimiser for adapters, and clipping by the Riemannian norm.

    The Trainer, or its subclass, builds its optimiser as usual, and a Riemannian one takes over
    its groups with their rates and decay: `groupshuffle.optim.for_finetuning` for AdamW, and
    `RiemannianSGD` for SGD. Any other kind gives way to the first, with a warning. The schedule,
    checkpoints and resuming remain the Trainer's own. If it was given an optimiser from
    `groupshuffle.optim`, it keeps it. Leave `learning_rate` unset, and the run starts as under
    `for_finetuning` without a rate; the one that it takes is logged as `found_lr`. A rate that you
    give is followed, with a warning if it would hardly move the blocks.

    Args:
        trainer: A Trainer that has not started training.
        euclidean_lr: The learning rate of everything but Riemannian blocks: S, `modules_to_save`
            and any Cayley blocks. None means `learning_rate`, but with AdamW at most 1e-3, and
            1e-3 if that is unset. A group with a rate of its own keeps that for all its parameters.
        balance: As in `for_finetuning`.

    Returns:
        The same Trainer.

    Examples:
        >>> import peft, tempfile
        >>> from transformers import Trainer, TrainingArguments
        >>> from groupshuffle.peft import GSConfig
        >>> base = torch.nn.Sequential(torch.nn.Linear(8, 32))
        >>> model = peft.get_peft_model(base, GSConfig(target_modules=["0"]))
        >>> args = TrainingArguments(tempfile.gettempdir())
        >>> trainer = prepare_trainer(Trainer(model, args))
        >>> trainer.create_optimizer().param_groups[0]["lr"]
        0.001
    """
    fsdp = getattr(trainer.accelerator.state, "fsdp_plugin", None)
    flattens = trainer.is_deepspeed_enabled or (fsdp is not None and fsdp.fsdp_version == 1)
    if flattens:
        raise ValueError(f"{FLATTENED} Cayley blocks do not need prepare_trainer.")
    if trainer.optimizer is not None and not _is_riemannian(trainer.optimizer):
        raise ValueError(
            "the Trainer already has an optimiser from outside groupshuffle.optim: build it "
            "without `optimizers`, and call prepare_trainer first"
        )
    if trainer.model is not None:
        undo_casts(trainer.model.parameters())  # TRL's, before DDP notes the dtypes
        by_arguments = trainer.optimizer is None and trainer.optimizer_cls_and_kwargs is None
        if by_arguments and trainer.args.optim != "sgd" and not _chooses_rate(trainer):
            _warn_about_rates(trainer.model, trainer.args.learning_rate, euclidean_lr)
    create = trainer.create_optimizer
    if isinstance(create, functools.partial) and create.func is _create_optimizer:
        create = create.args[1]  # prepared before
    take_over = functools.partial(_take_over, euclidean_lr=euclidean_lr, balance=balance)
    trainer.create_optimizer = functools.partial(_create_optimizer, trainer, create, take_over)  # type: ignore[method-assign]
    private.replace_clipping(trainer, functools.partial(_clip_grad_norm, trainer))
    private.replace_loading(trainer, checkpoints.load_best, checkpoints.resume)
    return trainer


def _is_riemannian(optimizer: Any) -> bool:
    return getattr(getattr(optimizer, "optimizer", optimizer), "keeps_blocks_orthogonal", False)


def _chooses_rate(trainer: Any) -> bool:
    """Whether the rate is left to us. A user's own 5e-5 is another object than the default."""
    is_unset = trainer.args.learning_rate is type(trainer.args).learning_rate
    return is_unset and bool(find_constraints(trainer.model.parameters()))


def _count_rows(trainer: Any) -> int:
    """0 if the data does not say. sentence-transformers also takes a dict of data sets."""
    rows = trainer.train_dataset
    parts = list(rows.values()) if isinstance(rows, dict) else [rows]
    return sum(map(len, parts)) if all(isinstance(part, Sized) for part in parts) else 0


class _RateInLog(TrainerCallback):
    def on_log(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        if "learning_rate" in given["logs"]:
            rate = found_lr(given["optimizer"])
            given["logs"]["found_lr"] = state.log_history[-1]["found_lr"] = rate


def _euclidean_rate(learning_rate: float, euclidean_lr: float | None) -> float:
    return min(learning_rate, EUCLIDEAN_LR) if euclidean_lr is None else euclidean_lr


def _warn_about_rates(model: nn.Module, learning_rate: float, euclidean_lr: float | None) -> None:
    kinds = {
        module.parametrization
        for module in model.modules()
        if isinstance(module, gs.GSOrthogonal) and any(p.requires_grad for p in module.parameters())
    }
    cayley_lr = _euclidean_rate(learning_rate, euclidean_lr)
    problems = []
    if "riemannian" in kinds and learning_rate < SAFE_LR / 2:
        problems.append(
            f"learning_rate={learning_rate:g} leaves GS blocks almost still, as it is their angle "
            f"per step; leave it unset, or set learning_rate={gs.optim.default_lr(model):g}"
        )
    if "cayley" in kinds and euclidean_lr is None and cayley_lr < learning_rate:
        problems.append(
            f"Cayley blocks get a learning rate of {cayley_lr:g}, not learning_rate="
            f"{learning_rate:g}; to insist, pass euclidean_lr={learning_rate:g} to prepare_trainer"
        )
    if "cayley" in kinds and _CAYLEY_REACH * cayley_lr < SAFE_LR / 2:
        problems.append(
            f"a learning rate of {cayley_lr:g} leaves Cayley blocks almost still; try "
            f"{'learning_rate' if euclidean_lr is None else 'euclidean_lr'}=5e-4"
        )
    for problem in problems:
        warnings.warn(problem, stacklevel=3)


def _create_optimizer(
    trainer: Any, create: Any, take_over: Any, *args: Any, **kwargs: Any
) -> torch.optim.Optimizer:
    if trainer.optimizer is not None:
        return create(*args, **kwargs)
    asked, schedule = trainer.args.optim, trainer.lr_scheduler
    has_blocks = bool(find_constraints(trainer.model.parameters()))
    if has_blocks and asked not in _FOLLOWED and trainer.optimizer_cls_and_kwargs is None:
        # Not even built: some kinds step from hooks that they leave on the parameters.
        _warn_unfollowed(f"optim={getattr(asked, 'value', asked)!r}")
        trainer.args.optim = type(asked)(_FOLLOWED[0])
    try:
        built: Any = create(*args, **kwargs) or trainer.optimizer
    finally:
        trainer.args.optim = asked
    known = type(built) in (torch.optim.AdamW, torch.optim.SGD)
    if not _is_riemannian(built) and (known or has_blocks):
        if trainer.lr_scheduler is not schedule:
            raise ValueError(
                "this Trainer's create_optimizer also makes a schedule, which would not reach the "
                "Riemannian optimiser: make it in create_scheduler"
            )
        if not known:
            _warn_unfollowed(f"the optimiser {type(built).__name__}")
        built = take_over(built, trainer)
    trainer.optimizer = built
    return built


def _warn_unfollowed(setting: str) -> None:
    warnings.warn(
        f"{setting} cannot train GS blocks and is not followed: they get RiemannianMuon, and all "
        'else AdamW. To keep it, use parametrization="cayley"',
        stacklevel=3,
    )


def _take_over(
    built: Any, trainer: Any, euclidean_lr: float | None, balance: bool | None
) -> torch.optim.Optimizer:
    """A Riemannian optimiser with the groups and settings of `built`."""
    args, is_sgd = trainer.args, type(built) is torch.optim.SGD
    settings: tuple[str, ...] = _SGD_SETTINGS if is_sgd else ("weight_decay",)
    if isinstance(built, (torch.optim.Adam, torch.optim.AdamW)):
        settings = _ADAM_SETTINGS
    groups = []
    for group in built.param_groups:
        own = {name: group[name] for name in ("params", *settings) if name in group}
        if group.get("lr") not in (None, args.learning_rate):
            own["lr"] = group["lr"]
        if own["params"]:
            groups.append(own)
    for name in ("amsgrad", "maximize"):
        if any(group.get(name) for group in built.param_groups):
            _warn_unfollowed(f"{name}=True")
    if is_sgd:
        rate = args.learning_rate if euclidean_lr is None else euclidean_lr
        return gs.optim.RiemannianSGD(groups, args.learning_rate, euclidean_lr=rate)
    chooses = _chooses_rate(trainer) and trainer.optimizer_cls_and_kwargs is None
    lr, steps = args.learning_rate, None
    if chooses:
        rows = _count_rows(trainer)
        batch = args.train_batch_size * args.gradient_accumulation_steps * args.world_size
        steps = math.ceil(rows / batch) or None
        lr = gs.optim.default_lr(trainer.model, rows_per_class=rows_per_class(trainer.model, rows))
    balance = is_transformer(trainer.model) if balance is None else balance
    rate = _euclidean_rate(lr, euclidean_lr)
    optimizer = gs.optim.for_finetuning(groups, lr, euclidean_lr=rate, balance=balance)
    if chooses:
        start_without_rate(optimizer, trainer.model, groups, steps, euclidean_lr is None)
        trainer.remove_callback(_RateInLog)
        trainer.callback_handler.callbacks.insert(0, _RateInLog())  # before those that report
    return optimizer


def _clip_grad_norm(trainer: Trainer, model: nn.Module) -> Tensor:
    # The Euclidean gradient has a part normal to the manifold, which no step ever follows.
    trainer.accelerator.unscale_gradients()
    return gs.optim.clip_grad_norm_(model, trainer.args.max_grad_norm)
