"""Finds and loads the native library that suits this processor."""

from __future__ import annotations

import ctypes
import os
import warnings
from pathlib import Path

import torch
from torch import Tensor

from groupshuffle import _torch_private as torch_private

DTYPE_CODES = {torch.float32: 0, torch.float64: 1, torch.bfloat16: 2}

_VARIABLE = "GROUPSHUFFLE_BACKEND"
_FOLDER = Path(__file__).parent / "csrc"
_INTERFACE_VERSION = 6
_FEATURE_BITS = {"avx512": 2, "avx2": 1, "portable": 0}  # fastest first
PLAIN_TYPES = (Tensor, torch.nn.Parameter)
# data_ptr() announces a write, which would copy a tensor that shares its memory lazily.
read_address = getattr(Tensor, "const_data_ptr", Tensor.data_ptr)


class Library:
    """One build of csrc/library.h."""

    def __init__(self, name: str, path: Path) -> None:
        self.name = name
        # BLAS multiplies larger blocks faster: they outgrow the cache, or its vectors are wider.
        self.largest_block = 47 if name == "portable" else 256
        self.functions = functions = ctypes.CDLL(str(path))
        if functions.gs_interface_version() != _INTERFACE_VERSION:
            raise OSError(f"{path} was built from another version of the source")
        functions.gs_backward.argtypes = (ctypes.c_char_p, ctypes.c_void_p)
        self.slot_bytes: int = functions.gs_slot_bytes()
        self.has_fast_integers = bool(functions.gs_processor_features() & 4)
        region = _torch_parallel_region()
        self.threaded = region is not None
        functions.gs_set_parallel_region(region)


def _torch_parallel_region() -> ctypes.c_void_p | None:
    """The entry to the OpenMP runtime that torch itself loaded, if it has one."""
    try:
        return ctypes.cast(ctypes.CDLL(torch_private.EXTENSION_FILE).GOMP_parallel, ctypes.c_void_p)
    except (AttributeError, OSError):
        return None


def _open(name: str) -> Library | None:
    path = _FOLDER / f"{name}.abi3.so"
    if not path.exists():
        return None
    try:
        return Library(name, path)
    except (AttributeError, OSError) as error:
        message = f"groupshuffle cannot use its native kernels ({error}); reinstall it"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None


def available() -> dict[str, Library]:
    """The builds that are installed and that this processor can run, fastest first."""
    portable = _open("portable")
    if portable is None:
        return {}
    features = portable.functions.gs_processor_features()
    wider = {name: _open(name) for name, bit in _FEATURE_BITS.items() if features & bit}
    return {name: found for name, found in wider.items() if found} | {"portable": portable}


def _choose(request: str) -> Library | None:
    if request == "torch":
        return None
    libraries = available()
    if request in ("", "auto"):
        return next(iter(libraries.values()), None)
    if request not in libraries:
        raise ValueError(
            f"{_VARIABLE}={request} is not among the backends of this installation and "
            f"processor; unset it, or use one of: {', '.join([*libraries, 'torch'])}"
        )
    return libraries[request]


library = _choose(os.environ.get(_VARIABLE, "").strip().lower())
_process = os.getpid()


def backend() -> str:
    """Name the code that runs on the CPU: "avx512", "avx2", "portable" or "torch".

    The first three are the native kernels, for real float64, float32 and 16-bit tensors. "torch"
    means that the installation found no GCC or Clang. Other devices, complex tensors and blocks
    larger than 256 (47 with "portable") always use torch operators. To choose for yourself, set
    the environment variable ``GROUPSHUFFLE_BACKEND`` to one of these names before Python starts.

    Examples:
        >>> import groupshuffle as gs
        >>> gs.backend() in ("avx512", "avx2", "portable", "torch")
        True
    """
    return "torch" if library is None else library.name


def thread_count() -> int:
    # OpenMP's threads do not survive a fork, and a child that waits for them hangs.
    threaded = library is not None and library.threaded and os.getpid() == _process
    return torch.get_num_threads() if threaded else 1


def is_plain(tensor: Tensor) -> bool:
    """Whether the tensor is ordinary CPU memory, which native code may address."""
    return (
        type(tensor) in PLAIN_TYPES
        and tensor.is_cpu
        and torch_private.has_storage(tensor)
        # Functional tensors, autograd's zeros and what FSDP has freed have a storage but no memory.
        and not torch_private.is_functional(tensor)
        and (read_address(tensor) > tensor.storage_offset() * tensor.itemsize or not tensor.numel())
    )


def check_status(status: int) -> None:
    if status:
        raise MemoryError("groupshuffle's native kernel could not allocate its working memory")
