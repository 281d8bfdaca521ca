"""Turn the settings in a checkpoint of an earlier release into those that we store today."""

from typing import Any

from groupshuffle.finetuning._engine.checkpoint import Checkpoint
from groupshuffle.finetuning._models import identify_model
from groupshuffle.finetuning._recipe import ALL_LINEAR, USUAL_TARGETS
from groupshuffle.finetuning._tasks.base import Task

_REASON = "as in the release that began this run"


def migrated_settings(checkpoint: Checkpoint, task: Task, examples: Any) -> dict[str, Any]:
    """The stored settings in today's form. ValueError if they are of another model or data."""
    stored = {"task": task.config.kind} | checkpoint.stored_settings()
    if "revision" not in stored and stored["model"] == identify_model(task.config.model):
        stored |= {name: checkpoint.settings[name] for name in ("model", "revision")}
    checkpoint.check(stored)  # now, as an edition's defaults are worked out from model and data
    if "reasons" not in stored:
        stored = _from_edition(stored, task, examples)
    if "speed_ups" not in stored:
        stored = _before_speed_ups(stored)
    return stored


def _from_edition(stored: dict[str, Any], task: Task, examples: Any) -> dict[str, Any]:
    """What a checkpoint of format 1 or 2 would store today.

    Those hold the flags, the schedule and the number of an edition of the defaults. Their rates are
    in the optimiser's state. What the fitted head decided is left open, to be decided again.
    """
    edition = stored["defaults"]
    labels: Any = task.config.labels
    fitted = labels is not None and stored["fit_head"]
    defaults = {name: stored[name] for name in ("epochs", "batch_size", "dropout", "dtype")}
    defaults |= {"keep": stored["keep"], "fit_head": fitted}

    longest = 4096 if task.config.chat else 256
    defaults["max_length"] = stored["max_length"] or min(longest, task.longest_input)
    if stored["target_modules"] is None:
        everything = task.config.chat or not task.has_usual_targets
        defaults["target_modules"] = list(ALL_LINEAR if everything else USUAL_TARGETS)

    rows = task.encode(examples, defaults["max_length"]).example_count
    if stored["evaluation data"] or (fitted and rows < max(2000, 50 * len(labels.classes))):
        defaults["held_out"] = 0
    else:
        most = max(rows // 20, 250) if fitted and edition == 4 else rows
        defaults["held_out"] = min(rows // 10, most, 5000)

    if edition < 4:
        defaults["margin"] = 0.0
        if stored.get("masking") is None:
            single = fitted and labels.task == "classification" and task.config.text_count == 1
            noisy = edition == 3 and single and stored["epochs"] > 2
            defaults["masking"] = (
                0.15 if noisy and task.processor.mask_token_id is not None else 0.0
            )
    reasons = dict.fromkeys(defaults, _REASON)
    return stored | defaults | {"reasons": reasons}


def _before_speed_ups(stored: dict[str, Any]) -> dict[str, Any]:
    """A run that began without them goes on without them, as they round otherwise."""
    defaults = {"precision": stored["dtype"], "speed_ups": False}
    reasons = dict.fromkeys(defaults, _REASON)
    return stored | defaults | {"reasons": stored["reasons"] | reasons}
