"""The GLUE tasks, and named sets of settings for the protocol."""

from dataclasses import dataclass, field
from typing import Any

METRICS = {
    "MNLI": "accuracy",
    "SST-2": "accuracy",
    "CoLA": "matthews",
    "QQP": "accuracy",
    "QNLI": "accuracy",
    "RTE": "accuracy",
    "MRPC": "accuracy",
    "STS-B": "pearson",
}
METHOD_NAMES = ("gs", "riemannian-sgd", "cayley-sgd", "cayley-adamw", "lora", "oft")
_REGULARISED = ("cayley-sgd-l2", "cayley-adam-l2")


@dataclass(frozen=True)
class Protocol:
    """What to run. `epochs` and `max_length` are for all tasks, or by task."""

    model: str | None = None
    tasks: tuple[str, ...] = ("STS-B", "CoLA", "MRPC", "RTE")
    methods: tuple[str, ...] = METHOD_NAMES
    grids: dict[str, tuple[float, ...]] = field(default_factory=dict)
    seeds: tuple[int, ...] = (0, 1, 2)
    block_sizes: tuple[int | tuple[int, int], ...] = (16,)
    share: tuple[str, ...] = ("none",)
    retraction: str = "cayley"
    epochs: int | dict[str, int] = 2
    max_length: int | dict[str, int] = 128
    batch_size: int = 32
    euclidean_lr: float | None = None
    max_grad_norm: float | None = 1.0  # unclipped, the baselines collapse on short runs
    max_rows: int | None = None
    dropout: bool = True
    side: str = "output"


def _by_task(*values: int) -> dict[str, int]:
    return dict(zip(METRICS, values, strict=True))


_SGD_GRID = (1e-3, 5e-3, 1e-2, 5e-2, 8e-2, 1e-1)
_ADAMW_GRID = (1e-4, 5e-4, 8e-4, 1e-3, 2e-3, 5e-3)


def _paper(**table: Any) -> Protocol:
    # The paper leaves epochs, lengths and batch size to its references. These are from the OFT
    # rows of Table 7 in Liu et al., "Parameter-Efficient Orthogonal Finetuning via Butterfly
    # Factorization". docs/reference/glue.md gives the source of every setting.
    return Protocol(
        model="FacebookAI/roberta-base",
        grids={
            name: _SGD_GRID if "sgd" in name else _ADAMW_GRID
            for name in METHOD_NAMES + _REGULARISED
        },
        retraction="newton-schulz",
        epochs=_by_task(5, 2, 5, 9, 4, 34, 14, 11),
        max_length=_by_task(256, 128, 64, 320, 512, 320, 320, 128),
        euclidean_lr=1e-4,
        max_grad_norm=None,
        **table,
    )


PRESETS = {
    "paper-optimisers": _paper(
        tasks=tuple(METRICS),
        # The regulariser is our guess, so the Cayley baselines run both with and without it.
        methods=("cayley-sgd", "cayley-adamw", "riemannian-sgd", *_REGULARISED),
        block_sizes=(8,),
    ),
    "paper-blocks": _paper(
        tasks=("CoLA", "MRPC", "RTE", "STS-B"),
        methods=("riemannian-sgd",),
        block_sizes=(8, (16, 32), 24, 32, (48, 24)),
        share=("none", "b1", "b2", "both"),
    ),
}
