"""The one call that gives a `transformers.Trainer` the speed-ups."""

from __future__ import annotations

import functools
import logging
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from groupshuffle.peft._speed.next_tokens import IGNORED, NextTokens
from groupshuffle.peft._speed.probing import agree, passes, some_tokens
from groupshuffle.peft._speed.processor import EMULATED, chosen_precision, emulates_bfloat16
from groupshuffle.peft._speed.speed_ups import SpeedUps

if TYPE_CHECKING:
    from transformers import Trainer

AnyTrainer = TypeVar("AnyTrainer", bound="Trainer")

_log = logging.getLogger(__name__)
_KNOWN_INPUTS = {"input_ids", "attention_mask", "labels", "use_cache", "num_items_in_batch"}
_TRL_FIELDS = {"loss", "log_probs", "entropy", "is_top1", "label_mask"}


def speed_up(trainer: AnyTrainer, *, precision: str | None = None) -> AnyTrainer:
    """Make `trainer.train()` faster and leaner on a CPU, with a GS adapter, with LoRA or another.

    Frozen linear layers take the processor's fastest product. Under the stock loss of `Trainer`
    or of TRL's `SFTTrainer`, a causal language model also does no work on padding, computes a
    prefix that all rows share once, and forms logits for learned tokens alone. A speed-up that
    does not fit the model steps aside, and all do on other devices, or with FSDP, DeepSpeed or
    `torch_compile`. All are undone when `train` returns or raises, and none is saved.

    Args:
        trainer: A Trainer, or one of TRL's.
        precision: That of the frozen layers' products in a float32 model: "bfloat16", which also
            narrows the activations within its layers, "int16" or "float32". None takes the
            fastest on this processor.
            Parameters keep their dtype, and the Trainer's own `bf16=True` is followed.

    Returns:
        The same Trainer.

    Examples:
        >>> import tempfile
        >>> from transformers import Trainer, TrainingArguments
        >>> model = torch.nn.Linear(8, 32)
        >>> trainer = speed_up(Trainer(model, TrainingArguments(tempfile.gettempdir())))
    """
    if not callable(getattr(trainer, "training_step", None)) or not hasattr(trainer, "args"):
        raise TypeError(f"speed_up takes a Trainer, not a {type(trainer).__name__}")
    precision, train = chosen_precision(precision), trainer.train
    if isinstance(train, functools.partial) and train.func is _train:
        train = train.args[1]  # sped up before
    trainer.train = functools.partial(_train, trainer, train, precision)  # type: ignore[method-assign]
    return trainer


def _train(trainer: Any, train: Any, precision: str, /, *args: Any, **kwargs: Any) -> Any:
    sharded = trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled
    parallel = getattr(trainer.accelerator, "parallelism_config", None) is not None
    if trainer.args.device.type != "cpu" or sharded or parallel or trainer.args.torch_compile:
        _log.info("no speed-ups: they are for a whole, uncompiled model on the CPU")
        return train(*args, **kwargs)
    step, sped_up = trainer.training_step, False
    with ExitStack() as stack:

        def training_step(*args: Any, **kwargs: Any) -> Any:
            # Only now is the model final: `train` may build it, and loads any checkpoint.
            nonlocal sped_up
            if not sped_up:
                sped_up = True
                _apply(trainer, precision, stack)
            return step(*args, **kwargs)

        _lend(trainer, "training_step", training_step, stack)
        return train(*args, **kwargs)


def _lend(trainer: Any, name: str, method: Callable[..., Any], stack: ExitStack) -> None:
    if name in vars(trainer):
        stack.callback(setattr, trainer, name, vars(trainer)[name])
    else:
        stack.callback(delattr, trainer, name)
    setattr(trainer, name, method)


