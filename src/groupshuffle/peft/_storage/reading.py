"""Reading a saved adapter on its own, without its base model."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

import torch
from peft.utils import CONFIG_NAME, SAFETENSORS_WEIGHTS_NAME
from torch import Tensor

from groupshuffle.peft._config import GSConfig
from groupshuffle.peft._layers.adapter import Adapter, Settings
from groupshuffle.peft._layers.lookup import ADAPTERS, ROOT
from groupshuffle.peft._storage.checks import check_tensors
from groupshuffle.peft._storage.folders import Source, read_tensors
from groupshuffle.peft._storage.names import (
    base_of,
    possible_bases,
    stored_parameters,
    stored_prefix,
)


class Stored(NamedTuple):
    """An adapter's config and tensors, and the folder that holds exactly those, if one does."""

    config: GSConfig
    tensors: dict[str, Tensor]
    folder: Path | None = None


def read(source: Source) -> Stored:
    try:
        folder = source.find(CONFIG_NAME).parent
    except (OSError, ValueError) as error:
        raise FileNotFoundError(f"found no adapter at {source.location}: {error}") from error
    if not (folder / CONFIG_NAME).is_file():
        raise FileNotFoundError(f"{folder} is not an adapter folder: it has no {CONFIG_NAME}")
    config = GSConfig.from_pretrained(str(folder))
    config._stored_layers()
    weights = source.find(SAFETENSORS_WEIGHTS_NAME)
    return Stored(config, read_tensors(weights), weights.parent)


def read_adapter(location: str | os.PathLike[str]) -> tuple[GSConfig, dict[str, Adapter]]:
    """Check a local adapter folder, and return its config and each layer's rotations and scale."""
    if not os.path.isdir(location):
        raise FileNotFoundError(f"{location} is not an adapter folder: it has no {CONFIG_NAME}")
    config, tensors, _ = read(Source.of(location, {}))
    stored = {key.removeprefix(ROOT): value for key, value in tensors.items() if ADAPTERS in key}
    dtype = torch.float64 if any(t.itemsize == 8 for t in stored.values()) else torch.float32
    # On the meta device, a damaged width cannot ask for more memory than the file holds.
    adapters = {
        name: Adapter(structure, Settings.of(config), dtype, torch.device("meta"))
        for name, structure in config._stored_layers().items()
    }
    expected = stored_parameters(adapters)
    check_tensors(stored, expected | possible_bases(expected), expected)
    for name, adapter in adapters.items():
        prefix = stored_prefix(name, adapter.structure)
        keys = [prefix + key for key in adapter.tensor_names]
        keys += [base for base in map(base_of, keys) if base and base in stored]
        own = {key.removeprefix(prefix): stored[key].to(dtype) for key in keys}
        adapter.load_state_dict(own, assign=True)
    return config, adapters
