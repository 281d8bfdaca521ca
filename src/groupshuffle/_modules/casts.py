"""Parameters that stay in single precision or better, whoever casts them.

`module.to(dtype)` passes through `_apply`, and is refused there. Nothing sees an assignment to
`parameter.data`, so each module keeps a view of its parameters' memory, and goes back to it.
"""

from collections.abc import Callable, Iterable
from typing import Any, Self
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from groupshuffle._kernels.precision import HALF, NARROW

PLAIN = (Tensor, nn.Parameter)

# Outside the modules, so that copies and pickles go without them.
_views: "WeakKeyDictionary[FullPrecisionModule, dict[str, Tensor]]" = WeakKeyDictionary()


class FullPrecisionModule(nn.Module):
    """Undoes any cast of its own parameters to fewer than 32 bits."""

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        self._remember()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._remember()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_precision(tensor: Tensor) -> Tensor:
            probe = fn(tensor.detach().new_empty(0)) if type(tensor) in PLAIN else fn(tensor)
            if probe.is_complex() != tensor.is_complex() or probe.dtype in NARROW:
                return tensor.to(probe.device)
            return fn(tensor)

        self._notice_casts()
        super()._apply(keeping_precision, recurse)
        self._remember()
        return self

    def _save_to_state_dict(self, *args: Any) -> None:
        self._notice_casts()
        super()._save_to_state_dict(*args)

    def _load_from_state_dict(self, *args: Any) -> None:
        self._notice_casts()
        super()._load_from_state_dict(*args)

    def _plain_parameters(self) -> dict[str, nn.Parameter]:
        own = self._parameters.items()
        return {name: p for name, p in own if p is not None and _is_own(p)}

    def _remember(self) -> None:
        known = _views.get(self, {})
        _views[self] = {
            name: known.get(name, p.data) if p.dtype in NARROW else p.data
            for name, p in self._plain_parameters().items()
        }

    def _notice_casts(self) -> None:
        """Cheap enough for every call. DDP and FSDP rely on the dtypes that they have seen."""
        for parameter in self._parameters.values():
            if parameter is not None and parameter.dtype in NARROW and _is_own(parameter):
                shared = torch.distributed.is_available() and torch.distributed.is_initialized()
                if not (shared or torch.compiler.is_compiling()):
                    self._undo_casts()
                return

    def _undo_casts(self) -> None:
        for name, parameter in self._plain_parameters().items():
            view = _views.get(self, {}).get(name, parameter)
            if view.shape != parameter.shape:  # flattened by FSDP1 or ZeRO
                continue
            with torch.inference_mode(False), torch.no_grad():
                if _was_rounded(view, parameter):
                    value = view.to(parameter.device)
                elif parameter.dtype in NARROW:
                    value = self._widened(parameter)
                else:
                    continue
                gradient, parameter.grad = parameter.grad, None
                parameter.data = value
                parameter.grad = None if gradient is None else gradient.to(value.dtype)
        self._remember()

    def _widened(self, parameter: Tensor) -> Tensor:
        """The best that can be made of a parameter whose exact values are gone."""
        return parameter.float()


def _is_own(parameter: Tensor) -> bool:
    """Not a shard, a placeholder, or a tensor lent by `functional_call`."""
    return type(parameter) is nn.Parameter and not parameter.is_meta


def _was_rounded(view: Tensor, parameter: Tensor) -> bool:
    """Whether `parameter` holds `view` in a narrow dtype, or after a round trip through one."""
    if view.dtype in NARROW or view.is_complex() or view.data_ptr() == parameter.data_ptr():
        return False
    if parameter.dtype in NARROW:
        dtypes: Iterable[torch.dtype] = [parameter.dtype]
    else:
        dtypes = HALF if (parameter.dtype, parameter.device) == (view.dtype, view.device) else ()
    now = parameter.to(view)
    return any(view.to(dtype).to(view.dtype).equal(now) for dtype in dtypes)


def undo_casts(parameters: Iterable[Tensor]) -> None:
    """Bring those of `parameters` that belong to GS layers back to full precision."""
    wanted = {id(parameter) for parameter in parameters}
    for module in list(_views):
        if any(id(parameter) in wanted for parameter in module._parameters.values()):
            module._undo_casts()
