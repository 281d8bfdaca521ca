"""The whole job: check, read, pack, and measure what was written."""

import contextlib
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor

from groupshuffle._kernels.precision import full_precision
from groupshuffle._readers.table import Source
from groupshuffle.finetuning import _models as models
from groupshuffle.finetuning import _pretrained as pretrained
from groupshuffle.finetuning._runs.folder import ModelFolder, require_finished
from groupshuffle.finetuning._runs.merging import merge_adapter
from groupshuffle.finetuning._runs.opening import StoredRun
from groupshuffle.finetuning._runs.task_config import ADAPTER_FILE
from groupshuffle.finetuning._settings import Settings
from groupshuffle.quantization._architectures import check_architecture
from groupshuffle.quantization._checkpoints import Original, Shards
from groupshuffle.quantization._config import PackedConfig
from groupshuffle.quantization._layerwise import pack_model
from groupshuffle.quantization._texts import Texts

_FEWEST_TOKENS = 16


@dataclass(frozen=True)
class Report:
    """What `quantize` wrote, and how it compares with the original on text that was held out.

    Attributes:
        folder: Where the quantised model is.
        size: Of that model's files, in bytes.
        original_size: Of the original's weight files, in bytes.
        kl: The mean divergence from the original's next-token distribution, in nats.
        same_top_token: The share of positions at which both rank the same token first.
        perplexity: Of the quantised model.
        original_perplexity: Of the original in float32.
        tokens: How many predictions these figures rest on.
    """

    folder: Path
    size: int
    original_size: int
    kl: float
    same_top_token: float
    perplexity: float
    original_perplexity: float
    tokens: int


def quantize(
    model: str | os.PathLike[str],
    calibration: Source,
    out: str | os.PathLike[str],
    *,
    weights: int = 4,
    activations: int | None = None,
    group_size: int = 32,
    rotation: str = "learned",
    calibration_tokens: int = 8192,
    evaluation: Source | None = None,
    base: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **reading: Any,
) -> Report:
    """Write a decoder as packed integers, which `AutoModelForCausalLM.from_pretrained` loads.

    Args:
        model: A name on the hub, a model's folder, or a finished run.
        calibration: A text file, or texts or chats in any form that `finetune` takes.
        out: The folder to write.
        weights: 4 or 8 bits.
        activations: 4 or 8 bits, or None to leave them as they are.
        group_size: How many weights of a row share a step: a multiple of 32.
        rotation: "learned", or to compare with, "hadamard" or "none".
        calibration_tokens: The most to use. Memory and time grow with them.
        evaluation: Text to measure on. By default the last tenth of `calibration` is held out.
        base: The base model of a run, if it has moved since training.
        overwrite: Whether to replace an earlier result in `out`.
        **reading: The settings of `finetune` that say how to read rows, such as `text_column`.
    """
    config = PackedConfig(
        weights=weights, activations=activations, group_size=group_size, rotation=rotation
    )
    if type(calibration_tokens) is not int or calibration_tokens < _FEWEST_TOKENS:
        raise ValueError(
            f"the number of calibration tokens must be a whole number from {_FEWEST_TOKENS} up, "
            f"got {calibration_tokens!r}"
        )
    run, name, revision = _find(os.fspath(model), os.fspath(base) if base else None)
    folder = ModelFolder(Path(out), overwrite, (Path(model), Path(name)))
    folder.check()
    model_config = models.load_config(name, revision)
    check_architecture(os.fspath(model), model_config)
    tokenizer = run.task.processor if run else models.load_tokenizer(name, revision)
    if run:  # It may have added tokens.
        model_config.vocab_size = max(model_config.vocab_size, len(tokenizer))
    texts = Texts(name, tokenizer, model_config, Settings().changed(**reading))
    fitted, held_out = texts.split(calibration, evaluation, calibration_tokens)
    original_size = sum(path.stat().st_size for path in pretrained.weight_files(name, revision))

    with folder.held(), folder.staged() as scratch, _plain_arithmetic():
        with _merged(run, scratch) if run else contextlib.nullcontext((name, revision)) as source:
            original, shards = Original(*source), Shards(scratch)
            logits = pack_model(original, fitted, held_out, config, shards)
            shards.finish()
            _save_settings(original, config, scratch)
        tokenizer.save_pretrained(scratch)
        size = sum(path.stat().st_size for path in scratch.rglob("*") if path.is_file())
        scores = _compare(scratch, held_out, logits)
    return Report(folder.path, size, original_size, *scores)


def _find(model: str, base: str | None) -> tuple[StoredRun | None, str, str | None]:
    """The run, if `model` is one, and the name and revision of the pretrained weights."""
    require_finished(Path(model))
    if not Path(model, ADAPTER_FILE).is_file():
        if base:
            raise ValueError(f"{model} is a whole model and needs no base; leave out --model")
        name = models.resolve_model(model)
        return None, name, pretrained.commit_of(name)
    run = StoredRun(Path(model), base)
    task = run.task.config
    if task.kind != "causal":
        raise ValueError(f"cannot quantise {model}: it is for {task.describe()}, and no decoder")
    return run, task.model, task.revision


@contextlib.contextmanager
def _plain_arithmetic() -> Iterator[None]:
    """Whatever mode the caller is in. Rotations cannot be learned in inference mode."""
    with torch.inference_mode(False), torch.no_grad(), full_precision(torch.device("cpu")):
        yield


@contextlib.contextmanager
def _merged(run: StoredRun, scratch: Path) -> Iterator[tuple[str, None]]:
    with tempfile.TemporaryDirectory(dir=scratch) as merged:
        merge_adapter(run, ModelFolder(Path(merged)), "float32")
        yield merged, None


def _save_settings(original: Original, packed: PackedConfig, folder: Path) -> None:
    config = original.model.config
    config.update({"tie_word_embeddings": False, "quantization_config": packed.to_dict()})
    config.dtype, config.architectures = torch.float32, [type(original.model).__name__]
    vars(config).pop("transformers_weights", None)  # The original's files had other names.
    config.save_pretrained(folder)
    if path := pretrained.find_file(original.name, original.revision, "generation_config.json"):
        shutil.copyfile(path, folder / path.name)


def _compare(
    folder: Path, windows: Tensor, exact_logits: Iterable[Tensor]
) -> tuple[float, float, float, float, int]:
    """Measures the files as a user will load them."""
    model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    totals = torch.zeros(4, dtype=torch.float64)
    for ids, logits in zip(windows, exact_logits, strict=True):
        exact = logits[0, :-1].log_softmax(-1)
        own = model(ids[None], use_cache=False).logits[0, :-1].log_softmax(-1)
        same = (own.argmax(-1) == exact.argmax(-1)).sum()
        losses = [-each.gather(1, ids[1:, None]).sum() for each in (own, exact)]
        divergence = own.neg_().add_(exact).mul_(exact.exp_()).sum()
        totals += torch.stack([divergence, same, *losses])
    tokens = windows[:, 1:].numel()
    kl, share, loss, original_loss = (totals / tokens).tolist()
    return kl, share, math.exp(min(loss, 700)), math.exp(min(original_loss, 700)), tokens
