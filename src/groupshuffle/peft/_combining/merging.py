"""Merging across a whole model: all layers or none, and no damage to tied weights."""

from __future__ import annotations

import copy
import warnings
from collections import Counter
from collections.abc import Sequence

from peft.tuners.trainable_tokens import TrainableTokensLayer
from peft.tuners.tuners_utils import onload_layer
from torch import nn
from transformers import PreTrainedModel

from groupshuffle.peft._layers.base import GSLayer
from groupshuffle.peft._layers.lookup import adapted_layers

# The adapters that each layer's weights are to hold, in order.
Merges = dict[GSLayer, list[str]]


def current(model: nn.Module) -> Merges:
    return {layer: list(layer.merged_adapters) for layer in adapted_layers(model).values()}


def names_in(merges: Merges) -> list[str]:
    return list(dict.fromkeys(name for names in merges.values() for name in names))


def adding(model: nn.Module, names: Sequence[str] | None) -> Merges:
    """What is merged and `names`. None asks each layer, whoever may have activated it."""
    merges = {
        layer: list(dict.fromkeys([*merged, *(layer.active_adapters if names is None else names)]))
        for layer, merged in current(model).items()
    }
    return _without_disabled(merges) if names is None else merges


def running(model: nn.Module) -> Merges:
    """What each layer computes now."""
    merges = {
        layer: merged or list(layer.active_adapters) for layer, merged in current(model).items()
    }
    return _without_disabled(merges)


def _without_disabled(merges: Merges) -> Merges:
    if any(layer.disable_adapters for layer in merges):
        warnings.warn(
            "disabled adapters are not merged: enable them first, or give adapter_names",
            stacklevel=4,
        )
    return {layer: [] if layer.disable_adapters else names for layer, names in merges.items()}


def check(model: nn.Module, merges: Merges) -> None:
    """Raise whatever merging would, while holding one merged weight at a time."""
    for name, layer in adapted_layers(model).items():
        problem = None
        with onload_layer(layer):  # which offloads again only if its body returns
            try:
                layer.check_mergeable(merges.get(layer, []))
            except ValueError as error:
                problem = error
        if problem is not None:
            raise ValueError(f"nothing was merged, because of layer {name!r}: {problem}")


def apply(model: nn.Module, merges: Merges, *, for_good: bool = False) -> None:
    """Make the base weights hold exactly these adapters, which `check` has passed."""
    separate_aliases(model)
    for layer in adapted_layers(model).values():
        with onload_layer(layer):
            layer.set_merged(merges.get(layer, []))
        if for_good:  # one layer at a time, so that two copies of the model never coexist
            layer.set_aside.clear()
    tokens = [module for module in model.modules() if isinstance(module, TrainableTokensLayer)]
    for module in tokens:
        if module.merged:
            module.unmerge()
    for module in [] if for_good else tokens:  # peft merges them as it unloads
        module.merge(adapter_names=names_in(merges))


def separate_aliases(model: nn.Module) -> None:
    """Give a layer its own base module if the model also uses that module without the adapter."""
    uses = Counter(module for _, module in model.named_modules(remove_duplicate=False))
    for layer in adapted_layers(model).values():
        if uses[layer.base_layer] > uses[layer]:
            layer.base_layer = copy.copy(layer.base_layer)
            layer.base_layer._parameters = dict(layer.base_layer._parameters)


def breaks_a_tie(model: nn.Module, merges: Merges) -> bool:
    """Whether merging parts a weight from another that it is tied to."""
    holders: dict[int, set[nn.Module]] = {}
    for module in model.modules():
        for parameter in module.parameters(recurse=False):
            holders.setdefault(id(parameter), set()).add(module)
    originals = [
        (layer, layer.set_aside.get(slot, getattr(layer.base_layer, slot)))
        for layer, names in merges.items()
        for slot in layer.touched(names)
    ]
    for layer, weight in originals:
        holders.setdefault(id(weight), set()).add(layer.base_layer)
    return any(len(holders[id(weight)]) > 1 for _, weight in originals)


def tying_models(model: nn.Module) -> list[PreTrainedModel]:
    """The transformers models within `model` that tie their embeddings."""
    return [
        module
        for module in model.modules()
        if isinstance(module, PreTrainedModel)
        and getattr(module.config, "tie_word_embeddings", False)
    ]


def untie(owners: list[PreTrainedModel]) -> None:
    """Stop transformers from tying weights again, on `tie_weights()` or after a save and reload.

    One flag governs all of a model's ties, so the weights that are still tied get copies too.
    """
    for owner in owners:
        seen: set[int] = set()
        for module in owner.modules():
            for name, parameter in list(module.named_parameters(recurse=False)):
                if id(parameter) in seen:
                    own = nn.Parameter(parameter.detach().clone(), parameter.requires_grad)
                    setattr(module, name, own)
                seen.add(id(parameter))
        owner.config.tie_word_embeddings = False
        owner.all_tied_weights_keys = {}
