"""How a model pools, as the `modules.json` of sentence-transformers states it."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from transformers import PreTrainedModel

from groupshuffle.peft._libraries.hub import file_beside

# The local path of one of the model's files, if it has that file.
Finder = Callable[[str], Path | str | None]

# Each pooling that we can follow, and what comes after "pooling_mode_" in the name of its flag.
POOLINGS = {"mean": "mean_tokens", "cls": "cls_token", "lasttoken": "lasttoken"}


def _stages(find: Finder) -> Iterator[tuple[str, Any]]:
    """The class name of each module in turn, with its settings if it pools."""

    def read(name: str) -> Any:
        path = find(name)
        return json.loads(Path(path).read_bytes()) if path else None

    for module in read("modules.json") or ():
        kind = module["type"].rpartition(".")[2]
        yield kind, read(f"{module['path']}/config.json") if kind.endswith("Pooling") else None


def embedding_modes(find: Finder) -> list[str]:
    """The poolings that make the embedding, or else a phrase for the module that does more."""
    modes = ["mean"]
    for kind, stated in _stages(find):
        if kind not in ("Transformer", "Pooling", "Normalize"):
            return [f"a {kind} module"]
        if stated:
            keys = [k.removeprefix("pooling_mode_") for k, on in stated.items() if on is True]
            names = {key: name for name, key in POOLINGS.items()}
            modes = [names.get(key, key) for key in keys if key != "include_prompt"]
            modes = modes or np.atleast_1d(stated.get("pooling_mode", "mean")).tolist()
    return modes


def is_mean_pooled_encoder(model: PreTrainedModel) -> bool:
    """Whether the model's folder says outright to take the mean, whatever follows that."""
    stages = _stages(partial(file_beside, model))
    try:
        stated = next(stated for kind, stated in stages if kind.endswith("Pooling"))
        return bool(stated.get("pooling_mode_mean_tokens") or stated.get("pooling_mode") == "mean")
    except (OSError, ValueError, KeyError, TypeError, AttributeError, StopIteration):
        return False  # only a hint: without it, the rows decide
