"""Use a finished run: load it, predict with it, merge it, or fuse it with others."""

import contextlib
import logging
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import peft
import torch
from tqdm import tqdm

from groupshuffle._readers.examples import Examples
from groupshuffle._readers.labels import Labels
from groupshuffle._training import models
from groupshuffle._training.chat_format import ChatFormat
from groupshuffle._training.chats import chat_prompts
from groupshuffle._training.encoding import encode
from groupshuffle._training.evaluation import batched_logits, decide
from groupshuffle._training.memory import widen_four_bit
from groupshuffle._training.processes import Process, pick_device
from groupshuffle._training.rows import GrowingRows, Rows
from groupshuffle._training.task import ADAPTER_FILE, CURVE_FILE, METRICS_FILE, TASK_FILE, Task
from groupshuffle._training.tokenising import in_portions, plain_tokens, start_tokens
from groupshuffle.peft import GSConfig, fuse

_log = logging.getLogger(__name__)

# A continuation has no natural end, and an answer does.
NEW_TOKENS, ANSWER_TOKENS = 64, 512


def _is_adapter(folder: Path) -> bool:
    return (folder / ADAPTER_FILE).is_file()


def find_task(folder: Path, model: str | None) -> Task:
    """The folder's task, with `model` as its base if given."""
    if _is_adapter(folder) and not (folder / TASK_FILE).exists():
        # Trained from Python. A language model needs nothing that only task.json would say.
        config = GSConfig.from_pretrained(str(folder))
        if config.task_type == "CAUSAL_LM" and (name := model or config.base_model_name_or_path):
            return Task(models.resolve_model(name), None, models.DEFAULT_MAX_LENGTH)
    task = Task.load(folder)
    if model and not _is_adapter(folder):
        raise ValueError(f"{folder} is a merged model and needs no base; leave out --model")
    name = model or (task.model if _is_adapter(folder) else str(folder))
    if model is None and os.path.isabs(name) and not os.path.isdir(name):
        raise FileNotFoundError(f"the base model is no longer in {name}; name it with --model")
    return replace(task, model=models.resolve_model(name))


def load_trained(folder: Path, task: Task, dtype: str = "float32") -> tuple[Any, Any]:
    """Return the model and its tokenizer, from an adapter's folder or a merged one."""
    model, tokenizer = _load_base(task, dtype, pick_device(None))
    return _with_adapter(model, folder), tokenizer


def _load_base(task: Task, dtype: str, device: torch.device) -> tuple[Any, Any]:
    tokenizer = models.load_tokenizer(task.model)
    four_bit_on = device if task.load_in_4bit else None
    return models.load_base(task.model, task.labels, tokenizer, dtype, four_bit_on)[0], tokenizer


def _with_adapter(model: Any, folder: Path) -> Any:
    if _is_adapter(folder):
        GSConfig.from_pretrained(str(folder))  # refuses other kinds of adapter
        model = peft.PeftModel.from_pretrained(model, str(folder))
    return model.eval()


def predict_labels(
    model: Any, tokenizer: Any, task: Task, examples: Examples, batch_size: int, process: Process
) -> dict[str, list[Any]]:
    """Return output columns: a class name and its probability, or a number on the user's scale.

    For several labels, each row has a list of names and one of probabilities, likeliest first.
    """
    assert task.labels is not None
    dataset = encode(examples, tokenizer, task.max_length)
    logits = torch.empty(len(dataset), len(task.labels.classes) or 1, dtype=torch.float64)
    with tqdm(total=len(dataset), unit="row", leave=False, disable=None) as bar:
        for rows, batch in batched_logits(model, dataset, batch_size, process):
            logits[rows] = batch.cpu().double()
            bar.update(len(rows))
    if not logits.isfinite().all():
        raise ValueError("the model's output is not finite; its weights may be damaged")
    if not task.labels.classes:
        return {"prediction": _rounded(logits[:, 0] * task.labels.std + task.labels.mean)}
    if task.labels.multiple:
        return _likely_labels(logits, task.labels)
    probabilities, indices = logits.softmax(-1).max(-1)
    names = [task.labels.classes[i] for i in indices.tolist()]
    return {"prediction": names, "probability": _rounded(probabilities)}


