"""Every setting that decides a run's result, resolved once, with the reason for each default."""

import json
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self

from groupshuffle.finetuning._settings import Settings

OPEN: Any = None  # until the user or a default has spoken

ALL_LINEAR = ("all-linear",)
USUAL_TARGETS = ()  # those of `GSConfig` for the architecture


@dataclass(frozen=True)
class Recipe:
    """The fields mean what they do in `Settings`, and those in `reasons` are defaults.

    `held_out` counts the examples that are set aside, and `hints` says whether the first steps on
    pairs of texts learn from their overlap. `speed_ups` are those for the CPU, and `precision` is
    that of the frozen layers' products while training.
    """

    block_size: int | tuple[int, int]
    num_factors: int
    share: str | None
    side: str
    seed: int
    max_grad_norm: float | None
    load_in_4bit: bool
    lr: float | None
    euclidean_lr: float | None
    pooling: str | None
    dtype: str = OPEN
    precision: str = OPEN
    speed_ups: bool = OPEN
    max_length: int = OPEN
    target_modules: tuple[str, ...] = OPEN
    fit_head: bool = OPEN
    held_out: int = OPEN
    batch_size: int = OPEN
    epochs: int = OPEN
    dropout: bool = OPEN
    keep: str = OPEN
    masking: float = OPEN
    margin: float = OPEN
    hints: bool = OPEN
    reasons: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """What the user said, with all else open."""
        given: dict[str, Any] = vars(settings) | {"precision": settings.dtype}
        return cls(**{f.name: given[f.name] for f in fields(cls) if f.name in given})

    def otherwise(self, reason: str, **defaults: Any) -> Self:
        """Fill in those of the fields that are still open."""
        taken = {name: value for name, value in defaults.items() if self.is_open(name)}
        return replace(self, **taken, reasons=self.reasons | dict.fromkeys(taken, reason))

    def is_open(self, name: str) -> bool:
        return getattr(self, name) is None and name not in self.reasons

    def continuing(self, begun: dict[str, Any]) -> Self:
        """With the defaults of the run that a checkpoint describes, whatever today's are."""
        recipe = self
        for name, reason in begun["reasons"].items():
            value = tuple(begun[name]) if isinstance(begun[name], list) else begun[name]
            recipe = recipe.otherwise(reason, **{name: value})
        return recipe

    def as_json(self) -> dict[str, Any]:
        return json.loads(json.dumps(asdict(self)))
