"""Everything that this package changes inside peft and transformers, done once on import.

`peft.register_peft_method` accepts only peft's own names, so the method goes straight into peft's
tables. peft also offers no hook around saving and loading, so three `PeftModel` methods are
wrapped, and transformers' own `load_adapter`. For other kinds of adapter they do what they did.
"""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from peft import PeftModel, mapping
from peft.utils.other import AuxiliaryTrainingWrapper
from torch import nn
from transformers.integrations import PeftAdapterMixin

from groupshuffle.peft import _files
from groupshuffle.peft._adapter import ADAPTERS
from groupshuffle.peft._config import PREFIX, GSConfig, GSPeftType
from groupshuffle.peft._layer import adapted_layers
from groupshuffle.peft._rollback import Snapshot, all_or_nothing
from groupshuffle.peft._stored import read_adapter
from groupshuffle.peft._tuner import GSModel
from groupshuffle.peft._validation import check_tensors


def register() -> None:
    kind: Any = GSPeftType.GROUPSHUFFLE
    if kind in mapping.PEFT_TYPE_TO_CONFIG_MAPPING:
        return
    mapping.PEFT_TYPE_TO_CONFIG_MAPPING[kind] = GSConfig
    mapping.PEFT_TYPE_TO_TUNER_MAPPING[kind] = GSModel
    mapping.PEFT_TYPE_TO_PREFIX_MAPPING[kind] = PREFIX
    cls: Any = PeftModel
    cls.save_pretrained = _atomic_save(cls.save_pretrained)
    cls.load_adapter = _checked_load(cls.load_adapter)
    cls.from_pretrained = classmethod(_undoable_wrap(cls.from_pretrained.__func__))
    mixin: Any = PeftAdapterMixin
    mixin.load_adapter = _checked_transformers_load(mixin.load_adapter)


def _atomic_save(save: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(save)
    def save_pretrained(self: PeftModel, save_directory: Any, *args: Any, **kwargs: Any) -> None:
        if not isinstance(self.base_model, GSModel) or os.path.isfile(save_directory):
            return save(self, save_directory, *args, **kwargs)
        options = inspect.signature(save).bind(self, save_directory, *args, **kwargs).arguments
        if not options.get("safe_serialization", True):
            raise ValueError("GS adapters are saved as safetensors: drop safe_serialization=False")
        if not options.get("is_main_process", True):
            return save(self, save_directory, *args, **kwargs)
        with _files.staged(Path(save_directory)) as scratch:
            return save(self, str(scratch), *args, **kwargs)

    return save_pretrained


def _checked_load(load: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(load)
    def load_adapter(
        self: PeftModel, model_id: Any, adapter_name: str, *args: Any, **kwargs: Any
    ) -> Any:
        if not isinstance(self.base_model, GSModel):
            return load(self, model_id, adapter_name, *args, **kwargs)
        if kwargs.get("offload_index"):  # peft's index assumes LoRA's tensor names
            raise ValueError(
                "GS adapters cannot be loaded onto a base model that is offloaded to disk: use a "
                'device_map without "disk"'
            )
        _avoid_interrupted_save(model_id, kwargs)
        stored = GSConfig.from_pretrained(model_id, **self._split_kwargs(kwargs)[0])
        _check_structure(stored, self.peft_config.get(adapter_name), adapter_name)
        if os.path.isdir(model_id):
            _files.check_weights_file(Path(model_id, kwargs.get("subfolder") or ""))
        with all_or_nothing(self):
            try:
                return load(self, model_id, adapter_name, *args, **kwargs)
            except KeyError as error:
                if not any(isinstance(m, AuxiliaryTrainingWrapper) for m in self.modules()):
                    raise
                raise ValueError(
                    f"the adapter does not match the model: it lacks {error}, which belongs to "
                    "modules_to_save"
                ) from error

    return load_adapter


def _undoable_wrap(wrap: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(wrap)
    def from_pretrained(
        cls: Any, model: nn.Module, model_id: Any, *args: Any, **kwargs: Any
    ) -> Any:
        _avoid_interrupted_save(model_id, kwargs)
        folder = Path(model_id, kwargs.get("subfolder") or "")
        if _files.holds_gs_adapter(folder):
            GSConfig.from_pretrained(str(folder))  # its errors name the file, and peft's do not
        snapshot = Snapshot(model)
        try:
            return wrap(cls, model, model_id, *args, **kwargs)
        except BaseException:
            if adapted_layers(model):
                snapshot.restore()
            raise

    return from_pretrained


def _checked_transformers_load(load: Callable[..., Any]) -> Callable[..., Any]:
    # This route, which `AutoModel.from_pretrained` takes too, bypasses the tuner's checks. It only
    # ever adds a new adapter, so the checks can follow the load.
    @functools.wraps(load)
    def load_adapter(self: nn.Module, peft_model_id: Any = None, *args: Any, **kwargs: Any) -> Any:
        subfolder = (kwargs.get("adapter_kwargs") or {}).get("subfolder")
        if peft_model_id and (previous := _files.interrupted_subfolder(peft_model_id, subfolder)):
            kwargs["adapter_kwargs"] = {
                **(kwargs.get("adapter_kwargs") or {}),
                "subfolder": previous,
            }
            subfolder = previous
        folder = Path(peft_model_id or "", subfolder or "")
        if peft_model_id and _files.holds_gs_adapter(folder):
            read_adapter(folder)
        snapshot, known = Snapshot(self), set(getattr(self, "peft_config", ()))
        try:
            report = load(self, peft_model_id, *args, **kwargs)
            for name, config in getattr(self, "peft_config", {}).items():
                if name not in known and isinstance(config, GSConfig):
                    _check_loaded(self, name, report)
        except BaseException:
            if adapted_layers(self):
                snapshot.restore()
            raise
        return report

    return load_adapter


def _check_loaded(model: nn.Module, adapter_name: str, report: Any) -> None:
    faults = sorted({*report.missing_keys, *(key for key, *_ in report.mismatched_keys)})
    if faults:
        raise ValueError(
            f"the adapter does not match the model: {faults[0]!r} is missing or has another shape"
        )
    tensors = {k: v for k, v in model.named_parameters() if f"{ADAPTERS}{adapter_name}." in k}
    check_tensors(tensors, tensors, tensors)


def _avoid_interrupted_save(model_id: Any, kwargs: dict[str, Any]) -> None:
    if subfolder := _files.interrupted_subfolder(model_id, kwargs.get("subfolder")):
        kwargs["subfolder"] = subfolder


def _check_structure(stored: GSConfig, current: Any, adapter_name: str) -> None:
    stored._stored_layers()
    if current is None:
        return
    differences = [
        name.replace("_layers", "layers or block sizes")
        for name in ("_layers", "share", "scale", "parametrization")
        if getattr(stored, name) != getattr(current, name)
    ]
    if (stored.pooling == "mean") != (current.pooling == "mean"):
        differences.append("pooling")
    if differences:
        raise ValueError(
            f"the stored adapter does not match adapter {adapter_name!r} of the model: they "
            f"differ in {' and '.join(differences)}. Load it under a new name"
        )
