"""The one line that makes `transformers.Trainer` train GS blocks."""

from __future__ import annotations

import functools
import warnings
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor, nn

import groupshuffle as gs
from groupshuffle._modules.constrained import FLATTENED
from groupshuffle.optim._finetuning import EUCLIDEAN_LR, SAFE_LR

if TYPE_CHECKING:
    from transformers import Trainer

AnyTrainer = TypeVar("AnyTrainer", bound="Trainer")

# An AdamW step on Cayley blocks turns them about this many times as far as Muon's at the same rate.
_CAYLEY_REACH = 8


def prepare_trainer(trainer: AnyTrainer, *, euclidean_lr: float | None = None) -> AnyTrainer:
    """Give a Trainer the Riemannian optimiser for adapters, and clipping by the Riemannian norm.

    The optimiser is `groupshuffle.optim.for_finetuning`. It takes `learning_rate`, `weight_decay`
    and the `adam_*` settings from the training arguments. The schedule, checkpoints and resuming
    remain the Trainer's own, and any subclass of Trainer will do. If the Trainer was given an
    optimiser from `groupshuffle.optim`, it keeps it. Set `learning_rate` to
    `groupshuffle.optim.default_lr(model)`: a rate that would hardly move the blocks gets a warning.

    Args:
        trainer: A Trainer that has not started training.
        euclidean_lr: The learning rate of everything but Riemannian blocks: S, `modules_to_save`
            and any Cayley blocks. None means `learning_rate`, but at most 1e-3.

    Returns:
        The same Trainer.

    Example:
        >>> import peft, tempfile
        >>> from transformers import Trainer, TrainingArguments
        >>> from groupshuffle.peft import GSConfig
        >>> base = torch.nn.Sequential(torch.nn.Linear(8, 32))
        >>> model = peft.get_peft_model(base, GSConfig(target_modules=["0"]))
        >>> rate = gs.optim.default_lr(model)
        >>> args = TrainingArguments(tempfile.gettempdir(), learning_rate=rate)
        >>> trainer = prepare_trainer(Trainer(model, args))
        >>> trainer.create_optimizer().param_groups[0]["lr"]
        0.001
    """
    fsdp = getattr(trainer.accelerator.state, "fsdp_plugin", None)
    flattens = trainer.is_deepspeed_enabled or (fsdp is not None and fsdp.fsdp_version == 1)
    if flattens:
        raise ValueError(f"{FLATTENED} Cayley blocks do not need prepare_trainer.")
    given = trainer.optimizer or (trainer.optimizer_cls_and_kwargs or [None])[0]
    if given is None or given is _OptimizerFactory:
        if trainer.model is not None:
            _warn_about_rates(trainer.model, trainer.args.learning_rate, euclidean_lr)
        trainer.optimizer_cls_and_kwargs = (
            _OptimizerFactory,  # type: ignore[assignment]
            {"trainer": trainer, "euclidean_lr": euclidean_lr},
        )
    elif not getattr(getattr(given, "optimizer", given), "keeps_blocks_orthogonal", False):
        raise ValueError(
            "the Trainer already has an optimiser from outside groupshuffle.optim: build it "
            "without `optimizers` and `optimizer_cls_and_kwargs`, and call prepare_trainer first"
        )
    trainer._clip_grad_norm = functools.partial(_clip_grad_norm, trainer)  # type: ignore[method-assign]
    return trainer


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
            f"per step; for this model set learning_rate={gs.optim.default_lr(model):g}"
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


class _OptimizerFactory:
    """Trainer refuses a ready-made optimiser under FSDP, but calls a factory with the model."""

    def __call__(
        self, model: nn.Module, trainer: Trainer, euclidean_lr: float | None
    ) -> torch.optim.Optimizer:
        args = trainer.args
        decayed = set(trainer.get_decay_parameter_names(model))
        trainable = [(name, p) for name, p in model.named_parameters() if p.requires_grad]
        shared = {"betas": (args.adam_beta1, args.adam_beta2), "eps": args.adam_epsilon}
        groups: list[dict[str, Any]] = [
            {"params": [p for name, p in trainable if name in decayed], **shared},
            {
                "params": [p for n, p in trainable if n not in decayed],
                "weight_decay": 0.0,
                **shared,
            },
        ]
        return gs.optim.for_finetuning(
            [group for group in groups if group["params"]],
            args.learning_rate,
            euclidean_lr=_euclidean_rate(args.learning_rate, euclidean_lr),
            weight_decay=args.weight_decay,
        )


def _clip_grad_norm(trainer: Trainer, model: nn.Module) -> Tensor:
    # The Euclidean gradient has a part normal to the manifold, which no step ever follows.
    trainer.accelerator.unscale_gradients()
    return gs.optim.clip_grad_norm_(model, trainer.args.max_grad_norm)
