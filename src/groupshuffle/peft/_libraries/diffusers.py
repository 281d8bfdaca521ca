"""Saving and loading for diffusers, whose own calls for that take LoRA only."""

from __future__ import annotations

import copy
import os
from pathlib import Path
from typing import Any

import peft
import peft.functional
from peft.utils import CONFIG_NAME, SAFETENSORS_WEIGHTS_NAME
from safetensors.torch import save_file
from torch import nn

from groupshuffle.peft._config import GSConfig
from groupshuffle.peft._layers.lookup import ROOT, adapted_layers, unwrapped
from groupshuffle.peft._storage.folders import Source, staged
from groupshuffle.peft._storage.injected import prepare_load
from groupshuffle.peft._storage.reading import read


def save_adapter(model: Any, folder: str | os.PathLike[str], adapter_name: str = "default") -> None:
    """Save an adapter that was added with `add_adapter`, from a diffusers model or pipeline.

    A model gives an ordinary adapter folder. A pipeline gives one such folder for each component
    that has the adapter, such as `folder/unet`. A scale set through diffusers is not saved.

    Args:
        model: A model or a pipeline.
        folder: Where to save. If this is interrupted, each adapter already there stays valid.
        adapter_name: The adapter to save.
    """
    parts = {
        name: part
        for name, part in _parts(model).items()
        if isinstance(getattr(part, "peft_config", {}).get(adapter_name), GSConfig)
    }
    if not parts:
        raise ValueError(f"the model has no GS adapter named {adapter_name!r}")
    if "" not in parts and (stale := sorted(_saved_parts(Path(folder)) - set(parts))):
        raise ValueError(
            f"{folder} holds adapters for {stale}, which would be loaded along with this one: "
            "remove them, or save to another folder"
        )
    with staged(Path(folder)) as scratch:
        for name, part in parts.items():
            tensors = peft.get_peft_model_state_dict(part, adapter_name=adapter_name)
            config = copy.copy(part.peft_config[adapter_name])
            config.inference_mode = True
            config.save_pretrained(str(scratch / name))
            stored = {ROOT + key: value.contiguous().clone() for key, value in tensors.items()}
            save_file(stored, scratch / name / SAFETENSORS_WEIGHTS_NAME, {"format": "pt"})


def load_adapter(
    model: Any,
    folder: str | os.PathLike[str],
    adapter_name: str = "default",
    *,
    is_trainable: bool = False,
) -> None:
    """Add a saved adapter to a diffusers model or pipeline, and make it the active one.

    Every component is checked first, so an adapter that does not fit changes none of them.

    Args:
        model: A model or a pipeline.
        folder: A local folder, as `save_adapter` writes it.
        adapter_name: A name that is not in use.
        is_trainable: Whether the adapter will be trained further.
    """
    parts, folder = _parts(model), Path(folder)
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder")
    saved = {""} if "" in parts else _saved_parts(folder)
    if not saved or not saved <= set(parts):
        raise ValueError(
            f"{folder} must hold a subfolder for some of the components {sorted(parts)}, and has "
            f"adapters for {sorted(saved)}. Load a model's own folder into that component"
        )
    loads = [
        prepare_load(parts[name], read(Source.of(folder / name, {})), adapter_name, is_trainable)
        for name in sorted(saved)
    ]
    for load in loads:
        load()
    for name, part in parts.items():
        if name not in saved and adapted_layers(part):
            peft.functional.set_adapter(part, adapter_name)


def _parts(model: Any) -> dict[str, Any]:
    """A pipeline's models by name, or a lone model under the name ""."""
    components = {"": model} if isinstance(model, nn.Module) else getattr(model, "components", {})
    parts = {k: unwrapped(part) for k, part in components.items() if isinstance(part, nn.Module)}
    if not parts:
        raise TypeError(f"model must be a module or a pipeline, got {type(model).__name__}")
    if any(isinstance(part, peft.PeftModel) for part in parts.values()):
        raise TypeError("a PeftModel has methods for this: save_pretrained and load_adapter")
    return parts


def _saved_parts(folder: Path) -> set[str]:
    return {path.parent.name for path in folder.glob(f"[!.]*/{CONFIG_NAME}")}
