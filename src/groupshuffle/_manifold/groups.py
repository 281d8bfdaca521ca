"""The groups that blocks belong to: their dtypes, identities and random elements."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from groupshuffle._kernels.blocks import (
    determinant_sign,
    frobenius,
    orthogonality_error,
    unit_determinant,
)
from groupshuffle._kernels.precision import full_precision
from groupshuffle._layout.padding import Padding

GROUPS = ("SO", "O", "U", "SU")
Device = torch.device | str | int | None


def check_choice(value: Any, choices: Sequence[str], name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def block_dtype(group: str, dtype: torch.dtype | None, name: str = "dtype") -> torch.dtype:
    """`dtype` if it suits `group`; for None, torch's default precision, single at the least."""
    is_complex = group in ("U", "SU")
    allowed = (torch.cfloat, torch.cdouble) if is_complex else (torch.float32, torch.float64)
    if dtype is None:
        return allowed[torch.get_default_dtype() == torch.float64]
    if dtype not in allowed:
        hint = ""
        if dtype in (torch.float16, torch.bfloat16):
            hint = ": half precision cannot hold orthogonal blocks, but they accept such inputs"
        elif not is_complex and getattr(dtype, "is_complex", False):
            hint = ": complex blocks need group='U' or 'SU'"
        raise TypeError(
            f"{name} must be {allowed[0]} or {allowed[1]} for group={group!r}, got {dtype}{hint}"
        )
    return dtype


def identity_blocks(shape: Sequence[int], dtype: torch.dtype, device: Device) -> Tensor:
    return torch.eye(shape[-1], dtype=dtype, device=device).repeat(*shape[:-2], 1, 1)


def random_blocks(
    shape: Sequence[int],
    group: str,
    dtype: torch.dtype,
    device: Device,
    generator: torch.Generator | None,
    padding: Padding | None = None,
) -> Tensor:
    """Blocks drawn uniformly (by Haar measure) from `group`."""
    source = device if generator is None else generator.device
    noise = torch.randn(*shape, dtype=dtype, device=source, generator=generator)
    with full_precision(noise.device):
        blocks, upper = torch.linalg.qr(noise if padding is None else padding.filled(noise))
    blocks = blocks * upper.diagonal(dim1=-2, dim2=-1).sgn()[..., None, :]
    if group in ("SO", "SU"):
        blocks[..., 0] *= determinant_sign(blocks).conj()[..., None]
    return blocks.to(device).contiguous()


def condition_bound(blocks: Tensor, padding: Padding | None = None) -> Tensor:
    """‖B‖_F · ‖B⁻¹‖_F: between each block's condition number and b times it, or infinite.

    An SVD would give the number itself, but takes longer and waits for the device.
    """
    with full_precision(blocks.device):
        inverse = torch.linalg.inv_ex(blocks if padding is None else padding.filled(blocks)).inverse
    if padding is not None:
        blocks, inverse = padding.zeroed(blocks), padding.zeroed(inverse)
    # The inverse is laid out by columns, and a norm is much quicker along the memory.
    return (frobenius(blocks) * frobenius(inverse.mT)).nan_to_num(torch.inf, torch.inf)


def membership_fault(
    blocks: Tensor, group: str, tolerance: float = 1e-3, padding: Padding | None = None
) -> str | None:
    """Why `blocks` are not in `group`, if they are not. This reads their values on the host."""
    blocks = blocks.detach()
    if not blocks.isfinite().all():
        return "holds NaN or infinite values"
    if group == "GL":  # Nothing reads the padding of such blocks.
        regular = condition_bound(blocks, padding) < 1 / torch.finfo(blocks.dtype).eps
        return None if regular.all() else f"has a block that is singular in {blocks.dtype}"
    if padding is not None and (padding.filled(blocks) - blocks).abs().amax() > tolerance:
        return "must hold each smaller block in its top left corner, and the identity around it"
    error = float(orthogonality_error(blocks))
    if error > tolerance:
        kind = "unitary" if blocks.is_complex() else "orthogonal"
        return f"is not {kind} (an entry of BᴴB − I is {error:.1e})"
    if group == "SO" and (determinant_sign(blocks) < 0).any():
        return "has a block of determinant −1, which needs group='O'"
    if group == "SU" and (unit_determinant(blocks) - blocks).abs().amax() > tolerance:
        return "has a block whose determinant is not 1, which needs group='U'"
    return None
