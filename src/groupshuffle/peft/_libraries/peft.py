"""Entering GS adapters in peft.

Nearly all goes through peft's tuner and layer classes. It has no hook around its files, though, so
three methods of `PeftModel` hand GS adapters to the functions below, and all others straight on.
"""

from __future__ import annotations

import functools
import inspect
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from peft import MODEL_TYPE_TO_PEFT_MODEL_MAPPING, PeftModel
from peft.utils import SAFETENSORS_WEIGHTS_NAME
from safetensors.torch import save_file

from groupshuffle.peft._config import PREFIX, GSConfig, GSPeftType
from groupshuffle.peft._libraries import private
from groupshuffle.peft._storage.folders import HUB_OPTIONS, Source, staged
from groupshuffle.peft._storage.placement import (
    checked_tensors,
    place,
    renaming_by,
    tensors_for_held,
)
from groupshuffle.peft._storage.reading import read
from groupshuffle.peft._storage.state_dicts import as_peft_looks_up
from groupshuffle.peft._tuner import GSModel, settle

# The arguments of one call by name, with those that fell to **kwargs among them.
Call = dict[str, Any]


def register() -> None:
    private.enter_method(GSPeftType.GROUPSHUFFLE, GSConfig, GSModel, PREFIX)
    cls: Any = PeftModel
    cls.save_pretrained = divert(cls.save_pretrained, _has_gs_adapters, _save)
    cls.load_adapter = divert(cls.load_adapter, _has_gs_adapters, _load)
    cls.from_pretrained = classmethod(divert(cls.from_pretrained.__func__, _opens_gs, _open))


def divert(original: Any, is_ours: Callable[[Call], bool], ours: Callable[[Any, Call], Any]) -> Any:
    """A method that calls `ours(original, arguments)` for a GS adapter, and else `original`."""
    original = getattr(original, "undiverted", original)  # if this package is reloaded
    signature = inspect.signature(original)

    @functools.wraps(original)
    def method(*args: Any, **kwargs: Any) -> Any:
        call = dict(signature.bind(*args, **kwargs).arguments)
        call |= call.pop("kwargs", {})
        return ours(original, call) if is_ours(call) else original(*args, **kwargs)

    method.undiverted = original  # type: ignore[attr-defined]
    return method


def _has_gs_adapters(call: Call) -> bool:
    return isinstance(call["self"].base_model, GSModel)


def _opens_gs(call: Call) -> bool:
    if call.get("config") is not None:
        return isinstance(call["config"], GSConfig)
    return Source.of(call["model_id"], call).holds_gs_adapter()


def _task_of(model: PeftModel) -> Any:
    kinds = MODEL_TYPE_TO_PEFT_MODEL_MAPPING.items()
    return next((task for task, kind in kinds if isinstance(model, kind)), None)


def lacks_embeddings(model: Any) -> bool:
    """peft takes any `lm_head` for a sign of embeddings, and fails to find a speech model's."""
    try:
        getattr(model, "get_input_embeddings", lambda: None)()
    except NotImplementedError:
        return True
    return False


def _save(save: Any, call: Call) -> None:
    """Write beside the folder's files, and replace them only once all is written."""
    if not call.get("safe_serialization", True):
        raise ValueError("GS adapters are saved as safetensors: drop safe_serialization=False")
    if lacks_embeddings(call["self"].get_base_model()):
        call = call | {"save_embedding_layers": False}
    if not call.get("is_main_process", True) or os.path.isfile(call["save_directory"]):
        return save(**call)
    with staged(Path(call["save_directory"])) as scratch:
        return save(**call | {"save_directory": str(scratch)})


def _open(from_pretrained: Any, call: Call) -> Any:
    """Check the files against the base model before peft wraps it."""
    model, given = call["model"], call.get("config")
    if "disk" in (getattr(model, "hf_device_map", None) or {}).values():
        raise ValueError(  # peft's index of such a model assumes LoRA's tensor names
            "GS adapters cannot be loaded onto a base model that is offloaded to disk: use a "
            'device_map without "disk"'
        )
    key_mapping = call.get("key_mapping") or private.default_key_mapping(model)
    placed = place(model, read(Source.of(call["model_id"], call)), renaming_by(key_mapping))
    config = placed.config if given is None else given._unbound()
    if given is not None and config._layers is not None:
        config._layers = placed.config._layers
    into = None if given is None else config
    checked_tensors(model, placed, call.get("adapter_name", "default"), into, config.task_type)
    opened = from_pretrained(**call | {"config": config})
    settle(opened.base_model.model, opened.peft_config, call.get("adapter_name", "default"))
    return opened


def _load(load_adapter: Any, call: Call) -> Any:
    """Check first, and then give peft a folder whose names fit the model exactly."""
    model, name = call["self"], call["adapter_name"]
    base, held = model.base_model.model, model.peft_config.get(name)
    stored = read(Source.of(call["model_id"], call))
    placed = place(base, stored, renaming_by(call.get("key_mapping")))
    if held is None:
        tensors = checked_tensors(base, placed, name, None, _task_of(model))
    else:
        tensors = tensors_for_held(base, placed, name, held)
    placed.warn()
    if held is None:
        placed.config.inference_mode = not call.get("is_trainable")
        model.add_adapter(name, placed.config, call.get("low_cpu_mem_usage", False))
        model.set_requires_grad(name, not placed.config.inference_mode)
    tensors = as_peft_looks_up(model, tensors)
    # peft's own check picks keys by substring, and so blames this adapter for those of others.
    rest = {key: value for key, value in call.items() if key not in HUB_OPTIONS}
    rest |= {"key_mapping": None, "strict_adapter_check": "ignore"}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        unchanged = all(tensors.get(key) is value for key, value in stored.tensors.items())
        if not unchanged:
            save_file(tensors, Path(scratch, SAFETENSORS_WEIGHTS_NAME))
        report = load_adapter(**rest | {"model_id": str(stored.folder) if unchanged else scratch})
    if placed.config.fitted_head:
        model.peft_config[name] = (held or placed.config)._with_fitted_head(placed.config.pooling)
    settle(base, model.peft_config, name)
    report.missing_keys.clear()
    return report
