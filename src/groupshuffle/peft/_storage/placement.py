"""Fitting a stored adapter to a model, and checking all of it, before that model is touched."""

from __future__ import annotations

import copy
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from groupshuffle.peft._config import GSConfig
from groupshuffle.peft._injection.anatomy import heads_left_out
from groupshuffle.peft._injection.companions import ends_with, token_layers
from groupshuffle.peft._injection.planning import plan_injection
from groupshuffle.peft._injection.targets import candidates
from groupshuffle.peft._layers.lookup import ADAPTERS, namer, places, record_form, unwrapped
from groupshuffle.peft._libraries import private
from groupshuffle.peft._storage import names
from groupshuffle.peft._storage.checks import check_tensors
from groupshuffle.peft._storage.reading import Stored

Renaming = Callable[[str], str]


class Placed(NamedTuple):
    """A config and tensors under the model's names, and those of a head that it lacks."""

    config: GSConfig
    tensors: dict[str, Tensor]
    left_out: list[str]

    def warn(self) -> None:
        if self.left_out:
            warnings.warn(
                f"the model is a bare backbone, so the adapter's head is left out: "
                f"{len(self.left_out)} tensor(s), such as {self.left_out[0]!r}",
                stacklevel=3,
            )


def renaming_by(key_mapping: Mapping[str, str] | None) -> Renaming:
    """peft's rule: the first pattern that matches a key renames it."""

    def rename(key: str) -> str:
        rules = (key_mapping or {}).items()
        return next((re.sub(old, new, key) for old, new in rules if re.search(old, key)), key)

    return rename


def place(model: nn.Module, stored: Stored, rename: Renaming = str) -> Placed:
    """Rename as asked, and add or drop the prefix that a backbone has inside a task's model."""
    name_of, root, modules = namer(model), unwrapped(model), places(model)
    tensors = {name_of(key): tensor for key, tensor in stored.tensors.items()}
    prefix = f"{getattr(root, 'base_model_prefix', '')}."
    is_backbone = prefix != "." and getattr(root, "base_model", None) is root

    def outcome(attempt: Renaming) -> tuple[dict[str, str], bool]:
        new = {key: attempt(key) for key in tensors}
        inside = {key for key in tensors if key.startswith(prefix)}
        shed = is_backbone and any(not new[key].startswith(prefix) for key in inside)
        return {k: n for k, n in new.items() if not shed or k in inside or n != k}, shed

    def fit(attempt: Renaming) -> float:
        kept = [key for key in outcome(attempt)[0].values() if ADAPTERS in key]
        return sum(key.partition(ADAPTERS)[0] in modules for key in kept) / max(len(kept), 1)

    best = max(_attempts(rename, prefix, is_backbone), key=fit)
    new, shed = outcome(best)
    config = copy.deepcopy(stored.config._unbound())
    if config._layers is not None:
        layers = {}
        for name, structure in config._layers.items():
            key = name_of(names.stored_prefix(name, structure) + "scale_offset")
            if not shed or key.startswith(prefix) or best(key) != key:
                layers[names.target_of(best(key))] = structure
        config._layers = layers
    if any(old != key for old, key in new.items()):
        _rename_companions(config, best, list(new.values()))
    if shed:
        config.task_type = config.pooling = None
        config.fitted_head = False
    return Placed(config, {new[key]: tensors[key] for key in new}, sorted(tensors.keys() - new))


def _attempts(rename: Renaming, prefix: str, is_backbone: bool) -> Iterator[Renaming]:
    def shifted(first: Renaming) -> Renaming:
        return lambda key: first(key).removeprefix(prefix) if is_backbone else prefix + first(key)

    for first in (rename, str):
        yield first
        yield shifted(first)


