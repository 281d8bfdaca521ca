"""Loading into a model that holds its adapters itself, as in transformers and diffusers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import peft
from torch import nn

from groupshuffle.peft._libraries import private
from groupshuffle.peft._storage.placement import Renaming, checked_tensors, place, tensors_for_held
from groupshuffle.peft._storage.reading import Stored
from groupshuffle.peft._storage.state_dicts import as_peft_looks_up
from groupshuffle.peft._tuner import settle


def prepare_load(
    model: nn.Module, stored: Stored, adapter_name: str, trainable: bool, rename: Renaming = str
) -> Callable[[], None]:
    """Check everything, and return the function that then adds the adapter and activates it."""
    if adapter_name in getattr(model, "peft_config", ()):
        raise ValueError(f"an adapter named {adapter_name!r} already exists: choose another name")
    placed = place(model, stored, rename)
    tensors = checked_tensors(model, placed, adapter_name, None, None)
    placed.warn()

    def load() -> None:
        placed.config.inference_mode = not trainable
        peft.inject_adapter_in_model(placed.config, model, adapter_name)
        private.mark_adapted(model, True)
        peft.set_peft_model_state_dict(model, as_peft_looks_up(model, tensors), adapter_name)
        if not trainable:
            model.eval()

    return load


def reload(model: Any, stored: Stored, adapter_name: str) -> None:
    """Put stored values into an adapter that the model has already."""
    placed = place(model, stored)
    tensors = tensors_for_held(model, placed, adapter_name, model.peft_config[adapter_name])
    peft.set_peft_model_state_dict(model, as_peft_looks_up(model, tensors), adapter_name)
    settle(model, model.peft_config, adapter_name)
