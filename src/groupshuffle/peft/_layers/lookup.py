"""Finding layers and adapters in a model, by names in which no wrapper leaves a trace."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from peft import PeftModel
from peft.tuners.trainable_tokens import TrainableTokensLayer
from peft.utils import ModulesToSaveWrapper
from torch import Tensor, nn

from groupshuffle.peft._layers.adapter import Adapter
from groupshuffle.peft._layers.base import GSLayer
from groupshuffle.peft._layers.kinds import GSParameterLayer

# A PeftModel puts this before the names of its base model.
ROOT = "base_model.model."
# In a tensor's key, this stands between the name of the layer and that of the adapter.
ADAPTERS = ".groupshuffle_adapter."
_WRAPPED = frozenset(("_checkpoint_wrapped_module", "_fsdp_wrapped_module", "_orig_mod"))
_PARALLEL = (nn.DataParallel, nn.parallel.DistributedDataParallel)


class Place(NamedTuple):
    path: str  # for `get_submodule`, wrappers and all
    module: Any


def without_wrappers(path: str) -> str:
    return ".".join(part for part in path.split(".") if part not in _WRAPPED)


def namer(model: nn.Module) -> Callable[[str], str]:
    """A function from a path or a state dict's key to its name in the plain base model."""
    # "module" is an ordinary word, so it goes only where DDP is, or must have been.
    parallel = [
        without_wrappers(f"{path}.module".lstrip("."))
        for path, module in model.named_modules()
        if isinstance(module, _PARALLEL)
    ]
    if not parallel and "module" not in dict(unwrapped(model).named_children()):
        parallel = ["module"]
    outer = "" if isinstance(unwrapped(model), PeftModel) else ROOT

    def name_of(key: str) -> str:
        key = (without_wrappers(key) + ".").removeprefix(outer)
        for path in reversed(parallel):
            if key.startswith(f"{path}."):
                key = path.removesuffix("module") + key.removeprefix(f"{path}.")
        return key.removeprefix(ROOT).removesuffix(".")

    return name_of


def unwrapped(model: nn.Module) -> Any:
    for name, child in model.named_children():
        if name in _WRAPPED or isinstance(model, _PARALLEL):
            return unwrapped(child)
    return model


def places(model: nn.Module) -> dict[str, Place]:
    """Every module by name. A wrapper gives way to what it wraps."""
    name_of = namer(model)
    return {name_of(path): Place(path, module) for path, module in model.named_modules()}


def adapted_layers(model: nn.Module) -> dict[str, GSLayer]:
    return {name: at.module for name, at in places(model).items() if isinstance(at.module, GSLayer)}


def named_adapters(model: nn.Module, adapter_name: str) -> dict[str, Adapter]:
    """One adapter's parts, by the name of the layer or of the parameter that each adapts."""
    return {
        f"{name}.{slot}" if isinstance(layer, GSParameterLayer) else name: adapter
        for name, layer in adapted_layers(model).items()
        for slot, adapter in layer.slots(adapter_name).items()
    }


def trained_in_full(
    model: nn.Module, adapter_name: str
) -> dict[nn.Module, list[tuple[Tensor, Tensor]]]:
    """An adapter's `modules_to_save` and tokens: each tensor, and its value in the base model."""
    found: dict[nn.Module, list[tuple[Tensor, Tensor]]] = {}
    module: Any
    for module in model.modules():
        if isinstance(module, ModulesToSaveWrapper) and adapter_name in module.modules_to_save:
            base = module.original_module.state_dict()
            own = module.modules_to_save[adapter_name].state_dict(keep_vars=True)
            found[module] = [(tensor, base[key]) for key, tensor in own.items()]
        elif isinstance(module, TrainableTokensLayer) and not module.tied_adapter:
            rows = module.trainable_tokens_delta.get(adapter_name)
            if rows is not None:
                found[module] = [(rows, module.trainable_tokens_original[adapter_name])]
    return found


def choose_adapter(model: nn.Module, name: str | None) -> str:
    """Check that `model` has the named GS adapter. None stands for the one active adapter."""
    layers = adapted_layers(model).values()
    available = sorted({held for layer in layers for held in layer.groupshuffle_adapter})
    if not available:
        raise ValueError("the model has no GS adapter: add one with peft.get_peft_model")
    if name is None:
        active = sorted({held for layer in layers for held in layer.active_adapters})
        if len(active) != 1:
            raise ValueError(f"{len(active)} adapters are active: name one of {available}")
        name = active[0]
    if name not in available:
        raise ValueError(f"no adapter named {name!r}: there are {available}")
    return name


def record_form(config: Any, model: nn.Module, adapter_name: str) -> Any:
    """Make `config` describe the adapter as built: its user may have edited it for another."""
    adapters = named_adapters(model, adapter_name)
    if adapters:
        vars(config).update(next(iter(adapters.values())).settings._asdict())
        config._layers = {name: adapter.structure for name, adapter in adapters.items()}
    return config