def _rename_companions(config: GSConfig, rename: Renaming, keys: list[str]) -> None:
    def renamed(ending: str) -> str | None:
        options = (ending, rename(f"{ending}.").removesuffix("."))
        return next((o for o in options if any(_lies_in(key, [o]) for key in keys)), None)

    saved = [name for name in map(renamed, config.modules_to_save or ()) if name]
    config.modules_to_save = saved or None
    if isinstance(tokens := config.trainable_token_indices, dict):
        kept = {name: rows for old, rows in tokens.items() if (name := renamed(old))}
        config.trainable_token_indices = kept or None


def _lies_in(key: str, modules: Any) -> bool:
    parts = key.split(".")
    return any(ends_with(".".join(parts[:end]), modules) for end in range(1, len(parts)))


def checked_tensors(
    model: nn.Module, placed: Placed, adapter_name: str, into: GSConfig | None, task_type: Any
) -> dict[str, Tensor]:
    """The tensors to load, if they fill the adapter that `into`, or their own config, describes."""
    config = copy.deepcopy(placed.config if into is None else into)
    config.modules_to_save = [*(config.modules_to_save or ()), *private.heads_saved_by(task_type)]
    injection = plan_injection(model, config, adapter_name, on_meta=True)
    config._layers = injection.resolved["_layers"]
    if into is not None:
        _check_same_form(placed.config, config, adapter_name)
    name_of = namer(model)
    weights = {
        names.in_base_model(name_of(key)): tensor
        for key, tensor in model.state_dict().items()
        if ADAPTERS not in key and ".modules_to_save." not in key and names.TOKENS not in key
    }
    required = names.stored_parameters(injection.adapters)
    required |= {k: v for k, v in weights.items() if _lies_in(k, config.modules_to_save)}
    seen = []
    for name, (rows, table) in token_layers(model, config, candidates(model)).items():
        if (id(table), rows) not in seen:  # Tied layers share their tokens.
            required[name + names.TOKENS] = torch.empty(len(rows), table.shape[1], device="meta")
        seen.append((id(table), rows))
    # With a resized embedding, peft stores a second copy of whatever is trained in it.
    tensors = {
        key: tensor
        for key, tensor in placed.tensors.items()
        if key in required or not (".modules_to_save." in key or names.TOKENS in key)
    }
    optional = {key: weights.get(names.in_base_model(key)) for key in tensors}
    expected = {key: like for key, like in optional.items() if like is not None} | required
    check_tensors(tensors, expected | names.possible_bases(required), required)
    return tensors


def tensors_for_held(model: Any, placed: Placed, adapter_name: str, held: Any) -> dict[str, Tensor]:
    """The checked tensors for an adapter that the model has, which is then ready to take them.

    Earlier releases trained only those parts of a head that peft knows by name. A run that began
    so goes on so, or the state of its optimiser would not fit.
    """
    into = copy.copy(record_form(held, model, adapter_name))
    absent = heads_left_out(unwrapped(model), held.task_type, placed.config.modules_to_save)
    absent = [name for name in absent if name in (held.modules_to_save or ())]
    if absent:
        into.modules_to_save = [name for name in held.modules_to_save if name not in absent]
    tensors = checked_tensors(model, placed, adapter_name, into, None)
    for name in absent:
        unwrapped(model).get_submodule(name).delete_adapter(adapter_name, None)
        warnings.warn(
            f"the stored adapter did not train {name!r}, so that stays as it is in the base model",
            stacklevel=2,
        )
    held.modules_to_save = into.modules_to_save
    return tensors


def _check_same_form(stored: GSConfig, current: GSConfig, adapter_name: str) -> None:
    form = ("_layers", "num_factors", "share", "scale", "parametrization")
    differences = [
        name.replace("_layers", "layers or block sizes")
        for name in (*form, "trainable_token_indices", "ensure_weight_tying")
        if getattr(stored, name) != getattr(current, name)
    ]
    if (stored.pooling == "mean") != (current.pooling == "mean"):
        differences.append("pooling")
    if differences:
        raise ValueError(
            f"the stored adapter does not match adapter {adapter_name!r} of the model: they "
            f"differ in {' and '.join(differences)}. Load it under a new name"
        )