def _apply(trainer: Any, precision: str, stack: ExitStack) -> None:
    model = trainer.model
    narrow = any(p.dtype == torch.bfloat16 for p in model.parameters())
    if (narrow or trainer.args.bf16 or precision == "bfloat16") and emulates_bfloat16():
        warnings.warn(f"{EMULATED}; load the model in float32, and set bf16=False", stacklevel=2)
    _log.info(f"frozen layers multiply in {'bfloat16' if trainer.args.bf16 else precision}")
    stand_in = _stand_in_for(trainer)
    speed_ups = SpeedUps(model)
    tokens = speed_ups.next_tokens if stand_in else None
    if stand_in and tokens and tokens.selects and passes(model, lambda: stand_in.fits(trainer)):
        # NEFTune's noise depends on a row's length, and activated LoRA on where it starts.
        configs = getattr(model, "peft_config", {}).values()
        activated = any(getattr(config, "alora_invocation_tokens", None) for config in configs)
        tokens.packs &= not (trainer.args.neftune_noise_alpha or activated)
        usual = trainer.compute_loss

        def compute_loss(model: Any, inputs: Any, return_outputs: bool = False, **rest: Any) -> Any:
            model = model if return_outputs else stand_in(model, tokens)
            return usual(model, inputs, return_outputs=return_outputs, **rest)

        _lend(trainer, "compute_loss", compute_loss, stack)
    stack.enter_context(speed_ups.applied(precision))


def _stand_in_for(trainer: Any) -> type[_ForTrainer] | None:
    """Only of a stock `compute_loss` do we know that it reads no logits."""
    from transformers import Trainer

    generates = getattr(trainer.model, "can_generate", bool)()
    causal = generates and not trainer.model.config.is_encoder_decoder
    if not causal or trainer.compute_loss_func or trainer.label_smoother:
        return None
    method = getattr(trainer.compute_loss, "__func__", None)
    if method is Trainer.compute_loss:
        return _ForTrainer
    sft = sys.modules.get("trl.trainer.sft_trainer")
    return _ForSFTTrainer if sft and method is sft.SFTTrainer.compute_loss else None


class _ForTrainer:
    """Takes the model's place in `compute_loss`, and hands it the calls that it does not know."""

    known_inputs = _KNOWN_INPUTS

    def __init__(self, model: Any, tokens: NextTokens) -> None:
        self.model, self.tokens = model, tokens

    def __call__(self, **inputs: Any) -> Any:
        if not {"input_ids", "labels"} <= inputs.keys() <= self.known_inputs:
            return self.model(**inputs)
        input_ids, targets = inputs["input_ids"], inputs["labels"].roll(-1, 1)
        targets[:, -1] = IGNORED
        mask = inputs.get("attention_mask")
        mask = torch.ones_like(input_ids) if mask is None else mask
        if mask.shape != input_ids.shape:
            return self.model(**inputs)
        return self.outputs(
            {"input_ids": input_ids, "attention_mask": mask},
            targets,
            inputs.get("num_items_in_batch"),
        )

    def outputs(self, inputs: dict[str, Tensor], targets: Tensor, count: Any) -> Any:
        log_probs = self.tokens(inputs, targets, forward=self.model).log_probs
        return {"loss": -log_probs.sum() / (len(log_probs) if count is None else count)}

    @staticmethod
    def fits(trainer: Any) -> bool:
        """Whether the model's loss is plain cross-entropy, with no term for its routers, say."""
        tokens = some_tokens(trainer.model, 1, 4)
        options = {"num_items_in_batch": 2} if trainer.model_accepts_loss_kwargs else {}
        outputs = trainer.model(input_ids=tokens, labels=tokens, use_cache=False, **options)
        logits = outputs.logits[0, :-1].float()
        total = torch.nn.functional.cross_entropy(logits, tokens[0, 1:], reduction="sum")
        alone = outputs.get("aux_loss") is None
        return alone and agree(outputs.loss, total / (2 if options else 3), 1e-6)


class _ForSFTTrainer(_ForTrainer):
    """TRL asks the model for each token's score, by `fused_lm_head=True`."""

    known_inputs = _KNOWN_INPUTS | {"fused_lm_head"}

    def outputs(self, inputs: dict[str, Tensor], targets: Tensor, count: Any) -> Any:
        scores = self.tokens(inputs, targets, statistics=True, forward=self.model)
        every = torch.ones_like(scores.log_probs, dtype=torch.bool)
        return SimpleNamespace(**scores._asdict(), label_mask=every)

    @staticmethod
    def fits(trainer: Any) -> bool:
        tokens = some_tokens(trainer.model, 1, 4)
        return (
            set(trainer.model(input_ids=tokens, labels=tokens, fused_lm_head=True)) == _TRL_FIELDS
        )
