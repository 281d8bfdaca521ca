"""One fine-tuning run, from examples to a folder with an adapter and its metrics."""

import contextlib
import logging
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import filelock
import torch

from groupshuffle import optim
from groupshuffle._readers.examples import Examples
from groupshuffle._training import models
from groupshuffle._training.checkpoint import Checkpoint
from groupshuffle._training.collapse import fits_like_a_constant
from groupshuffle._training.curves import draw_history
from groupshuffle._training.encoding import Dataset, encode, hold_out
from groupshuffle._training.evaluation import evaluate
from groupshuffle._training.files import write_json
from groupshuffle._training.loop import Schedule, Training
from groupshuffle._training.processes import Process
from groupshuffle._training.task import CHECKPOINT_FILE, CURVE_FILE, METRICS_FILE, Task
from groupshuffle.peft import GSConfig

_log = logging.getLogger(__name__)

# A language model starts near a good solution, which the rate for classifiers throws it out of.
CAUSAL_LR = 2e-3


@dataclass(frozen=True)
class Settings:
    """All that decides the result, the data apart. None stands for a default."""

    model: str
    schedule: Schedule
    block_size: int | tuple[int, int]
    share: str | None
    side: str
    target_modules: list[str] | None
    lr: float | None
    euclidean_lr: float | None
    max_length: int | None
    dtype: str


def finetune(
    settings: Settings,
    training: Examples,
    evaluation: Examples | None,
    out: Path,
    process: Process,
    checkpoint_seconds: float,
    overwrite: bool,
) -> dict[str, Any]:
    """Train, or go on training, and return what is written to metrics.json."""
    name = models.resolve_model(settings.model)
    tokenizer = models.load_tokenizer(name)
    max_length = _max_length(settings.max_length, models.longest_input(name, tokenizer))
    task = Task(name, training.labels, max_length, len(training.texts), training.column_names)
    train_set, eval_set, truncated = _datasets(training, evaluation, tokenizer, max_length)
    model = _adapted_model(task, settings, tokenizer, process.device)
    identity: dict[str, Any] = asdict(settings) | {
        "model": models.identify_model(name),
        "training data": training.digest(),
        "evaluation data": evaluation and evaluation.digest(),
    }
    identity |= identity.pop("schedule")
    checkpoint = Checkpoint(out / CHECKPOINT_FILE, identity, checkpoint_seconds)
    with _reserved(out) if process.is_first else contextlib.nullcontext():
        if overwrite and process.is_first:
            _discard_unless_resumable(checkpoint)
        process.total(torch.zeros(1))  # the others wait until the folder is ready
        lr = settings.lr or (CAUSAL_LR if task.labels is None else None)
        optimizer = optim.for_finetuning(model, lr, euclidean_lr=settings.euclidean_lr)
        batch_size = settings.schedule.batch_size
        history = Training(
            model, [optimizer], train_set, settings.schedule, process, checkpoint
        ).run(lambda: evaluate(model, eval_set, task.labels, batch_size, process))
        if history.diverged or not math.isfinite(history.evaluations[-1]["loss"]):
            if process.is_first:
                checkpoint.remove()
            raise ValueError(
                f"the loss was not finite at step {len(history.losses)}; "
                "lower --lr and --euclidean-lr, or set --max-grad-norm"
            )
        if task.labels is not None and fits_like_a_constant(history, train_set):
            _log.warning(
                "the model fits the training data no better than one answer to everything would; "
                f"try more --epochs, or an --lr below {optimizer.defaults['lr']:g}"
            )
        metrics = {
            **history.evaluations[-1],
            "train_examples": len(train_set),
            "eval_examples": len(eval_set),
            "truncated": truncated,
            "trainable_parameters": models.count_trainable(model),
            "train_seconds": history.wall_seconds,
            "settings": asdict(settings),
            "history": {"train_loss": history.losses, "evaluations": history.evaluations},
        }
        if process.is_first:
            # metrics.json marks a finished run, so it goes first and comes back last.
            (out / METRICS_FILE).unlink(missing_ok=True)
            model.save_pretrained(str(out), save_embedding_layers=False)
            task.save(out)
            draw_history(history, out / CURVE_FILE)
            write_json(out / METRICS_FILE, metrics)
            checkpoint.remove()
    return metrics


def _max_length(wanted: int | None, longest: int) -> int:
    if wanted is not None and wanted > longest:
        raise ValueError(f"--max-length {wanted} is more than the model's {longest} positions")
    return wanted or min(models.DEFAULT_MAX_LENGTH, longest)


def _datasets(
    training: Examples, evaluation: Examples | None, tokenizer: Any, max_length: int
) -> tuple[Dataset, Dataset, int]:
    whole = encode(training, tokenizer, max_length)
    if evaluation is not None:
        eval_set = encode(evaluation, tokenizer, max_length)
        return whole, eval_set, whole.truncated + eval_set.truncated
    train_set, eval_set = hold_out(whole, training.path)
    _log.info(f"no --eval file: {len(eval_set):,} of {len(whole):,} examples are held out")
    return train_set, eval_set, whole.truncated


def _adapted_model(task: Task, settings: Settings, tokenizer: Any, device: torch.device) -> Any:
    torch.manual_seed(settings.schedule.seed)
    base, fresh_modules = models.load_base(task.model, task.labels, tokenizer, settings.dtype)
    options = models.adapter_options(base, fresh_modules, causal=task.labels is None)
    if targets := settings.target_modules:
        options["target_modules"] = _checked_targets(base, targets)
    config = GSConfig(
        block_size=settings.block_size, share=settings.share, side=settings.side, **options
    )
    model = models.attach(base, config, device)
    _log.info(
        f"training {models.count_trainable(model):,} parameters in "
        f"{len(model.targeted_module_names)} adapted layers on {device.type}"
    )
    return model


def _checked_targets(base: torch.nn.Module, targets: list[str]) -> list[str] | str:
    """peft would pass over a misspelt name as long as another one matches."""
    if targets == ["all-linear"]:
        return "all-linear"
    layers = {f".{name}": module for name, module in base.named_modules()}
    for target in targets:
        if not any(name.endswith(f".{target}") for name in layers):
            matrices = (
                n for n, m in layers.items() if getattr(m, "weight", torch.ones(0)).ndim > 1
            )
            known = ", ".join(sorted({name.rpartition(".")[2] for name in matrices}))
            raise ValueError(f"--target-modules: no layer's name ends in {target!r}; try {known}")
    return targets


@contextlib.contextmanager
def _reserved(out: Path) -> Iterator[None]:
    out.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(out / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise OSError(f"another run is writing to {out}; choose another --out") from None
    with held:
        yield


def _discard_unless_resumable(checkpoint: Checkpoint) -> None:
    """A job that is restarted with --overwrite still in its command keeps its progress."""
    try:
        if checkpoint.path.exists():
            checkpoint.check()
    except ValueError:
        checkpoint.remove()
