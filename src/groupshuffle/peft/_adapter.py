"""One adapter's trainable state for one layer: the rotations and the scale."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from groupshuffle._kernels.precision import widen
from groupshuffle._modules.orthogonal import GSOrthogonal
from groupshuffle.peft._config import GSConfig
from groupshuffle.peft._structure import LayerStructure, Segment

# In a tensor's key, this stands between the name of the layer and that of the adapter.
ADAPTERS = ".groupshuffle_adapter."


class Adapter(nn.Module):
    """S, A_out and A_in of W_new = S · A_out · W · A_in. Each A is a direct sum of segments."""

    def __init__(
        self, structure: LayerStructure, config: GSConfig, dtype: torch.dtype, device: torch.device
    ) -> None:
        super().__init__()
        self.structure = structure

        def rotations(segments: tuple[Segment, ...]) -> nn.ModuleList:
            return nn.ModuleList(
                GSOrthogonal(
                    segment.width,
                    (segment.b1, segment.b2),
                    share=config.share,
                    retraction=config.retraction,
                    parametrization=config.parametrization,
                    dtype=dtype,
                    device=device,
                )
                for segment in segments
            )

        self.input = rotations(structure.input)
        self.output = rotations(structure.output)
        # S - 1, so that weight decay pulls S to 1.
        self.scale_offset: nn.Parameter | None = None
        if config.scale:
            offset = torch.zeros(structure.out_features, dtype=dtype, device=device)
            self.scale_offset = nn.Parameter(offset)

    @property
    def rotations(self) -> list[GSOrthogonal]:
        return [module for module in self.modules() if isinstance(module, GSOrthogonal)]

    def reset_parameters(self) -> None:
        for rotation in self.rotations:
            rotation.reset_parameters()
        if self.scale_offset is not None:
            nn.init.zeros_(self.scale_offset)

    def transform_input(self, x: Tensor) -> Tensor:
        """Apply A_in to the last axis."""
        return _rotate(self.input, self.structure.input, x) if self.structure.input else x

    def forward(self, y: Tensor, bias: Tensor | None = None) -> Tensor:
        """Apply S · A_out to the last axis, then add the bias."""
        offset = self.scale_offset
        scale = None if offset is None else widen(offset) + 1  # FSDP2 may have narrowed it.
        if self.structure.output:
            return _rotate(self.output, self.structure.output, y, scale, bias)
        scaled = y if scale is None else y * scale
        return (scaled if bias is None else scaled + bias).to(y.dtype)

    def fold_input(self, weight: Tensor) -> Tensor:
        """Return weight @ A_in, for a weight whose last axis is the layer's input."""
        if not self.structure.input:
            return weight
        parts = weight.split([segment.width for segment in self.structure.input], dim=-1)
        rotations = self.rotations[: len(parts)]
        return torch.cat([r.inverse(part) for r, part in zip(rotations, parts, strict=True)], -1)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        # Steps on S are far below the resolution of half precision.
        def keep_precision(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            if moved.is_floating_point() and moved.dtype.itemsize < 4:
                return tensor.to(moved.device, torch.promote_types(tensor.dtype, torch.float32))
            return moved

        if recurse:
            for child in self.children():
                child._apply(fn)
        return super()._apply(keep_precision, recurse=False)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:  # type: ignore[override]
        key = prefix + "scale_offset"
        if key in state_dict and state_dict[key].dtype.itemsize < 4:
            state_dict[key] = state_dict[key].float()
        super()._load_from_state_dict(state_dict, prefix, *args)


def _rotate(
    rotations: Iterable[nn.Module],
    segments: tuple[Segment, ...],
    x: Tensor,
    scale: Tensor | None = None,
    bias: Tensor | None = None,
) -> Tensor:
    if len(segments) == 1:
        (rotation,) = rotations
        return rotation(x, scale, bias)
    # The backward pass of a split is one copy. That of each slice would fill a whole activation.
    widths = [segment.width for segment in segments]
    pieces = [[None] * len(widths) if t is None else t.split(widths, -1) for t in (x, scale, bias)]
    parts = [rotation(*operands) for rotation, *operands in zip(rotations, *pieces, strict=True)]
    return torch.cat(parts, dim=-1)
