"""One fine-tuning run, from examples to a folder with an adapter and its metrics."""

import contextlib
import logging
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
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
from groupshuffle._training.forgetting import Forgetting
from groupshuffle._training.hints import with_hints
from groupshuffle._training.loop import History, Schedule, Training, explaining_memory
from groupshuffle._training.outcome import deciding_metric, merit_by
from groupshuffle._training.processes import Process
from groupshuffle._training.recipe import Settings
from groupshuffle._training.start import start_from_fitted_head
from groupshuffle._training.task import (
    CHECKPOINT_FILE,
    CURVE_FILE,
    METRICS_FILE,
    METRICS_VERSION,
    Task,
)
from groupshuffle.peft import GSConfig
from groupshuffle.peft._heads.pooling import freeze_bypassed

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Files:
    """The user's data. `general` is a text on which a language model should not get worse."""

    training: Examples
    evaluation: Examples | None = None
    general: Examples | None = None


def finetune(
    settings: Settings,
    files: Files,
    out: Path,
    process: Process,
    checkpoint_seconds: float,
    overwrite: bool,
) -> dict[str, Any]:
    """Train, or go on training, and return what is written to metrics.json."""
    name, training = models.resolve_model(settings.model), files.training
    tokenizer = models.load_tokenizer(name)
    max_length = _max_length(settings.max_length, models.longest_input(name, tokenizer))
    task = Task(name, training.labels, max_length, len(training.texts), training.column_names)
    sources = {
        "model": models.identify_model(name),
        "training data": training.digest(),
        "evaluation data": files.evaluation and files.evaluation.digest(),
    }
    checkpoint = Checkpoint(out / CHECKPOINT_FILE, {}, checkpoint_seconds)
    settings = _as_begun(settings, task, checkpoint, sources)
    train_set, eval_set, truncated = _datasets(files, settings, tokenizer, max_length)
    forgetting = Forgetting(files.general, tokenizer, max_length) if files.general else None
    schedule = settings.schedule(task.labels, len(train_set))
    model = _adapted_model(task, settings, tokenizer, process.device)
    checkpoint = replace(checkpoint, settings=_identity(settings, schedule, sources))

    def score(dataset: Dataset | None) -> dict[str, float]:
        return (
            evaluate(model, dataset, task.labels, schedule.batch_size, process) if dataset else {}
        )

    with _reserved(out) if process.is_first else contextlib.nullcontext(), explaining_memory():
        # A job that is restarted with --overwrite still in its command keeps its progress.
        if overwrite and process.is_first and not checkpoint.is_resumable():
            checkpoint.remove()
        process.total(torch.zeros(1))  # the others wait until the folder is ready
        if checkpoint.path.exists():
            checkpoint.check()
        validation = {}
        if task.labels is not None and settings.fit_head:
            validation = start_from_fitted_head(
                model, train_set, task.labels, schedule.batch_size, settings.pooling
            )
        classes = len(task.labels.classes) if task.labels else 0
        if classes and validation and task.text_count == 2:
            train_set = with_hints(train_set, classes, validation["loss"])
        metric = deciding_metric(task.labels, train_set)
        merit = merit_by(metric) if eval_set and settings.keep == "best" else None
        lr = settings.lr or optim.default_lr(model, rows_per_class=len(train_set) / (classes or 1))
        optimizer = optim.for_finetuning(model, lr, euclidean_lr=settings.euclidean_lr)
        run = Training(model, [optimizer], train_set, schedule, process, checkpoint, merit)
        _log.info(
            f"training {models.count_trainable(model):,} parameters in "
            f"{len(model.targeted_module_names)} adapted layers on {process.device.type}: "
            f"{run.steps:,} steps of {schedule.batch_size} rows, at a rate of "
            f"{optimizer.param_groups[0]['initial_lr']:g}"
        )
        if eval_set:
            run.evaluate_start(lambda: score(eval_set))
        _check_training(run, run.run(lambda: score(eval_set)), task)
        history, saved_epoch = run.history, run.restore_best() if merit else schedule.epochs
        scored_on = "eval" if files.evaluation else "held-out" if eval_set else "cross-validation"
        scores = [history.before, *history.evaluations][saved_epoch] or validation
        metrics = {
            **scores,
            "scored_on": scored_on if scores else None,
            "deciding_metric": metric,
            "saved_epoch": saved_epoch,
            "fitted_head": task.labels is not None and settings.fit_head,
            "cross_validation": validation,
            "forgetting": forgetting.measure(model, score) if forgetting else None,
            "train_examples": len(train_set),
            "eval_examples": len(eval_set or ()),
            "truncated": truncated,
            "trainable_parameters": models.count_trainable(model),
            "train_seconds": history.wall_seconds,
            "settings": _recorded(settings, schedule),
            "history": {
                "train_loss": history.losses,
                "before": history.before,
                "evaluations": history.evaluations,
            },
        }
        if process.is_first:
            # metrics.json marks a finished run, so it goes first and comes back last.
            (out / METRICS_FILE).unlink(missing_ok=True)
            model.save_pretrained(str(out), save_embedding_layers=False)
            task.save(out)
            draw_history(history, out / CURVE_FILE)
            write_json(out / METRICS_FILE, metrics, METRICS_VERSION)
            checkpoint.remove()
    return metrics


