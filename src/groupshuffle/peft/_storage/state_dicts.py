"""Between a model's state dict and an adapter's stored tensors, in both directions."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from peft import PeftModel
from peft.utils import AuxiliaryTrainingWrapper
from torch import Tensor, nn

from groupshuffle._kernels.blocks import determinant_sign, eye_like, orthogonality_error
from groupshuffle._kernels.precision import widen
from groupshuffle.optim._batches import is_sharded, sharded_like, whole
from groupshuffle.peft._layers.lookup import (
    ADAPTERS,
    ROOT,
    adapted_layers,
    named_adapters,
    namer,
    places,
    unwrapped,
)
from groupshuffle.peft._libraries import private
from groupshuffle.peft._storage import names
from groupshuffle.peft._storage.checks import ORTHOGONALITY_TOLERANCE, check_tensors


def tensors_to_store(
    model: Any, adapter_name: str, state_dict: dict[str, Tensor], others: list[str]
) -> dict[str, Tensor]:
    """Pick out one adapter. peft goes on to take the rest from `state_dict`, so mend that too."""
    if not state_dict:  # Under FSDP and ZeRO, only the first rank has the tensors.
        return {}
    adapters = named_adapters(model, adapter_name)
    _rename_as_in(model, state_dict)
    _put_back_dropped(model, state_dict, others)
    layers, name_of = adapted_layers(model), namer(model)
    chosen: dict[str, Tensor] = {}
    for key, tensor in state_dict.items():
        name = name_of(key)
        owner, _, slot = name.rpartition(".base_layer.")
        if names.adapter_of(name) == adapter_name and name.partition(ADAPTERS)[0] in layers:
            chosen[name] = tensor
        elif owner in layers and slot in layers[owner].set_aside:
            # A merged embedding that is saved beside its adapter would get that adapter twice.
            state_dict[key] = layers[owner].original_weight(slot).detach()
    required = {
        names.stored_prefix(name, adapter.structure) + key
        for name, adapter in adapters.items()
        for key in adapter.tensor_names
    }
    if absent := required - {names.without_adapter(key, adapter_name) for key in chosen}:
        raise ValueError(
            f"the state dict lacks {len(absent)} tensor(s) of adapter {adapter_name!r}, such as "
            f"{min(absent)!r}, so nothing was saved"
        )
    root = ROOT if isinstance(unwrapped(model), PeftModel) else ""
    return {root + name: tensor for name, tensor in _on_the_manifold(chosen).items()}


def _rename_as_in(model: nn.Module, state_dict: dict[str, Tensor]) -> None:
    """The state dict may be that of a wrapper around the model, such as DDP or torch.compile."""
    outer = {"module", "_orig_mod"} - set(model._modules)
    for key in list(state_dict):
        parts = private.key_of(key).split(".")
        while parts[0] in outer:
            del parts[0]
        state_dict[".".join(parts)] = state_dict.pop(key)


def _put_back_dropped(model: nn.Module, state_dict: dict[str, Tensor], others: list[str]) -> None:
    """peft has dropped every key that ends in another adapter's name, such as "b1" or "bias"."""
    live: dict[str, Tensor] = {
        private.key_of(key): value for key, value in model.named_parameters(remove_duplicate=False)
    }
    live |= {private.key_of(key): value for key, value in model.named_buffers()}
    dropped = {
        key: value.detach()
        for key, value in live.items()
        if key.rpartition(".")[2] in others
        and key not in state_dict
        and names.adapter_of(key) not in others
        and not key.rpartition(".")[0].endswith((names.TOKENS, "trainable_tokens_original"))
    }
    if not dropped:
        return
    if any(_address(live[key]) != _address(state_dict[key]) for key in live.keys() & state_dict):
        clash = min(dropped).rpartition(".")[2]
        raise ValueError(
            f"peft drops {min(dropped)!r} from a given state_dict, because an adapter is named "
            f"{clash!r}: save without state_dict, or give that adapter another name"
        )
    state_dict.update(dropped)


def _address(tensor: Any) -> int:
    return (tensor.to_local() if is_sharded(tensor) else tensor).data_ptr()


@torch.no_grad()
def _on_the_manifold(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """An average of rotations is no rotation, so store the one nearest to it."""
    result, worst = {key: widen(tensor) for key, tensor in tensors.items()}, 0.0
    for key, tensor in result.items():
        if not names.holds_rotations(key) or tensor.ndim != 3 or tensor.is_meta:
            continue
        blocks = whole(tensor)
        error = float(orthogonality_error(blocks))
        if ORTHOGONALITY_TOLERANCE / 2 < error < torch.inf:
            left, _, right = torch.linalg.svd(blocks.cpu().double())
            left[..., -1] *= determinant_sign(left @ right)[..., None]
            result[key], worst = (left @ right).to(blocks), max(worst, error)
    if worst:
        warnings.warn(
            f"the blocks are up to {worst:.1e} from orthogonal, as after averaging weights, so the "
            "nearest rotations are saved in their place",
            stacklevel=2,
        )
    return result


def tensors_to_load(model: Any, adapter_name: str, stored: dict[str, Tensor]) -> dict[str, Tensor]:
    """Check stored tensors, and give them the keys of the model's own state dict."""
    if any(adapter_name in layer.merged_adapters for layer in adapted_layers(model).values()):
        raise ValueError(f"adapter {adapter_name!r} is merged: call unmerge_adapter() first")
    name_of, live = namer(model), model.state_dict()
    held, bases = set(live), names.possible_bases(live)
    live = bases | live
    exact = {name_of(key): key for key in live}
    own = {name: key for name, key in exact.items() if names.adapter_of(name) == adapter_name}
    keys = {names.in_base_model(name): key for name, key in exact.items()} | exact
    keys |= {names.without_adapter(name, adapter_name): key for name, key in own.items()}
    renamed = {}
    for key, tensor in stored.items():
        name = name_of(key)
        if not name.endswith(names.TOKENS):  # a tied layer's copy: peft has placed the original
            renamed[keys.get(name) or keys.get(names.in_base_model(name), key)] = tensor
    check_tensors(renamed, live, set(own.values()) - set(bases))
    for key in set(own.values()) & set(bases) & held - set(renamed):  # stored with no base point
        renamed[key] = eye_like(live[key]).expand_as(live[key]).clone()
    # peft would shard them too, but misses those under a checkpointing wrapper.
    for key, tensor in renamed.items():
        if is_sharded(live[key]) and not is_sharded(tensor) and key not in bases:
            renamed[key] = sharded_like(live[key], tensor)
    return renamed


def as_peft_looks_up(model: nn.Module, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """peft fetches `modules_to_save` and tokens by their paths in this very model."""
    found = places(model)
    homes = {
        f"{name}.": f"{private.key_of(place.path)}."
        for name, place in found.items()
        if isinstance(place.module, AuxiliaryTrainingWrapper)
    }
    renamed = {}
    for name, tensor in tensors.items():
        home = next((home for home in homes if name.startswith(home)), None)
        renamed[ROOT + name if home is None else homes[home] + name.removeprefix(home)] = tensor
    return renamed
