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
from groupshuffle._training.files import write_json
from groupshuffle._training.forgetting import Forgetting
from groupshuffle._training.loop import Schedule, Training
from groupshuffle._training.memory import Savings
from groupshuffle._training.processes import Process
from groupshuffle._training.recipe import Settings
from groupshuffle._training.setup import Setup
from groupshuffle._training.start import start_from_fitted_head
from groupshuffle._training.task import CHECKPOINT_FILE, CURVE_FILE, METRICS_FILE, METRICS_VERSION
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
    savings: Savings,
    files: Files,
    out: Path,
    process: Process,
    checkpoint_seconds: float,
    overwrite: bool,
) -> dict[str, Any]:
    """Train, or go on training, and return what is written to metrics.json."""
    sources = {
        "model": models.identify_model(models.resolve_model(settings.model)),
        "training data": files.training.digest(),
        "evaluation data": files.evaluation and files.evaluation.digest(),
    }
    checkpoint = Checkpoint(out / CHECKPOINT_FILE, {}, checkpoint_seconds)
    begun = settings.under(checkpoint.stored_defaults(), files.training.labels)
    for each in [begun] if begun == settings else [begun, settings]:
        setup = Setup.of(each, files.training, files.evaluation, process, savings.micro_batch_size)
        checkpoint = replace(checkpoint, settings=_identity(each, setup.schedule, sources))
        if not overwrite or checkpoint.is_resumable():
            break
    settings = setup.settings
    forgetting = None
    if files.general:
        length = settings.max_length or min(setup.task.max_length, models.DEFAULT_MAX_LENGTH)
        forgetting = Forgetting(files.general, setup.tokenizer, length)
    model = _adapted_model(setup, savings)

    with _reserved(out) if process.is_first else contextlib.nullcontext():
        # A job that is restarted with --overwrite still in its command keeps its progress.
        if overwrite and process.is_first and not checkpoint.is_resumable():
            checkpoint.remove()
        process.total(torch.zeros(1))  # the others wait until the folder is ready
        if checkpoint.path.exists():
            checkpoint.check()
        validation = {}
        if setup.task.labels is not None and settings.fit_head:
            validation = start_from_fitted_head(
                model, setup.train_set, setup.task.labels, setup.rows_at_once, settings.pooling
            )
        if validation:
            setup = setup.after_head(validation["loss"])
        rows_per_class = len(setup.train_set) / (setup.classes or 1)
        lr = settings.lr or optim.default_lr(model, rows_per_class=rows_per_class)
        optimizer = optim.for_finetuning(model, lr, euclidean_lr=settings.euclidean_lr)
        run = setup.train(model, [optimizer], checkpoint)
        _check_training(run)
        forgotten = forgetting.measure(model, setup.score) if forgetting else None
        metrics = _metrics(setup, files, run, validation, forgotten)
        if process.is_first:
            # metrics.json marks a finished run, so it goes first and comes back last.
            (out / METRICS_FILE).unlink(missing_ok=True)
            model.save_pretrained(str(out), save_embedding_layers=False)
            setup.task.save(out)
            draw_history(run.history, out / CURVE_FILE)
            write_json(out / METRICS_FILE, metrics, METRICS_VERSION)
            checkpoint.remove()
    return metrics


def _adapted_model(setup: Setup, savings: Savings) -> Any:
    # A model that is to be sharded may not fit on the device as a whole.
    device = torch.device("cpu") if savings.fsdp else setup.process.device
    base, options = setup.load_base(device)
    for name in ("block_size", "num_factors", "share", "side", "pooling"):
        options[name] = getattr(setup.settings, name)
    model = models.attach(base, GSConfig(**options), device)
    if setup.settings.pooling == "mean":
        freeze_bypassed(base)
    savings.apply(model, setup.process)
    return model


def _check_training(run: Training) -> None:
    history = run.history
    if history.diverged or not math.isfinite(history.evaluations[-1].get("loss", 0)):
        if run.process.is_first:
            run.checkpoint.remove()
        raise ValueError(
            f"the loss was not finite at step {len(history.losses)}; "
            "lower --lr and --euclidean-lr, or set --max-grad-norm"
        )
    if not run.dataset.is_causal and fits_like_a_constant(history, run.dataset):
        _log.warning(
            "the model fits the training data no better than one answer to everything would; "
            f"try more --epochs, or an --lr below {run.optimizers[0].defaults['lr']:g}"
        )


def _metrics(
    setup: Setup,
    files: Files,
    run: Training,
    validation: dict[str, float],
    forgetting: dict[str, Any] | None,
) -> dict[str, Any]:
    history = run.history
    scores = history.by_epoch[run.saved_epoch] or validation
    scored_on = "eval" if files.evaluation else "held-out" if setup.eval_set else "cross-validation"
    return {
        **scores,
        "scored_on": scored_on if scores else None,
        "deciding_metric": setup.metric,
        "saved_epoch": run.saved_epoch,
        "fitted_head": setup.fits_head,
        "cross_validation": validation,
        "forgetting": forgetting,
        "train_examples": len(setup.train_set),
        "eval_examples": len(setup.eval_set or ()),
        "truncated": setup.truncated,
        "masked_share": setup.train_set.masking.share if setup.train_set.masking else 0,
        "margin": setup.train_set.margin,
        "trainable_parameters": models.count_trainable(run.model),
        "train_seconds": history.wall_seconds,
        "settings": _recorded(setup.settings, setup.schedule),
        "history": {
            "train_loss": history.losses,
            "before": history.before,
            "evaluations": history.evaluations,
        },
    }


def _recorded(settings: Settings, schedule: Schedule) -> dict[str, Any]:
    """The settings, with those of the schedule resolved and under one key."""
    resolved = asdict(schedule)
    return {k: v for k, v in asdict(settings).items() if k not in resolved} | {"schedule": resolved}


def _identity(settings: Settings, schedule: Schedule, sources: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint must have in common with a run that resumes it."""
    return asdict(settings) | asdict(schedule) | sources


@contextlib.contextmanager
def _reserved(out: Path) -> Iterator[None]:
    out.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(out / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise OSError(f"another run is writing to {out}; choose another --out") from None
    with held:
        yield
