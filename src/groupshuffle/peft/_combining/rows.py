"""Batches whose rows use different adapters: `model(..., adapter_names=[...])`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from peft.utils import AuxiliaryTrainingWrapper
from torch import nn

from groupshuffle.peft._heads.pooling import mean_pooled
from groupshuffle.peft._layers.kinds import GSParameterLayer
from groupshuffle.peft._layers.lookup import adapted_layers, trained_in_full

BASE = "__base__"


@contextmanager
def by_row(model: Any, names: Sequence[str], call: dict[str, Any]) -> Iterator[None]:
    """Tell every layer which adapter each row takes. `call` has the other arguments."""
    _check(model, names)
    settings = call.get("generation_config") or getattr(model, "generation_config", None)
    copies = max(
        call.get(option) or getattr(settings, option, None) or 1
        for option in ("num_beams", "num_return_sequences")
    )
    owners = {name: trained_in_full(model, name) for name in set(names)}
    with ExitStack() as hooks:
        own: dict[nn.Module, Sequence[str]] = {}
        for layer in adapted_layers(model).values():
            if layer.touched([*names, *layer.active_adapters]):
                own[layer] = names
        for wrapper in model.modules():
            if isinstance(wrapper, AuxiliaryTrainingWrapper):
                own[wrapper] = [name if _serves(wrapper, owners[name]) else BASE for name in names]
        for module, rows in own.items():
            hook = partial(_pass_names, rows, copies)
            hooks.enter_context(module.register_forward_pre_hook(hook, with_kwargs=True))
        yield


def _serves(wrapper: nn.Module, owned: dict[nn.Module, Any]) -> bool:
    return any(m in owned or getattr(m, "tied_adapter", None) in owned for m in wrapper.modules())


def _check(model: Any, names: Sequence[str]) -> None:
    if not isinstance(names, (list, tuple)):
        raise TypeError(f"adapter_names must be a list with one name for each row, got {names!r}")
    if unknown := sorted(set(names) - {BASE, *model.peft_config}):
        raise ValueError(f"no adapter named {unknown[0]!r}: there are {list(model.peft_config)}")
    if model.training:  # Checkpointing would run the layers again, without the names.
        raise ValueError("adapter_names is not for training mode: call model.eval() first")
    pooled = set(mean_pooled(model.peft_config))
    for name, layer in adapted_layers(model).items():
        if layer.merged:
            raise ValueError("adapter_names needs an unmerged model: call unmerge_adapter() first")
        if any((row in pooled) != bool(pooled & set(layer.active_adapters)) for row in names):
            raise ValueError("the rows of one batch must all pool as the active adapter does")
        by_weight = layer.parent_reads_weight or isinstance(layer, GSParameterLayer)
        if by_weight and layer.touched([*names, *layer.active_adapters]):
            raise ValueError(
                f"{name!r} is adapted through its weight, which all rows share: call set_adapter "
                "and run each adapter's rows separately"
            )


def _pass_names(names: Sequence[str], copies: int, _: nn.Module, args: Any, kwargs: Any) -> Any:
    rows = len(args[0]) if args else 0
    if rows not in (len(names), copies * len(names)):  # `generate` repeats each row
        raise ValueError(
            f"adapter_names has {len(names)} entries, and an adapted layer got {rows} rows"
        )
    return args, kwargs | {"adapter_names": [n for n in names for _ in range(rows // len(names))]}
