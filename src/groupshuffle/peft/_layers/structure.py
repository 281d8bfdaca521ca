"""The resolved structure of an adapter: which blocks act on which features of a layer."""

from __future__ import annotations

import functools
import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

# A divisor this close to the size asked for keeps the width in one piece, which is faster.
_CLOSE_ENOUGH = math.log(9 / 8) + 1e-9


class Segment(NamedTuple):
    """A run of consecutive features that one GS matrix rotates."""

    width: int
    b1: int
    b2: int


@dataclass(frozen=True)
class LayerStructure:
    """All that is needed to rebuild one layer's adapter. A side without segments is left alone.

    `experts` is the number of matrices in a 3-D parameter, each of which has its own blocks.
    """

    kind: str
    in_features: int
    out_features: int
    input: tuple[Segment, ...]
    output: tuple[Segment, ...]
    experts: int | None = None

    def to_json(self) -> dict[str, Any]:
        sides = {
            "input": [segment._asdict() for segment in self.input],
            "output": [segment._asdict() for segment in self.output],
        }
        return {key: value for key, value in asdict(self).items() if value is not None} | sides

    @classmethod
    def from_json(cls, name: str, stored: Any) -> LayerStructure:
        try:
            sides = {
                side: tuple(Segment(**segment) for segment in stored[side])
                for side in ("input", "output")
            }
            structure = cls(**(stored | sides))
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"the stored structure of layer {name!r} is malformed ({error!r})"
            ) from None
        experts = structure.experts
        if experts is not None and not (type(experts) is int and experts > 0):
            raise ValueError(f"the stored structure of layer {name!r} is malformed ({experts=})")
        if not (
            _covers(structure.input, structure.in_features)
            and _covers(structure.output, structure.out_features)
        ):
            raise ValueError(f"the stored blocks of layer {name!r} do not fit its stored width")
        return structure


def _covers(segments: tuple[Segment, ...], width: int) -> bool:
    if not all(type(size) is int and size > 0 for segment in segments for size in segment):
        return False
    if any(s.width % s.b1 or s.width % s.b2 for s in segments):
        return False
    return not segments or sum(segment.width for segment in segments) == width


@functools.cache
def split_width(width: int, b1: int, b2: int) -> tuple[Segment, ...]:
    """Cover `width` features with one or two GS matrices whose blocks are close to (b1, b2).

    Two segments act as a direct sum, so the whole stays exactly orthogonal and every feature is
    rotated. Since any width from b(b - 1) up is p·b + q·(b + 1), equal block sizes are then missed
    by an eighth at most, or by one. A single feature cannot be rotated and gets no segment.
    """
    if width == 1:
        return ()

    def fit(*widths: int) -> tuple[Segment, ...]:
        return tuple(Segment(n, _nearest_divisor(n, b1), _nearest_divisor(n, b2)) for n in widths)

    def miss(segments: tuple[Segment, ...]) -> float:
        return max(max(_distance(s.b1, b1), _distance(s.b2, b2)) for s in segments)

    whole = fit(width)
    if miss(whole) <= _CLOSE_ENOUGH:
        return whole
    longest_tail = min(width // 2, 2 * (b1 + 1) * (b2 + 1))
    splits = (fit(width - tail, tail) for tail in range(2, longest_tail + 1))
    return min((whole, *splits), key=miss)


def _distance(size: int, wanted: int) -> float:
    return abs(math.log(size / wanted))


def _nearest_divisor(width: int, wanted: int) -> int:
    if wanted == 1:
        return 1
    small = [d for d in range(1, math.isqrt(width) + 1) if width % d == 0]
    # Blocks of one cannot rotate, however near they are.
    divisors = small[1:] + [width // d for d in reversed(small)]
    return min(divisors, key=lambda divisor: _distance(divisor, wanted))