def _check_training(run: Training, history: History, task: Task) -> None:
    if history.diverged or not math.isfinite(history.evaluations[-1].get("loss", 0)):
        if run.process.is_first:
            run.checkpoint.remove()
        raise ValueError(
            f"the loss was not finite at step {len(history.losses)}; "
            "lower --lr and --euclidean-lr, or set --max-grad-norm"
        )
    if task.labels is not None and fits_like_a_constant(history, run.dataset):
        _log.warning(
            "the model fits the training data no better than one answer to everything would; "
            f"try more --epochs, or an --lr below {run.optimizers[0].defaults['lr']:g}"
        )


def _recorded(settings: Settings, schedule: Schedule) -> dict[str, Any]:
    """The settings, with those of the schedule resolved and under one key."""
    resolved = asdict(schedule)
    return {k: v for k, v in asdict(settings).items() if k not in resolved} | {"schedule": resolved}


def _identity(settings: Settings, schedule: Schedule, sources: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint must have in common with a run that resumes it."""
    return asdict(settings) | asdict(schedule) | sources


def _as_begun(
    settings: Settings, task: Task, checkpoint: Checkpoint, sources: dict[str, Any]
) -> Settings:
    """The defaults of format version 1, if this command began its checkpoint under those."""
    begun = settings.as_in_version_1(task.labels)
    identity = _identity(begun, begun.schedule(task.labels, 1), sources)
    return begun if replace(checkpoint, settings=identity).is_resumable() else settings


def _max_length(wanted: int | None, longest: int) -> int:
    if wanted is not None and wanted > longest:
        raise ValueError(f"--max-length {wanted} is more than the model's {longest} positions")
    return wanted or min(models.DEFAULT_MAX_LENGTH, longest)


def _datasets(
    files: Files, settings: Settings, tokenizer: Any, max_length: int
) -> tuple[Dataset, Dataset | None, int]:
    whole = encode(files.training, tokenizer, max_length)
    if files.evaluation is not None:
        eval_set = encode(files.evaluation, tokenizer, max_length)
        return whole, eval_set, whole.truncated + eval_set.truncated
    if not settings.holds_out(files.training.labels, len(whole)):
        _log.info(f"no --eval file, and too few rows to hold any out: all {len(whole):,} train")
        return whole, None, whole.truncated
    train_set, eval_set = hold_out(whole, files.training.path)
    _log.info(f"no --eval file: {len(eval_set):,} of {len(whole):,} examples are held out")
    return train_set, eval_set, whole.truncated


def _adapted_model(task: Task, settings: Settings, tokenizer: Any, device: torch.device) -> Any:
    torch.manual_seed(settings.seed)
    base, fresh_modules = models.load_base(task.model, task.labels, tokenizer, settings.dtype)
    options = models.adapter_options(base, fresh_modules, causal=task.labels is None)
    if targets := settings.target_modules:
        options["target_modules"] = _checked_targets(base, targets)
    for name in ("block_size", "share", "side", "pooling"):
        options[name] = getattr(settings, name)
    model = models.attach(base, GSConfig(**options), device)
    if settings.pooling == "mean":
        freeze_bypassed(base)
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