def _likely_labels(logits: torch.Tensor, labels: Labels) -> dict[str, list[Any]]:
    names, probabilities = [], []
    for row, count in zip(logits, decide(logits, labels).sum(1).tolist(), strict=True):
        values, indices = row.topk(count)
        names.append([labels.classes[i] for i in indices.tolist()])
        probabilities.append(_rounded(values.sigmoid()))
    return {"prediction": names, "probability": probabilities}


def _rounded(values: torch.Tensor) -> list[float]:
    return [float(f"{value:.7g}") for value in values.tolist()]


def continue_prompts(
    model: Any,
    tokenizer: Any,
    task: Task,
    examples: Examples,
    new_tokens: int | None,
    process: Process,
) -> dict[str, list[Any]]:
    """Continue each prompt greedily, or for a chat model write the assistant's next turn."""
    positions = models.longest_input(task.model, tokenizer)
    new_tokens = new_tokens or min(ANSWER_TOKENS if task.chat else NEW_TOKENS, positions // 2)
    if (room := positions - new_tokens) < 1:
        raise ValueError(f"--max-new-tokens must be under the model's {positions} positions")
    style = ChatFormat(tokenizer) if task.chat else None
    prompts = _prompts(examples, tokenizer, style)
    if truncated := int((prompts.lengths > room).sum()):
        _log.warning(
            f"{examples.path}: {truncated} prompts were truncated to their last {room} tokens"
        )
    stops = style.stop_tokens(model) if style else []
    completions, unfinished = [], 0
    for prompt in tqdm(prompts, unit="row", leave=False, disable=None):
        tokens = torch.tensor(prompt[None, -room:], dtype=torch.int64)
        if style:  # as in training
            tokens[0, 0] = int(prompt[0])
        written = model.generate(
            input_ids=tokens.to(process.device),
            attention_mask=torch.ones_like(tokens, device=process.device),
            max_new_tokens=new_tokens,
            do_sample=False,
            pad_token_id=tokenizer.pad_token_id,
            **({"eos_token_id": stops} if style else {}),
        )[0, tokens.shape[1] :].tolist()
        if style:
            unfinished += written[-1] not in stops
            completions.append(style.answer([token for token in written if token not in stops]))
        else:
            completions.append(tokenizer.decode(written, skip_special_tokens=True))
    if unfinished:
        _log.warning(
            f"{unfinished:,} of {len(prompts):,} answers had not ended after {new_tokens} tokens, "
            "and are cut there; see --max-new-tokens"
        )
    return {"prediction": completions}


def _prompts(examples: Examples, tokenizer: Any, style: ChatFormat | None) -> Rows:
    if style is None and examples.chats is not None:
        raise ValueError(f"{examples.path} holds chats, and this model was not trained on chats")
    texts = chat_prompts(examples, style) if style else examples.texts[0]
    start = [] if style else start_tokens(tokenizer)  # a template writes its own
    portions = (plain_tokens(tokenizer, portion) for portion in in_portions(texts, len))
    return GrowingRows(start + tokens for portion in portions for tokens in portion).finish()


def merge_adapter(folder: Path, task: Task, out: Path, dtype: str) -> None:
    """Write a plain transformers model that answers as the adapted one does."""
    base, tokenizer = _load_base(task, "float32", torch.device("cpu"))
    if getattr(base, "is_loaded_in_4bit", False):
        _log.info(f"the adapter was trained on weights of four bits, which are written as {dtype}")
        widen_four_bit(base)
        task = replace(task, load_in_4bit=False)
    merged = _with_adapter(base, folder).merge_and_unload()
    if task.chat:
        merged.generation_config.eos_token_id = ChatFormat(tokenizer).stop_tokens(merged)
    if task.labels is not None and not task.labels.classes:
        task = replace(task, labels=_fold_scale(merged, task.labels))
    with _staged(out) as staging:
        merged.to(getattr(torch, dtype)).save_pretrained(staging)
        tokenizer.save_pretrained(staging)
        task.save(staging)


@torch.no_grad()
def _fold_scale(model: torch.nn.Module, labels: Labels) -> Labels:
    """Move the targets' scale into the last layer, and return what is left to apply."""
    head = [module for module in model.modules() if isinstance(module, torch.nn.Linear)][-1]
    if head.out_features != 1 or head.bias is None:
        _log.warning(
            f"this head cannot hold the labels' scale: outside `groupshuffle predict`, multiply "
            f"the model's output by {labels.std:.7g} and add {labels.mean:.7g}"
        )
        return labels
    head.weight.mul_(labels.std)
    head.bias.mul_(labels.std).add_(labels.mean)
    return Labels()


def fuse_adapters(
    folders: Sequence[Path], weights: Sequence[float] | None, model_name: str | None, out: Path
) -> None:
    """Write the weighted geodesic mean of adapters for one task as a new adapter."""
    tasks = [find_task(folder, model_name) for folder in folders]
    weights = weights or [1 / len(folders)] * len(folders)
    task = _common_task(folders, tasks, weights)
    tokenizer = models.load_tokenizer(task.model)
    base, _ = models.load_base(task.model, task.labels, tokenizer)
    names = [f"source{i}" for i in range(len(folders))]
    model = peft.PeftModel.from_pretrained(base, str(folders[0]), adapter_name=names[0])
    for folder, name in zip(folders[1:], names[1:], strict=True):
        model.load_adapter(str(folder), name)
    try:
        fuse(model, names, weights, adapter_name="default")
    except ValueError as error:
        message = str(error)
        for folder, name in zip(folders, names, strict=True):
            message = message.replace(repr(name), str(folder))
        raise ValueError(message) from None
    with _staged(out) as staging:
        model.save_pretrained(
            str(staging), selected_adapters=["default"], save_embedding_layers=False
        )
        task.save(staging)


def _common_task(folders: Sequence[Path], tasks: list[Task], weights: Sequence[float]) -> Task:
    first = tasks[0]
    for folder, task in zip(folders, tasks, strict=True):
        if task.model != first.model:
            raise ValueError(
                f"{folder} adapts {task.model} and {folders[0]} adapts {first.model}; if these are "
                "the same model, name it with --model"
            )
        if _interface(task) != _interface(first):
            raise ValueError(
                f"cannot fuse different tasks: {folders[0]} is for {first.describe()}, and "
                f"{folder} for {task.describe()}"
            )
    first = replace(
        first,
        chat=any(task.chat for task in tasks),
        load_in_4bit=all(task.load_in_4bit for task in tasks),
    )
    if first.labels is None:
        return first
    if abs(sum(weights) - 1) > 1e-6:
        raise ValueError(
            f"--weights sum to {sum(weights):g}; they must sum to 1 for adapters with a trained "
            "head, because the base model has no head to take the rest"
        )
    if first.labels.classes:
        return first
    # Each head predicts standardised targets, so their scales mix as the heads do.
    scales = [(task.labels, w) for task, w in zip(tasks, weights, strict=True) if task.labels]
    mean, std = sum(w * s.mean for s, w in scales), sum(w * s.std for s, w in scales)
    return replace(first, labels=Labels(mean=mean, std=std))


def _interface(task: Task) -> tuple[Any, ...] | None:
    """What two heads must share to be mixed."""
    return None if task.labels is None else (task.kind, task.text_count, task.labels.classes)


@contextlib.contextmanager
def _staged(out: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `out` once all are written."""
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as staging:
        yield Path(staging)
        # Left over from what is being replaced, these would pass for part of the new result.
        for pattern in ("model*.safetensors*", METRICS_FILE, CURVE_FILE):
            for stale in out.glob(pattern):
                stale.unlink()
        for path in Path(staging).iterdir():
            if path.is_file():
                os.replace(path, out / path.name)
            else:
                shutil.copytree(path, out / path.name, dirs_exist_ok=True)
