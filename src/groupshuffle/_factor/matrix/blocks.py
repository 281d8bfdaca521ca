"""One block-diagonal factor: a stack of equal blocks, or a tuple of matrices of any shapes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from groupshuffle._factor.inputs import as_tensor

Factor = Tensor | tuple[Tensor, ...]
Shapes = Sequence[tuple[int, int]]


def as_factor(value: Any, name: str) -> Factor:
    """Check a user's factor. A list of tensors is never stacked, as that would copy them."""
    if isinstance(value, torch.nn.ParameterList):
        value = list(value)
    if isinstance(value, list | tuple) and value:
        blocks = tuple(as_tensor(block, f"{name}[{i}]") for i, block in enumerate(value))
        if any(isinstance(b, Tensor) for b in value) or len({b.shape for b in blocks}) > 1:
            for i, block in enumerate(blocks):
                if block.ndim != 2 or block.numel() == 0:
                    raise ValueError(
                        f"{name}[{i}] must be a non-empty matrix, got shape {tuple(block.shape)}"
                    )
            return blocks
    stack = as_tensor(value, name)
    if stack.ndim != 3 or stack.numel() == 0:
        raise ValueError(
            f"{name} must have shape (blocks, rows, columns) or be a list of matrices, "
            f"got {tuple(stack.shape)}"
        )
    return stack


def tensors_of(factor: Factor) -> tuple[Tensor, ...]:
    return (factor,) if isinstance(factor, Tensor) else factor


def block_shapes(factor: Factor) -> Shapes:
    if isinstance(factor, Tensor):
        return [(factor.shape[1], factor.shape[2])] * len(factor)
    return [(block.shape[0], block.shape[1]) for block in factor]


def extent(factor: Factor) -> tuple[int, int]:
    """The rows and columns of the whole block-diagonal matrix."""
    if isinstance(factor, Tensor):
        return len(factor) * factor.shape[1], len(factor) * factor.shape[2]
    return sum(block.shape[0] for block in factor), sum(block.shape[1] for block in factor)


def require_square(factor: Factor, name: str, operation: str) -> None:
    for i, blocks in enumerate(tensors_of(factor)):
        rows, columns = blocks.shape[-2:]
        if rows != columns:
            raise ValueError(
                f"{operation} needs square blocks, but block {i} of {name} is {rows} x {columns}"
            )


def each(function: Callable[[Tensor], Tensor], factor: Factor) -> Factor:
    """Apply a view or a cast, which takes a stack and a single matrix alike."""
    return function(factor) if isinstance(factor, Tensor) else tuple(map(function, factor))


def stacks(factor: Factor) -> list[Tensor]:
    """The blocks, as one stack for each shape."""
    if isinstance(factor, Tensor):
        return [factor]
    return [torch.stack([factor[i] for i in members]) for members in _by_shape(factor)]


def batched(function: Callable[..., Tensor], factor: Factor, *others: Any) -> Factor:
    """Apply a function of stacks, once for each shape. `others` have one entry for each block."""
    if isinstance(factor, Tensor):
        return function(factor, *others)
    results: dict[int, Tensor] = {}
    for members in _by_shape(factor):
        operands = (torch.stack([parts[i] for i in members]) for parts in (factor, *others))
        results.update(zip(members, function(*operands).unbind(), strict=True))
    return tuple(results[i] for i in range(len(factor)))


def split_along(values: Tensor, factor: Factor) -> Factor:
    """Cut the first axis of `values` as the factor's blocks cut its columns."""
    if isinstance(factor, Tensor):
        return values.unflatten(0, (len(factor), factor.shape[2]))
    return values.split([block.shape[1] for block in factor])


def act(function: Callable[[Tensor, Tensor], Tensor], factor: Factor, columns: Tensor) -> Tensor:
    """Join function(block, its rows of `columns`) over the blocks: a product, or a solve."""
    parts = batched(function, factor, split_along(columns, factor))
    return parts.flatten(0, 1) if isinstance(parts, Tensor) else torch.cat(parts)


def cut_from_rows(rows: Tensor, shapes: Shapes) -> Factor:
    """The blocks whose rows lie one below the other in `rows`, each starting at column 0."""
    if len(set(shapes)) == 1:
        return rows.reshape(len(shapes), *shapes[0])
    parts = rows.split([height for height, _ in shapes])
    return tuple(part[:, :width].clone() for part, (_, width) in zip(parts, shapes, strict=True))


def _by_shape(blocks: Sequence[Tensor]) -> list[list[int]]:
    members: dict[tuple[int, ...], list[int]] = {}
    for i, block in enumerate(blocks):
        members.setdefault(tuple(block.shape), []).append(i)
    return list(members.values())
