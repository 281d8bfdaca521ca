"""Single runs of the GLUE protocol, each stored in a file named after its settings."""

import contextlib
import copy
import hashlib
import json
import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from groupshuffle import __version__
from groupshuffle._paper.glue_methods import METHODS, adapter_config, matched_baseline
from groupshuffle._paper.glue_presets import METRICS, Protocol
from groupshuffle._readers.examples import ExampleReader
from groupshuffle.finetuning import _models as models
from groupshuffle.finetuning._engine.batches import Passes, hold_out
from groupshuffle.finetuning._engine.checkpoint import Checkpoint
from groupshuffle.finetuning._engine.loop import WARMUP_FRACTION, History, Schedule, Training
from groupshuffle.finetuning._engine.processes import Process
from groupshuffle.finetuning._recipe import Recipe
from groupshuffle.finetuning._runs.files import write_json
from groupshuffle.finetuning._settings import Settings
from groupshuffle.finetuning._tasks.labelled import LabelledTexts
from groupshuffle.finetuning._tasks.scores import fits_like_a_constant
from groupshuffle.finetuning._text.encoding import TokenDataset
from groupshuffle.peft._speed.processor import default_precision
from groupshuffle.peft._speed.speed_ups import SpeedUps

_log = logging.getLogger(__name__)

Run = dict[str, Any]  # the settings of one run, as JSON


def run_name(run: Run) -> str:
    digest = hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()[:10]
    return f"{run['task']}_{run['method']}_lr{run['lr']:g}_seed{run['seed']}_{digest}"


def has_collapsed(history: History, holdout: dict[str, float], targets: np.ndarray) -> bool:
    """Whether a run diverged, gives one answer to everything, or fits no better than that would."""
    if history.diverged or not math.isfinite(holdout["loss"]):
        return True
    correlation = holdout["pearson" if "pearson" in holdout else "matthews"]
    return correlation == 0 or fits_like_a_constant(history.losses, targets)


@dataclass(frozen=True)
class TaskData:
    task: LabelledTexts
    train: TokenDataset
    holdout: TokenDataset
    dev: TokenDataset
    settings: dict[str, Any]


