"""Compiles a layout into the list of instructions that csrc/tile.h runs on each tile of tokens.

Every feature at every stage is a value, which lives in a slot of the tile. An instruction runs
as soon as its values exist, and its results take the slots freed last. So any permutation costs
nothing at run time, and a block-diagonal A stays within the first-level cache.
"""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from enum import IntEnum, StrEnum
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from groupshuffle._layout import Layout

_GROUP = 16  # kGroup in csrc/tile.h
_CACHE_WAY_BYTES = 4096


class Pass(StrEnum):  # Hashed at every call, which a plain Enum does in Python.
    FORWARD = "forward"
    INPUT_GRADIENT = "the gradient of x alone"
    FROM_INPUT = "all gradients, given x"
    FROM_OUTPUT = "all gradients, given y"


class _Operation(IntEnum):
    END = 0
    LOAD = 1
    STORE = 2
    MULTIPLY = 3
    OUTER = 4


class _Operand(IntEnum):
    INNER = 0
    OUTER = 1
    INNER_TRANSPOSED = 2
    OUTER_TRANSPOSED = 3
    SCALED_OUTER_TRANSPOSED = 4


class _Instruction(NamedTuple):
    header: tuple[int, int, int]
    reads: Sequence[int]
    writes: Sequence[int]


class Plan(NamedTuple):
    code: array[int]
    tile_bytes: int
    features: array[int]  # row of the outer factor -> feature of y


class _Builder:
    """Collects instructions. A stage is the list of its values, in the order of the features."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.instructions: list[_Instruction] = []
        self.values = 0

    def _new(self, count: int) -> list[int]:
        self.values += count
        return list(range(self.values - count, self.values))

    def load(self, stream: int) -> list[int]:
        stage = []
        for start in range(0, self.n, _GROUP):
            group = self._new(_GROUP)
            self.instructions.append(_Instruction((_Operation.LOAD, stream, start), (), group))
            stage += group
        return stage[: self.n]

    def store(self, stage: list[int]) -> None:
        padded = stage + stage[-1:] * _GROUP
        for start in range(0, self.n, _GROUP):
            group = padded[start : start + _GROUP]
            self.instructions.append(_Instruction((_Operation.STORE, 0, start), group, ()))

    def multiply(self, operand: int, size: int, tie: Tensor | None, stage: list[int]) -> list[int]:
        result = self._new(self.n)
        for block, unique in enumerate(range(self.n // size) if tie is None else tie.tolist()):
            rows = slice(block * size, (block + 1) * size)
            header = (_Operation.MULTIPLY, operand, unique * size * size)
            self.instructions.append(_Instruction(header, stage[rows], result[rows]))
        return result

    def outer(self, operand: int, size: int, left: list[int], right: list[int]) -> None:
        for block in range(self.n // size):
            rows = slice(block * size, (block + 1) * size)
            header = (_Operation.OUTER, operand, block)
            self.instructions.append(_Instruction(header, left[rows] + right[rows], ()))


def _gather(stage: list[int], index: list[int]) -> list[int]:
    return [stage[i] for i in index]


def _scatter(stage: list[int], index: list[int]) -> list[int]:
    result = stage.copy()
    for value, i in zip(stage, index, strict=True):
        result[i] = value
    return result


@lru_cache(maxsize=256)
def make_plan(
    layout: Layout, adjoint: bool, kind: Pass, stores: bool, scaled: bool, slot_bytes: int
) -> Plan:
    """Plan one pass.

    ``stores`` says whether it writes tokens: y, or the gradient of x. ``scaled`` says whether a
    backward pass has the scale in a copy of the weights (scales_weights in csrc/product.h).
    """
    index = layout.indices(torch.device("cpu"))
    if adjoint:
        inner, outer = (layout.b2, layout.tie2), (layout.b1, layout.tie1)
        orders = (index.perm_out, index.permutation, index.gather_in)
    else:
        inner, outer = (layout.b1, layout.tie1), (layout.b2, layout.tie2)
        orders = (index.gather_in, index.gather_mid, index.perm_out)
    enter, middle, leave = (order.tolist() for order in orders)

    build = _Builder(layout.n)
    if kind in (Pass.FORWARD, Pass.FROM_INPUT):
        x = _gather(build.load(0), enter)
        hidden = _gather(build.multiply(_Operand.INNER, *inner, x), middle)
    elif kind is Pass.FROM_OUTPUT:
        hidden = build.multiply(_Operand.OUTER_TRANSPOSED, *outer, _gather(build.load(0), leave))
        x = _scatter(hidden, middle)  # The kernel turns sums against this into sums against x.

    if kind is Pass.FORWARD:
        build.store(_scatter(build.multiply(_Operand.OUTER, *outer, hidden), leave))
    else:
        upstream = _gather(build.load(1), leave)
        if scaled:
            back = build.multiply(_Operand.SCALED_OUTER_TRANSPOSED, outer[0], None, upstream)
        else:
            back = build.multiply(_Operand.OUTER_TRANSPOSED, *outer, upstream)
        back = _scatter(back, middle)
        if kind is not Pass.INPUT_GRADIENT:
            build.outer(_Operand.OUTER, outer[0], upstream, hidden)
            build.outer(_Operand.INNER, inner[0], back, x)
        if stores:
            build.store(_scatter(build.multiply(_Operand.INNER_TRANSPOSED, *inner, back), enter))
    return Plan(*_assemble(_schedule(build), build.values, slot_bytes), array("q", leave))


def _schedule(build: _Builder) -> list[_Instruction]:
    """Load from left to right, and follow each instruction with all that it makes possible."""
    instructions = build.instructions
    readers: list[list[int]] = [[] for _ in range(build.values)]
    for number, instruction in enumerate(instructions):
        for value in instruction.reads:
            readers[value].append(number)
    missing = [len(instruction.reads) for instruction in instructions]
    loads = [number for number, count in enumerate(missing) if count == 0]
    stack = sorted(loads, key=lambda number: instructions[number].header[2])[::-1]
    order = []
    while stack:
        instruction = instructions[stack.pop()]
        order.append(instruction)
        ready = []
        for value in instruction.writes:
            for number in readers[value]:
                missing[number] -= 1
                if missing[number] == 0:
                    ready.append(number)
        # Those that write nothing go first, since they can only free slots.
        stack += sorted(ready, key=lambda i: (bool(instructions[i].writes), i), reverse=True)
    return order


def _assemble(order: list[_Instruction], values: int, slot_bytes: int) -> tuple[array[int], int]:
    """Give each value a slot. Return the code and the size of the tile."""
    uses = [0] * values
    for instruction in order:
        for value in instruction.reads:
            uses[value] += 1
    code, offsets, tile_bytes = array("i"), [0] * values, 0
    free: list[int] = []
    for header, reads, writes in order:
        for value in writes:
            if free:
                offsets[value] = free.pop()
                continue
            # Skipping a line now and then keeps power-of-two strides off a single cache set.
            if tile_bytes % (_CACHE_WAY_BYTES + 64) >= _CACHE_WAY_BYTES:
                tile_bytes += 64
            offsets[value], tile_bytes = tile_bytes, tile_bytes + slot_bytes
        code.extend(header)
        code.extend(offsets[value] for value in (*reads, *writes))
        for value in reversed(reads):
            uses[value] -= 1
            if uses[value] == 0:
                free.append(offsets[value])
        free += (offsets[value] for value in writes if uses[value] == 0)
    code.append(_Operation.END)
    return code, tile_bytes
