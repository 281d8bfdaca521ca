"""The former homes of classes, by which a model that was pickled whole still names them."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "approximation": {
        "Fit": "_factor.search.approximation",
        "FittedOrthogonal": "_modules.nearest",
        "Progress": "_factor.search.approximation",
    },
    "projection": {"TwoFactorPlan": "_factor.matrix.projection"},
    "wiring": {"Wiring": "_factor.chains.wiring"},
}


def register() -> None:
    for name, homes in _MOVED.items():
        module = ModuleType(f"groupshuffle._factor.{name}")
        vars(module)["__getattr__"] = partial(_find, homes)
        sys.modules[module.__name__] = module


def _find(homes: dict[str, str], name: str) -> Any:
    if name not in homes:
        raise AttributeError(name)
    return getattr(import_module(f"groupshuffle.{homes[name]}"), name)
