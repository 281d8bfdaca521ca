"""Train GS or LoRA on the recipe of `finetune`, so that only the adapter and optimiser differ."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import peft
import torch
import transformers

from groupshuffle.finetuning import _models as models
from groupshuffle.finetuning._engine.batches import sample
from groupshuffle.finetuning._engine.checkpoint import Checkpoint
from groupshuffle.finetuning._engine.loop import Training
from groupshuffle.finetuning._engine.processes import Process
from groupshuffle.finetuning._recipe import Recipe
from groupshuffle.finetuning._settings import Settings
from groupshuffle.finetuning._setup import Setup
from groupshuffle.finetuning._tasks.choosing import read_training
from groupshuffle.finetuning._tasks.classifier import MOST_ROWS_TO_FIT, Classifier, labelled_batches
from groupshuffle.finetuning._tasks.scores import mean_token_loss
from groupshuffle.finetuning._tasks.seq2seq import Seq2Seq
from groupshuffle.optim import for_finetuning
from groupshuffle.peft import GSConfig, prepare_trainer, speed_up
from groupshuffle.peft._heads.fitting import HeadStart, install_head, plan_head
from groupshuffle.peft._heads.pooling import MeanPooling
from groupshuffle.peft._heads.probe import mean_loss

CPU = Process(torch.device("cpu"))
HEAD_LR = 1e-3

_starts: dict[tuple[str, str], HeadStart] = {}


@dataclass(frozen=True)
class Trained:
    model: Any
    setup: Setup
    settings: Settings
    run: Training | None

    def score(self, rows: Any) -> dict[str, float]:
        task = self.setup.task
        examples = task.read(rows, self.settings, task.config)
        dataset, passes = task.encode(examples, self.setup.recipe.max_length), self.setup.passes
        assert passes.speed_ups is not None
        with passes.speed_ups.applied(self.setup.recipe.precision):
            if isinstance(task, Seq2Seq):  # Only its loss is reported, and writing is slow.
                return {"loss": mean_token_loss(self.model, dataset, passes, task._summed_loss)}
            return task.evaluate(self.model, dataset, passes)

    def figures(self) -> dict[str, Any]:
        if self.run is None:
            return {}
        setup, history = self.setup, self.run.history
        learnt = setup.task.has_learnt(self.model, setup.train_set, history.losses, setup.passes)
        return {
            "collapsed": not learnt,
            "steps": len(history.losses),
            "saved_epoch": self.run.saved_epoch,
            "parameters": models.count_trainable(self.model),
            "found_lr": float(f"{history.rates[-1]:.3g}"),
            "train_seconds": round(history.cpu_seconds),
        }


def train(
    name: str,
    rows: Any,
    settings: Settings,
    method: str,
    rank: int = 16,
    all_rows: bool = True,
) -> Trained:
    """`method` is "gs", "lora", "frozen", or "loop" for `for_finetuning(model)` as users call it.

    With `all_rows`, none are held out.
    """
    task, examples = read_training(models.resolve_model(name), rows, settings)
    recipe = Recipe.of(settings)
    if all_rows:
        recipe = recipe.otherwise("other rows are scored", held_out=0)
    if method == "lora":
        recipe = replace(recipe, max_grad_norm=1.0)
    setup = Setup.of(task, recipe, examples, None, CPU)
    base, options = setup.load_base(CPU.device)
    model = models.attach(base, GSConfig(**options), CPU.device)
    if method == "lora":  # on the very layers that GS takes
        targets = list(model.targeted_module_names)
        base, options = setup.load_base(CPU.device)
        options |= {"target_modules": targets, "r": rank, "lora_alpha": rank}
        model = models.attach(base, peft.LoraConfig(**options), CPU.device)
    with setup.sped_up(model) as setup, tempfile.TemporaryDirectory() as scratch:
        setup = _started(setup, model, (name, examples.digest()))
        run = None
        if method != "frozen":
            optimizer = optimizer_for(model, setup, method)
            run = setup.train(model, [optimizer], Checkpoint(Path(scratch, "state"), {}, 1e9))
    return Trained(model, setup, settings, run)


def train_in_trainer(name: str, rows: Any, settings: Settings, method: str) -> Trained:
    """A classifier of texts as a Trainer's user has it: a random head, and the model's dropout."""
    task, examples = read_training(models.resolve_model(name), rows, settings)
    recipe = Recipe.of(settings.changed(fit_head=False, target_modules="all-linear"))
    setup = Setup.of(task, recipe.otherwise("none", held_out=0), examples, None, CPU)
    base, options = setup.load_base(CPU.device)
    model, data = peft.get_peft_model(base, GSConfig(**options)), setup.train_set
    pairs = zip(data.inputs["input_ids"], data.targets.tolist(), strict=True)
    encoded = [{"input_ids": tokens.tolist(), "labels": label} for tokens, label in pairs]
    with tempfile.TemporaryDirectory() as scratch:
        args = transformers.TrainingArguments(
            scratch,
            num_train_epochs=setup.recipe.epochs,
            per_device_train_batch_size=setup.recipe.batch_size,
            train_sampling_strategy="group_by_length",
            save_strategy="no",
            seed=settings.seed,
            use_cpu=True,
        )
        trainer = transformers.Trainer(model, args, None, encoded, processing_class=task.processor)
        speed_up(prepare_trainer(trainer)).train()
    with setup.sped_up(model) as setup:
        return Trained(model, setup, settings, None)


def _started(setup: Setup, model: Any, key: tuple[str, str]) -> Setup:
    """`Setup.started` for any adapter. One fit serves every run, as adapters start at the base."""
    if not setup.recipe.fit_head:
        return setup
    base = model.get_base_model()
    if key not in _starts:
        rows = sample(setup.train_set, MOST_ROWS_TO_FIT)
        _starts[key] = plan_head(base, labelled_batches(rows, setup.passes), None)
    start = _starts[key]
    install_head(base, start)
    if start.pooling == "mean":
        base.base_model.register_forward_hook(MeanPooling(), with_kwargs=True)
    assert isinstance(setup.task, Classifier)
    loss = mean_loss(start.probe.outputs, start.targets[start.probe.rows]).item()
    return replace(setup, recipe=setup.task.after_head(setup.recipe, setup.train_set, loss))


def optimizer_for(model: Any, setup: Setup, method: str) -> torch.optim.Optimizer:
    recipe = setup.recipe
    if method == "gs":
        return setup.optimizer(model)
    if method == "loop":
        return for_finetuning(model)
    trainable = {name: p for name, p in model.named_parameters() if p.requires_grad}
    groups = [
        {"params": [p for name, p in trainable.items() if ("lora_" in name) == own], "lr": lr}
        for own, lr in ((True, recipe.lr), (False, HEAD_LR))
    ]
    return torch.optim.AdamW(
        [group for group in groups if group["params"]], weight_decay=0, fused=True
    )
