"""What is watching the operators, and so limits the shortcuts that we may take."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch._subclasses import FakeTensor
from torch.autograd import forward_ad

_is_exporting = getattr(torch.compiler, "is_exporting", lambda: False)
_ORDINARY_TYPES = (Tensor, torch.nn.Parameter, FakeTensor)
_TRACING_MODES = (torch._C._TorchDispatchModeKey.PROXY, torch._C._TorchDispatchModeKey.FAKE)


def runs_eagerly() -> bool:
    """Whether nothing traces or intercepts operators, and so would miss a direct native call."""
    return not (torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack())


def is_traced() -> bool:
    """Whether operators go into a graph or run on fake tensors. Other modes merely watch."""
    return torch.compiler.is_compiling() or any(map(torch._C._get_dispatch_mode, _TRACING_MODES))


def is_exported() -> bool:
    """Whether operators go into a graph that will run outside this process."""
    return _is_exporting() or torch.jit.is_tracing()


def needs_functional_operators(tensors: Iterable[Tensor]) -> bool:
    """Transforms and tensor subclasses have rules for torch's operators, and exports keep them."""
    return (
        torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or is_exported()
        or any(type(tensor) not in _ORDINARY_TYPES for tensor in tensors)
    )


def is_capturing(device: torch.device) -> bool:
    """Whether operators are being recorded into a CUDA graph, or another device's like of one."""
    ask = getattr(getattr(torch, device.type, None), "is_current_stream_capturing", None)
    return ask is not None and ask()
