"""One run: read, resolve, start, train, save."""

import contextlib
import logging
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from groupshuffle._files import in_the_way
from groupshuffle._readers.table import Source
from groupshuffle.finetuning import _models as models
from groupshuffle.finetuning._engine import processes
from groupshuffle.finetuning._engine.checkpoint import Checkpoint
from groupshuffle.finetuning._engine.loop import Training
from groupshuffle.finetuning._engine.memory import Savings
from groupshuffle.finetuning._finetuned import FineTuned
from groupshuffle.finetuning._migrations import migrated_settings
from groupshuffle.finetuning._pretrained import fingerprint
from groupshuffle.finetuning._recipe import Recipe
from groupshuffle.finetuning._runs.curves import draw_history
from groupshuffle.finetuning._runs.files import write_json
from groupshuffle.finetuning._runs.folder import RunFolder
from groupshuffle.finetuning._runs.metrics import Forgetting, metrics_of
from groupshuffle.finetuning._runs.origins import origins_of
from groupshuffle.finetuning._runs.task_config import (
    CHECKPOINT_FILE,
    CURVE_FILE,
    METRICS_FILE,
    METRICS_VERSION,
)
from groupshuffle.finetuning._settings import Settings
from groupshuffle.finetuning._setup import Setup
from groupshuffle.finetuning._tasks.base import Task, digest_of
from groupshuffle.finetuning._tasks.choosing import read_training
from groupshuffle.optim._finetuning import found_lr
from groupshuffle.peft import GSConfig
from groupshuffle.peft._heads.pooling import freeze_bypassed

_log = logging.getLogger(__name__)


def finetune(
    model: str | os.PathLike[str],
    train: Source,
    out: str | os.PathLike[str],
    settings: Settings | None = None,
    *,
    eval: Source | None = None,
    overwrite: bool = False,
    **changes: Any,
) -> FineTuned:
    """Train a GS adapter, as `groupshuffle finetune` does. Repeat a call to resume it.

    What the command prints on the way goes to the logger "groupshuffle", at the level INFO.

    Args:
        model: The name of a transformers model on the hub, or its folder.
        train: A path, or rows in memory: a list of dicts, a DataFrame or a `datasets.Dataset`.
        out: The folder for the adapter, its metrics and its checkpoint.
        settings: Whatever should not be left to the defaults.
        eval: Rows to score on. The default is up to a tenth of `train`, unless that is small.
        overwrite: Whether to replace a run that is in `out`.
        **changes: Single settings, such as `epochs=2`.

    Returns:
        The result, with its `metrics`, ready to `predict`.
    """
    settings, out = (settings or Settings()).changed(**changes), Path(out)
    folder, name = RunFolder(out, overwrite), models.resolve_model(os.fspath(model))
    folder.check()
    task, training = read_training(name, train, settings, _begun_on(name, out))
    if task.config.revision is None:  # Unlike a commit, a folder may change during the run.
        task.config = replace(task.config, fingerprint=fingerprint(name, None))
    task.check(settings)
    evaluation = None if eval is None else task.read(eval, settings, like=task.config)
    forgetting = Forgetting(task, settings) if settings.forgetting_text else None
    sources = {
        "model": digest_of([task.config.fingerprint]) if task.config.fingerprint else name,
        "revision": task.config.revision,
        "task": task.config.kind,
        "training data": training.digest(),
        "evaluation data": evaluation and evaluation.digest(),
    }
    origins = origins_of(
        settings, train=(train, sources["training data"]), eval=(eval, sources["evaluation data"])
    )
    checkpoint = Checkpoint(out / CHECKPOINT_FILE, sources, settings.checkpoint_seconds)

    with processes.joined(settings.device) as process:
        with folder.held() if process.is_first else contextlib.nullcontext():
            recipe, begun = _resolve(Recipe.of(settings), checkpoint, task, training, overwrite)
            process.total(torch.zeros(1))  # all have read a checkpoint before it is removed
            setup = Setup.of(task, recipe, training, evaluation, process, settings.micro_batch_size)
            savings = Savings(settings.gradient_checkpointing, settings.fsdp)
            adapted = _adapted_model(setup, savings, is_new=begun is None)
            if begun is None and process.is_first:
                checkpoint.remove()
            process.total(torch.zeros(1))  # the others wait until the folder is ready
            with setup.sped_up(adapted) as setup:
                setup = setup.started(adapted, begun and begun.get("cross_validation"))
                recipe = setup.recipe
                stored = recipe.as_json() | sources | {"cross_validation": setup.cross_validation}
                optimizer = setup.optimizer(adapted)
                run = setup.train(adapted, [optimizer], replace(checkpoint, settings=stored))
                _check_training(setup, run)
                forgotten = forgetting.measure(adapted, setup.score) if forgetting else None
            if process.is_first:
                metrics = metrics_of(setup, settings, run, forgotten)
                _save(folder, setup, settings, run, metrics | {"data": origins})
        process.total(torch.zeros(1))  # no process returns before the result is there
    return FineTuned(out, dtype=recipe.dtype, device=settings.device)


