"""Which products are fastest on this processor.

Its features decide and never a timing, so that a run on one machine repeats bit for bit.
"""

import torch

from groupshuffle import _torch_private as torch_private
from groupshuffle._kernels import native_int16

PRECISIONS = ("bfloat16", "int16", "float32")
EMULATED = "this processor only emulates bfloat16, which is several times slower than float32"


def prefers_onednn() -> bool:
    """With AVX-512, oneDNN's float32 product is up to twice as fast as torch's. With AVX2, not."""
    usable = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
    return bool(usable) and torch.backends.cpu.get_cpu_capability() == "AVX512"


def has_bfloat16() -> bool:
    """Whether an x86 processor multiplies bfloat16 itself. oneDNN also emulates it, slowly."""
    return bool(
        prefers_onednn()
        and torch_private.has_avx512_bfloat16()
        and torch_private.onednn_takes_bfloat16()
    )


def has_matrix_unit() -> bool:
    return torch_private.has_amx()


def emulates_bfloat16() -> bool:
    if torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return not has_bfloat16()
    available = torch.backends.mkldnn.is_available()
    return not (available and torch_private.onednn_takes_bfloat16())


def default_precision() -> str:
    if has_bfloat16():
        return "bfloat16"
    return "int16" if native_int16.is_fast() else "float32"


def chosen_precision(precision: str | None) -> str:
    if precision is not None and precision not in PRECISIONS:
        raise ValueError(f"precision must be None or one of {PRECISIONS}, not {precision!r}")
    return precision or default_precision()
