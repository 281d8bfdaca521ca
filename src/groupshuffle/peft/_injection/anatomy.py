"""Which parts of a model are its body, and which are the head of its task."""

from __future__ import annotations

import re
from typing import Any

from peft.tuners.tuners_utils import BaseTunerLayer
from torch import nn
from transformers import PreTrainedModel

from groupshuffle.peft._libraries import private

CONTAINERS = (nn.ModuleDict, nn.ModuleList, nn.ParameterDict, nn.ParameterList)


def without_numbers(name: str) -> str:
    """A layer's role, which it shares with its like in the other blocks."""
    return re.sub(r"(?<![^.])\d+(?=\.)", "", name)


def heads(model: nn.Module) -> dict[str, nn.Module]:
    """The children that a task's model in transformers puts beside its pretrained towers."""
    if not isinstance(model, PreTrainedModel):
        return {}
    children = dict(model.named_children())
    towers = [
        child
        for child in children.values()
        if child is model.base_model or any(isinstance(m, PreTrainedModel) for m in child.modules())
    ]
    has_task = any(re.search("For[A-Z]", cls.__name__) for cls in type(model).mro())
    if not towers or not (has_task or model.base_model is not model):
        return {}
    return {name: child for name, child in children.items() if child not in towers}


def outside_the_body(model: nn.Module) -> set[nn.Module]:
    """Heads, and the backbone's pooler, which many heads never read."""
    parts = [*heads(model).values()]
    if isinstance(model, PreTrainedModel):
        parts.append(getattr(model.base_model, "pooler", None))  # type: ignore[arg-type]
    return {module for part in parts if isinstance(part, nn.Module) for module in part.modules()}


def with_task_head(model: Any, task_type: Any, saved: list[str] | None) -> list[str] | None:
    """`modules_to_save` with the head of a classifier, of which peft knows only some names."""
    usual = private.heads_saved_by(task_type)
    if not usual:
        return saved
    names = dict.fromkeys([*(saved or ()), *usual])
    for name, head in heads(model).items():
        inner = dict(head.named_modules(prefix=name))
        is_taken = any(f".{path}".endswith(f".{ending}") for path in inner for ending in names)
        is_taken |= any(isinstance(module, BaseTunerLayer) for module in inner.values())
        is_new = model.get_output_embeddings() not in inner.values() and list(head.parameters())
        if is_new and not is_taken and not isinstance(head, (*CONTAINERS, nn.Embedding)):
            names[name] = None
    return list(names)


def heads_left_out(model: Any, task_type: Any, saved: list[str] | None) -> list[str]:
    """What a new adapter would train, and one with these `modules_to_save` does not."""
    known = [*(saved or ()), *private.heads_saved_by(task_type)]
    return [name for name in with_task_head(model, task_type, saved) or () if name not in known]
