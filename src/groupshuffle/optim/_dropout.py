"""An optimiser's first steps without the model's dropout.

An encoder's first token varies little from row to row, and dropout can move it many times as far.
The quickest gain is then to make the output constant. Once rows differ, dropout does no harm.
"""

import weakref
from collections.abc import Sequence
from typing import Any

from torch import nn
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from groupshuffle._modules.stepping import before_every_step

PAUSED_STEPS = 50


def _dropouts(module: nn.Module) -> list[nn.Dropout]:
    return [child for child in module.children() if isinstance(child, nn.Dropout) and child.p]


class _Pause:
    """Rates are 0 only while the module that owns them runs, so nothing can store or copy that.

    The hooks are on the owners, as attention reads its dropout's rate and never calls it.
    """

    def __init__(self, owners: Sequence[nn.Module] = ()) -> None:
        self.owners, self.steps_left = owners, 0
        self.is_on = False  # A compiled model watches this, but not whether it has hooks.
        self.handles: list[RemovableHandle] = []
        self.rates: dict[nn.Dropout, float] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of the model has no optimiser that would end its pause."""
        return _Pause, ()

    def last_for(self, steps: int) -> None:
        self.steps_left, self.is_on = steps, steps > 0
        if not self.is_on:
            for owner in self.owners if self.rates else ():  # a pass was cut short
                self._restore(owner)
            while self.handles:
                self.handles.pop().remove()
        elif not self.handles:
            for owner in self.owners:
                self.handles.append(owner.register_forward_pre_hook(self._silence))
                self.handles.append(owner.register_forward_hook(self._restore, always_call=True))

    def resume(self, optimizer: Optimizer) -> None:
        taken = (int(state["step"]) for state in optimizer.state.values() if "step" in state)
        self.last_for(PAUSED_STEPS - max(taken, default=0))

    def _silence(self, owner: nn.Module, *_: Any) -> None:
        for dropout in _dropouts(owner) if self.is_on and owner.training else ():
            self.rates[dropout], dropout.p = dropout.p, 0.0

    def _restore(self, owner: nn.Module, *_: Any) -> None:
        for child in owner.children():
            if isinstance(child, nn.Dropout):
                child.p = self.rates.pop(child, child.p)


_pauses: weakref.WeakKeyDictionary[Optimizer, _Pause] = weakref.WeakKeyDictionary()


def pause_dropout(optimizer: Optimizer, model: nn.Module) -> None:
    """It also ends if `optimizer` is dropped, or if another steps its parameters."""
    pause = _pauses[optimizer] = _Pause([module for module in model.modules() if _dropouts(module)])
    pause.last_for(PAUSED_STEPS)
    optimizer.register_load_state_dict_post_hook(pause.resume)
    weakref.finalize(optimizer, pause.last_for, 0)
    before_every_step(_count_step)


def _count_step(stepping: Optimizer) -> None:
    for optimizer, pause in list(_pauses.items()):
        if optimizer is stepping:
            pause.last_for(pause.steps_left - 1)
        elif pause.is_on and _parameters(optimizer) & _parameters(stepping):
            pause.last_for(0)


def _parameters(optimizer: Optimizer) -> set[int]:
    return {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