class Runner:
    """Holds the model and the tokenised tasks, and makes runs on them."""

    def __init__(self, protocol: Protocol, model: str, data: Path, process: Process) -> None:
        self.protocol, self.process = protocol, process
        self.model = models.resolve_model(model)
        self.model_identity = models.identify_model(self.model)
        self.tasks = {task: self._read(task, data / task) for task in protocol.tasks}
        self._probe, _ = next(iter(self.tasks.values())).task.load_model()
        self._probe.to("meta")

    def _read(self, task: str, folder: Path) -> TaskData:
        reader = ExampleReader(kind="regression" if task == "STS-B" else "classification")
        training = reader.read(str(folder / "train.tsv"))
        dev_file = "dev_matched.tsv" if task == "MNLI" else "dev.tsv"
        dev = reader.read(str(folder / dev_file), like=training)
        epochs, length = (
            value[task] if isinstance(value, dict) else value
            for value in (self.protocol.epochs, self.protocol.max_length)
        )
        texts = LabelledTexts(LabelledTexts.configure(reader.kind or "", self.model, training))
        length = min(length, texts.longest_input)
        whole = texts.encode(training, length)
        recipe = texts.held_out(Recipe.of(Settings(fit_head=False)), training, whole)
        train, holdout = hold_out(whole, recipe.held_out)
        if self.protocol.max_rows and self.protocol.max_rows < len(train):
            train = train.subset(
                np.random.default_rng(0).permutation(len(train))[: self.protocol.max_rows]
            )
        settings = {
            "model": self.model_identity,
            "task": task,
            "data": [training.digest(), dev.digest()],
            "rows": len(train),
            "epochs": epochs,
            "max_length": length,
            "batch_size": self.protocol.batch_size,
            "warmup": WARMUP_FRACTION,
            "euclidean_lr": self.protocol.euclidean_lr,
            "max_grad_norm": self.protocol.max_grad_norm or None,
        }
        if not self.protocol.dropout:  # a key only then, since the settings name the run's file
            settings["dropout"] = False
        return TaskData(texts, train, holdout, texts.encode(dev, length), settings)

    def adapter(self, method: str, block_size: int | tuple[int, int], share: str) -> dict[str, Any]:
        """Describe a method's adapter. Baselines get about as many parameters as ours would."""
        kind = METHODS[method].adapter
        sizes = [block_size] * 2 if isinstance(block_size, int) else list(block_size)
        ours = {"kind": kind, "block_size": sizes, "share": None if share == "none" else share}
        if self.protocol.side != "output":  # a key only then, as for dropout
            ours["side"] = self.protocol.side
        if kind == "cayley":
            return ours
        if kind == "riemannian":
            return ours | {"retraction": self.protocol.retraction}
        layers, budget = self._gs_layers(ours | {"kind": "riemannian"})
        return matched_baseline(kind, list(layers.values()), budget)

    def _gs_layers(self, adapter: dict[str, Any]) -> tuple[dict[str, tuple[int, int]], int]:
        """The (in, out) shapes of the layers that a GS adapter takes, and its parameter count."""
        base = copy.deepcopy(self._probe)
        options = {"task_type": LabelledTexts.peft_type}
        model = models.attach(base, adapter_config(adapter, options), torch.device("meta"))
        layers = {name: base.get_submodule(name) for name in model.targeted_module_names}
        shapes = {name: (layer.in_features, layer.out_features) for name, layer in layers.items()}
        return shapes, sum(map(models.count_trainable, layers.values()))

    def execute(self, run: Run, path: Path) -> None:
        """Train, score on the held-out rows and on dev, and write the result to `path`."""
        data, process = self.tasks[run["task"]], self.process
        model = self._model(run, data.task)
        optimizers = METHODS[run["method"]].optimizers(model, run["lr"], run["euclidean_lr"])
        schedule = Schedule(
            run["epochs"],
            run["batch_size"],
            run["seed"],
            run["max_grad_norm"],
            run.get("dropout", True),
        )
        checkpoint = Checkpoint(path.with_suffix(".safetensors"), run)
        if checkpoint.path.exists():
            checkpoint.check()
        speed_ups = SpeedUps(model) if process.device.type == "cpu" else None
        precision = default_precision() if speed_ups else "float32"
        passes, metric = Passes(process, run["batch_size"], None, speed_ups), METRICS[run["task"]]
        last: dict[str, dict[str, float]] = {}

        def score() -> dict[str, float]:
            with passes.as_saved():
                last["holdout"] = data.task.evaluate(model, data.holdout, passes)
                last["dev"] = data.task.evaluate(model, data.dev, passes)
            return last["holdout"] | {"dev": last["dev"][metric]}

        title = f"{run['task']} {run['method']} lr {run['lr']:g} seed {run['seed']}"
        _log.info(title)
        training = Training(
            model, optimizers, data.task.loss, data.train, schedule, passes, checkpoint
        )
        with speed_ups.applied(precision) if speed_ups else contextlib.nullcontext():
            history = training.run(score, title)
            if history.diverged or not last:  # or it resumed after its last epoch
                score()
        result = {
            "settings": run,
            "metric": metric,
            **last,
            "collapsed": has_collapsed(history, last["holdout"], data.train.targets),
            "parameters": models.count_trainable(model),
            "wall_seconds": history.wall_seconds,
            "cpu_seconds": history.cpu_seconds,
            "threads": torch.get_num_threads(),
            "device": process.device.type,
            "precision": precision,
            "versions": {"groupshuffle": __version__, "torch": torch.__version__},
            "history": {"train_loss": history.losses, "evaluations": history.evaluations},
        }
        write_json(path, result)
        checkpoint.remove()

    def _model(self, run: Run, task: LabelledTexts) -> Any:
        torch.manual_seed(run["seed"])  # one seed gives every method the same head
        base, fresh_modules = task.load_model()
        options = task.adapter_options(base, fresh_modules)
        if run["adapter"]["kind"] in ("lora", "oft"):
            layers, _ = self._gs_layers({"kind": "riemannian"})
            options["target_modules"] = list(layers)
        return models.attach(base, adapter_config(run["adapter"], options), self.process.device)