def _begun_on(name: str, out: Path) -> str | None:
    """The commit of this model on which a run in `out` began, as the branch may have moved."""
    with contextlib.suppress(OSError, ValueError):  # `_resolve` says what is wrong
        begun = Checkpoint(out / CHECKPOINT_FILE, {}).stored_settings()
        return begun.get("revision") if begun["model"] == name else None
    return None


def _resolve(
    given: Recipe, checkpoint: Checkpoint, task: Task, training: Any, overwrite: bool
) -> tuple[Recipe, dict[str, Any] | None]:
    """The recipe so far, and the settings of the checkpoint if the run goes on from one."""
    if not checkpoint.path.exists():
        return given, None
    if checkpoint.is_foreign():
        raise in_the_way(checkpoint.path)
    try:
        begun = migrated_settings(checkpoint, task, training)
        recipe = given.continuing(begun)
        values = {name: value for name, value in recipe.as_json().items() if name != "reasons"}
        replace(checkpoint, settings=values).check(begun)
    except ValueError:
        if not overwrite:  # With it, a job that is restarted by the same command keeps its work.
            raise
        return given, None
    return recipe, begun


def _adapted_model(setup: Setup, savings: Savings, is_new: bool) -> Any:
    # A model that is to be sharded may not fit on the device as a whole.
    device = torch.device("cpu") if savings.fsdp else setup.passes.device
    savings.check(setup.passes.process)
    base, options = setup.load_base(device)
    if is_new:
        setup.task.inherit(base)
    options["revision"] = setup.task.config.revision
    for name in ("block_size", "num_factors", "share", "side"):
        options[name] = getattr(setup.recipe, name)
    # A pooling that the head's fit chose is turned on with the head, as it was the first time.
    pooling = None if "pooling" in setup.recipe.reasons else setup.recipe.pooling
    model = models.attach(base, GSConfig(**options, pooling=pooling), device)
    if pooling == "mean":
        freeze_bypassed(base)
    savings.apply(model, setup.passes.process)
    return model


def _check_training(setup: Setup, run: Training) -> None:
    history = run.history
    if history.diverged or not math.isfinite(history.evaluations[-1].get("loss", 0)):
        if run.process.is_first:
            run.checkpoint.remove()
        raise ValueError(
            f"the loss was not finite at step {len(history.losses)}; "
            "lower --lr and --euclidean-lr, or set --max-grad-norm"
        )
    if not setup.task.has_learnt(run.model, setup.train_set, history.losses, setup.passes):
        _log.warning(
            "the model fits the training data no better than one answer to everything would; "
            f"try more --epochs, or an --lr below {found_lr(run.optimizers[0]):.2g}"
        )


def _save(
    folder: RunFolder, setup: Setup, settings: Settings, run: Training, metrics: dict[str, Any]
) -> None:
    recipe, config = setup.recipe, setup.task.config
    config = replace(
        config,
        fingerprint=config.fingerprint or fingerprint(config.model, config.revision),
        max_length=recipe.max_length,
        load_in_4bit=recipe.load_in_4bit,
        answer_columns=tuple(settings.answer_column),
    )
    with folder.staged() as scratch:
        run.model.save_pretrained(str(scratch), save_embedding_layers=False)
        config.save(scratch)
        draw_history(run.history, scratch / CURVE_FILE)
        write_json(scratch / METRICS_FILE, metrics, METRICS_VERSION)
    run.checkpoint.remove()
