"""The linear layers of a classifier's head, and which of them train once it is fitted."""

from __future__ import annotations

import re
from typing import Any

from peft.utils import ModulesToSaveWrapper
from torch import nn

from groupshuffle.peft._heads.pooling import bypassed
from groupshuffle.peft._layers.lookup import named_adapters, places

# Weights in numbered layers and embeddings, as opposed to those of a head.
BODY = re.compile(r"\.\d+\.|embed")


def head_layers(model: nn.Module) -> list[nn.Linear]:
    """Those that train."""
    return [
        module
        for name, module in model.named_modules()
        if isinstance(module, nn.Linear) and module.weight.requires_grad and not BODY.search(name)
    ]


def last_layer(model: Any, layers: list[nn.Linear] | None = None) -> nn.Linear | None:
    """The one among `layers`, by default those of the head that train, that makes the logits."""
    outputs = getattr(getattr(model, "config", None), "num_labels", None)
    layers = head_layers(model) if layers is None else layers
    return next((layer for layer in reversed(layers) if layer.out_features == outputs), None)


def rows_per_class(model: Any, rows: int) -> float:
    """As `default_lr` takes it, and 0 for a model without a head."""
    last = last_layer(model)
    return 0 if last is None else rows / last.out_features


def keep_frozen(model: nn.Module, configs: dict[str, Any]) -> None:
    """Freeze again what `fit_head` froze: peft thaws a whole head whenever it activates one."""
    for name, config in configs.items():
        if not getattr(config, "fitted_head", False):
            continue
        layers = [
            layer
            for path, (_, wrapper) in places(model).items()
            if isinstance(wrapper, ModulesToSaveWrapper) and name in wrapper.modules_to_save
            for inner, layer in wrapper.modules_to_save[name].named_modules(prefix=path)
            if isinstance(layer, nn.Linear) and not BODY.search(inner)
        ]
        last = last_layer(model, layers)
        for layer in layers:
            if layer is not last:
                layer.requires_grad_(False)
        if config.pooling == "mean" and (pooler := bypassed(model)) is not None:
            for adapter in named_adapters(pooler, name).values():
                adapter.requires_grad_(False)
