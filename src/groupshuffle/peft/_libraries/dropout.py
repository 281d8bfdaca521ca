"""A Trainer's first steps without dropout, for a classifier whose head is untrained.

An encoder's first token varies little from row to row, and dropout can move it many times as far.
The quickest gain is then to make the output constant. Once rows differ, dropout does no harm.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from torch import nn

PAUSED_STEPS = 50


def pause_dropout(trainer: Any) -> None:
    step = trainer.training_step
    if not (isinstance(step, functools.partial) and step.func is _training_step):
        trainer.training_step = functools.partial(_training_step, trainer, step)


def _training_step(trainer: Any, step: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """The step itself sets the training mode, so it is the rates that change, for its length."""
    configs = getattr(trainer.model, "peft_config", {}).values()
    fitted_since = any(getattr(config, "fitted_head", False) for config in configs)
    is_paused = trainer.state.global_step < PAUSED_STEPS and not fitted_since
    modules = trainer.model.modules() if is_paused else ()
    rates = {module: module.p for module in modules if isinstance(module, nn.Dropout)}
    try:
        for module in rates:
            module.p = 0.0
        return step(*args, **kwargs)
    finally:
        for module, rate in rates.items():
            module.p = rate
