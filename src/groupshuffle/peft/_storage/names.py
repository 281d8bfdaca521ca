"""The names of stored tensors. They are taken apart at known places, and never searched."""

from __future__ import annotations

import re
from collections.abc import Mapping

from torch import Tensor

from groupshuffle.peft._layers.adapter import Adapter
from groupshuffle.peft._layers.lookup import ADAPTERS
from groupshuffle.peft._layers.structure import LayerStructure

TOKENS = ".token_adapter.trainable_tokens_delta"
_HOLDERS = ("base_layer", "original_module", "token_adapter")


def stored_prefix(target: str, structure: LayerStructure) -> str:
    """What the keys of one target's tensors start with."""
    if structure.kind != "parameter":
        return target + ADAPTERS
    module, _, parameter = target.rpartition(".")
    return f"{module}{ADAPTERS}{parameter}."


def target_of(key: str) -> str:
    """The reverse, for any key with `ADAPTERS` in it."""
    module, _, rest = key.partition(ADAPTERS)
    first, dot, after = rest.partition(".")
    of_a_layer = first == "scale_offset" or after[:1].isdigit() or not dot
    return module if of_a_layer else f"{module}.{first}"


def stored_parameters(adapters: dict[str, Adapter]) -> dict[str, Tensor]:
    return {
        stored_prefix(name, adapter.structure) + key: parameter
        for name, adapter in adapters.items()
        for key, parameter in adapter.named_parameters()
    }


def holds_rotations(key: str) -> bool:
    return ADAPTERS in key and re.search(r"\.(b|base)\d+$", key) is not None


def base_of(key: str) -> str | None:
    """The key of the base point that may be stored beside a Cayley parameter."""
    found = re.fullmatch(r"(.*)\.generator(\d+)", key) if ADAPTERS in key else None
    return f"{found[1]}.base{found[2]}" if found else None


def possible_bases(parameters: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The key of each base point, and the parameter whose shape it has."""
    return {base: like for key, like in parameters.items() if (base := base_of(key))}


def adapter_of(key: str) -> str | None:
    """The adapter that a key of a model's own state dict belongs to."""
    _, found, rest = key.partition(ADAPTERS)
    return rest.partition(".")[0] if found else None


def without_adapter(key: str, adapter_name: str) -> str:
    """A key of a model's own state dict, as it is stored."""
    if adapter_of(key) == adapter_name:
        return key.replace(f"{ADAPTERS}{adapter_name}.", ADAPTERS, 1)
    rest, _, last = key.rpartition(".")
    return rest if last == adapter_name and rest.endswith(TOKENS) else key


def in_base_model(key: str) -> str:
    """A base weight's key before any layer was wrapped, as peft stores resized embeddings."""
    return ".".join(part for part in key.split(".") if part not in _HOLDERS)
