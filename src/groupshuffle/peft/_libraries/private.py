"""All that leans on private parts of peft and transformers, each with its reason.

All other files use their public names, and the methods that `BaseTuner`, `BaseTunerLayer` and
`HfQuantizer` leave for a subclass to override. After an upgrade, run
tests/adapters/test_adapter_private.py first.
"""

from __future__ import annotations

import dataclasses
import inspect
import typing
from collections.abc import Collection, Iterable
from functools import partial
from types import SimpleNamespace
from typing import Any

import peft
from peft import mapping, peft_model
from peft.tuners import tuners_utils
from peft.utils.integrations import remove_torch_wrapper_names
from torch import nn
from transformers import core_model_loading
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.utils import cached_file
from transformers.utils.loading_report import LoadStateDictInfo


def enter_method(kind: Any, config: type, tuner: type, prefix: str) -> None:
    """`peft.register_peft_method` accepts only peft's own names, so write to its tables."""
    mapping.PEFT_TYPE_TO_CONFIG_MAPPING[kind] = config
    mapping.PEFT_TYPE_TO_TUNER_MAPPING[kind] = tuner
    mapping.PEFT_TYPE_TO_PREFIX_MAPPING[kind] = prefix


def linear_layers(model: nn.Module, task_type: Any) -> set[nn.Module]:
    """What "all-linear" means to LoRA, so that both methods leave out the same heads."""
    asked: Any = SimpleNamespace(target_modules="all-linear", task_type=task_type)
    found: Any = tuners_utils._maybe_include_all_linear_layers(asked, model)
    return {model.get_submodule(path) for path in found.target_modules}


def is_excluded(verdict: Any) -> bool:
    """peft's matcher tells "excluded" from "not matched" only by the class of its answer."""
    return isinstance(verdict, tuners_utils._ExcludedModule)


def shortest_endings(chosen: Collection[str], names: Iterable[str]) -> set[str]:
    """Endings that pick `chosen` from `names`, as peft would store them in a config."""
    if not chosen:
        return set()
    return tuners_utils._find_minimal_target_modules(set(chosen), set(names) - set(chosen))


def key_of(path: str) -> str:
    """What peft calls a module when it looks up `modules_to_save` in a state dict."""
    return remove_torch_wrapper_names(path)


def heads_saved_by(task_type: Any) -> list[str]:
    """peft adds these to `modules_to_save` as it injects, which is after our checks."""
    if task_type in ("SEQ_CLS", "TOKEN_CLS"):
        return list(peft_model.CLASSIFIER_MODULE_NAMES)
    return ["qa_outputs"] if task_type == "QUESTION_ANS" else []


def conversion_request() -> tuple[Any, float] | None:
    """The model and the rank, if `peft.convert_to_lora` is calling.

    It tells a layer neither, and reports no error. Reading its arguments spares wrapping it.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not peft.convert_to_lora.__code__:
        frame = frame.f_back
    return None if frame is None else (frame.f_locals["model"], frame.f_locals["rank"])


def mark_adapted(model: nn.Module, adapted: bool) -> None:
    """transformers and diffusers refuse every adapter call while this flag is wrong."""
    if hasattr(type(model), "_hf_peft_config_loaded"):
        vars(model)["_hf_peft_config_loaded"] = adapted


def renaming_of(model: Any, load_config: Any) -> typing.Callable[[str], str]:
    """How transformers renames a checkpoint's keys. A user's `key_mapping` arrives only so."""
    rules = getattr(load_config, "weight_mapping", None) or get_model_conversion_mapping(model)
    renamings = [rule for rule in rules if isinstance(rule, core_model_loading.WeightRenaming)]
    return lambda key: core_model_loading.rename_source_key(key, renamings, [])[0]


def clean_loading_report() -> LoadStateDictInfo:
    """What transformers' `load_adapter` returns. Its fields change between releases."""
    fields = dataclasses.fields(LoadStateDictInfo)
    empty: dict[str, Any] = {f.name: (typing.get_origin(f.type) or set)() for f in fields}
    return LoadStateDictInfo(**empty)


def replace_clipping(trainer: Any, clip: Any) -> None:
    """Trainer has no hook for clipping."""
    _replace_method(trainer, "_clip_grad_norm", clip)


def replace_loading(trainer: Any, best: Any, resume: Any) -> None:
    """Nor for loading checkpoints. Both functions get Trainer's own method first."""
    for name, load in (("_load_best_model", best), ("_load_from_checkpoint", resume)):
        _replace_method(trainer, name, partial(load, getattr(type(trainer), name), trainer))


def _replace_method(trainer: Any, name: str, method: Any) -> None:
    """A subclass that has its own way keeps it."""
    from transformers import Trainer

    if getattr(type(trainer), name) is getattr(Trainer, name):
        setattr(trainer, name, method)


def default_key_mapping(model: nn.Module) -> dict[str, str]:
    """What `PeftModel.from_pretrained` falls back on, for architectures that were renamed."""
    return getattr(model, "_checkpoint_conversion_mapping", {})


def has_class_for(auto_model: Any, config: Any) -> bool:
    """The public way to ask an auto class is to have it build the model."""
    return type(config) in auto_model._model_mapping


def file_if_present(name: str, revision: str | None, file: str) -> str | None:
    """`cached_file` otherwise raises the same error for a missing file as for a missing model."""
    return cached_file(name, file, revision=revision, _raise_exceptions_for_missing_entries=False)
