"""Making one adapter out of several."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

from peft import PeftModel
from peft.utils import ModulesToSaveWrapper
from torch import nn

from groupshuffle.peft import _merge
from groupshuffle.peft._blend import blend_adapters, blend_modules
from groupshuffle.peft._config import GSConfig
from groupshuffle.peft._layer import adapted_layers, choose_adapter
from groupshuffle.peft._rollback import all_or_nothing
from groupshuffle.peft._strength import finite_number, naming_layer
from groupshuffle.peft._structure import LayerStructure


def fuse(
    model: PeftModel,
    adapters: Sequence[str],
    weights: Sequence[float] | None = None,
    adapter_name: str = "fused",
) -> None:
    """Add the weighted geodesic mean of some adapters as a new adapter, without any training.

    In each layer the new A solves

        Σ wᵢ · log_A(Aᵢ) + (1 − Σ wᵢ) · log_A(I) = 0,

    and S = I + Σ wᵢ · (Sᵢ − I), with `modules_to_save` mixed in the same way. So weights
    (1 − t, t) trace the geodesic between two adapters, with exact end points, and weights (1, 1)
    add their effects, as with LoRA. An adapter counts as the identity in layers that it lacks.
    The new adapter is not made active.

    Args:
        model: A model that holds the adapters.
        adapters: Their names. Where two adapt the same layer, its blocks must be laid out alike.
        weights: One number for each adapter. None means equal weights that sum to 1.
        adapter_name: The name of the new adapter.

    Example:
        >>> import peft, torch
        >>> config = GSConfig(block_size=4, target_modules=["0"])
        >>> model = peft.get_peft_model(torch.nn.Sequential(torch.nn.Linear(8, 32)), config, "a")
        >>> model.add_adapter("b", config)
        >>> fuse(model, ["a", "b"], [0.7, 0.3], "mix")
        >>> model.set_adapter("mix")
    """
    if not isinstance(model, PeftModel):
        raise TypeError(f"model must be a peft.PeftModel, got {type(model).__name__}")
    add_fused_adapter(model.base_model, adapters, weights, adapter_name)


def add_fused_adapter(
    tuner: Any, adapters: Sequence[str], weights: Sequence[float] | None, adapter_name: str
) -> None:
    model = tuner.model
    if isinstance(adapters, str) or not adapters:
        raise ValueError(f"adapters must be a list of names, got {adapters!r}")
    names = [choose_adapter(model, name) for name in adapters]
    if weights is None:
        weights = [1 / len(names)] * len(names)
    if len(weights) != len(names):
        raise ValueError(f"weights has {len(weights)} entries for {len(names)} adapters")
    weights = [finite_number(weight, "each weight") for weight in weights]
    if adapter_name in tuner.peft_config:
        raise ValueError(f"an adapter named {adapter_name!r} already exists")
    config = _fused_config({name: tuner.peft_config[name] for name in names})

    with all_or_nothing(tuner):
        merged = _merge.merged_names(model)
        _merge.set_merged(model, [])  # peft would unmerge, and leave it so
        modes = {module: module.training for module in model.modules()}
        tuner.peft_config[adapter_name] = config
        tuner.inject_adapter(model, adapter_name)
        _fill(model, adapter_name, names, weights)
        _merge.set_merged(model, merged)
        for module, training in modes.items():
            module.training = training


def _fill(model: nn.Module, adapter_name: str, names: list[str], weights: list[float]) -> None:
    def held_by(modules: Any) -> tuple[list[Any], list[float]]:
        held = [(modules[n], w) for n, w in zip(names, weights, strict=True) if n in modules]
        return [module for module, _ in held], [weight for _, weight in held]

    for layer_name, layer in adapted_layers(model).items():
        for adapter in layer.adapters([adapter_name]):
            with naming_layer(layer_name, layer):
                blend_adapters(adapter, *held_by(layer.groupshuffle_adapter))
    for wrapper in model.modules():
        if isinstance(wrapper, ModulesToSaveWrapper) and adapter_name in wrapper.modules_to_save:
            heads = wrapper.modules_to_save
            blend_modules(heads[adapter_name], wrapper.original_module, *held_by(heads))


def _fused_config(configs: dict[str, Any]) -> GSConfig:
    first: GSConfig = next(iter(configs.values()))
    layers: dict[str, LayerStructure] = {}
    for name, config in configs.items():
        if config.share != first.share:
            raise ValueError(
                f"cannot fuse {name!r}: it has share={config.share!r}, not {first.share!r}"
            )
        if (config.pooling == "mean") != (first.pooling == "mean"):
            raise ValueError(
                f"cannot fuse {name!r}: it has pooling={config.pooling!r}, not {first.pooling!r}; "
                "train all with the same pooling"
            )
        for layer_name, structure in config._layers.items():
            if layers.setdefault(layer_name, structure) != structure:
                raise ValueError(
                    f"cannot fuse {name!r}: its block sizes or sides differ from the others' in "
                    f"layer {layer_name!r}. Activate them together instead, with "
                    "model.base_model.set_adapter([...])"
                )
    saved = sorted({name for config in configs.values() for name in config.modules_to_save or ()})
    fused = dataclasses.replace(
        first,
        scale=any(config.scale for config in configs.values()),
        modules_to_save=saved or None,
    )
    if set(layers) != set(first._layers or ()):
        fused.target_modules = "|".join(map(re.escape, layers))
        fused.exclude_modules = fused.layers_to_transform = fused.layers_pattern = None
    fused._layers = layers
    return fused
