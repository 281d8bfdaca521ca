"""What a language model learns of GSM8K's answers, against what it forgets of WikiText-2."""

import json
import random
from functools import partial
from pathlib import Path
from typing import Any

import peft
import torch
import transformers
from torch.nn import functional

import groupshuffle as gs
from experiments.store import SEEDS, Run, ensure, find
from groupshuffle.peft import GSConfig

GRIDS = {
    "gs": (5e-4, 1e-3, 2e-3, 4e-3),
    "lora": (1e-3, 2e-3, 4e-3, 8e-3),
    "lora-short": (2e-3,),  # at LoRA's best rate, with as short a momentum as our blocks have
    "oft": (6.25e-5, 1.25e-4, 2.5e-4, 5e-4),
}
STEPS, ROWS_PER_STEP = 40, 2
CHOOSING_ROWS, TEST_ROWS = 16, 32
WINDOWS, WINDOW_TOKENS = 12, 128

Row = tuple[list[int], int]  # tokens, and the place of the first one that is scored


def run_all(model: str, data: Path, folder: Path, methods: list[str]) -> None:
    """Try each rate with the first seed, then the other seeds at the best rate."""

    def run(method: str, lr: float, seed: int) -> None:
        settings = {"task": "gsm8k", "method": method, "lr": lr, "seed": seed}
        ensure(folder, settings, partial(_measure, model, data, method, lr, seed))

    run("base", 0, 0)
    for method in methods:
        for lr in GRIDS[method]:
            run(method, lr, SEEDS[0])
    for method in methods:
        for seed in SEEDS[1:]:
            if (lr := best_rate(folder, method)) is not None:
                run(method, lr, seed)


def best_rate(folder: Path, method: str) -> float | None:
    """The rate with the lowest loss on rows held out of the training file, once all are tried."""
    search = find(folder, task="gsm8k", method=method, seed=SEEDS[0])
    if not set(GRIDS[method]) <= {run["lr"] for run in search}:
        return None
    return min(search, key=lambda run: run["choosing_loss"])["lr"]


def _measure(name: str, data: Path, method: str, lr: float, seed: int) -> Run:
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    model: Any = transformers.AutoModelForCausalLM.from_pretrained(name, dtype="float32")
    model.requires_grad_(False)
    training = _lines(data / "gsm8k" / "train.jsonl")
    choosing = _problems(training[:CHOOSING_ROWS], tokenizer)
    if method != "base":
        torch.manual_seed(seed)
        model = peft.get_peft_model(model, _config(method))
        sample = random.Random(seed).sample(training[CHOOSING_ROWS:], STEPS * ROWS_PER_STEP)
        _train(model, method, lr, _problems(sample, tokenizer))
    test = _problems(_lines(data / "gsm8k" / "test.jsonl")[:TEST_ROWS], tokenizer)
    with torch.no_grad():
        model.eval()
        return {
            "parameters": sum(p.numel() for p in model.parameters() if p.requires_grad),
            "choosing_loss": round(_mean_loss(model, choosing).item(), 4),
            "test_loss": round(_mean_loss(model, test).item(), 4),
            "wikitext_loss": round(_mean_loss(model, _windows(data, tokenizer)).item(), 4),
        }


def _config(method: str) -> peft.PeftConfig:
    shared: Run = {"target_modules": "all-linear", "task_type": "CAUSAL_LM"}
    if method.startswith("lora"):
        return peft.LoraConfig(r=16, lora_alpha=16, **shared)
    if method == "oft":
        return peft.OFTConfig(oft_block_size=64, **shared)
    return GSConfig(block_size=16, **shared)


def _train(model: Any, method: str, lr: float, rows: list[Row]) -> None:
    trainable = [p for p in model.parameters() if p.requires_grad]
    optimizer: torch.optim.Optimizer
    if method == "gs":
        optimizer = gs.optim.for_finetuning(model, lr)
    else:
        betas = (0.81 if method == "lora-short" else 0.9, 0.999)
        optimizer = torch.optim.AdamW(trainable, lr, betas, weight_decay=0, fused=True)
    schedule = transformers.get_linear_schedule_with_warmup(optimizer, 3, STEPS)
    model.train()
    for start in range(0, len(rows), ROWS_PER_STEP):
        _mean_loss(model, rows[start : start + ROWS_PER_STEP]).backward()
        gs.optim.clip_grad_norm_(trainable, 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()


def _mean_loss(model: Any, rows: list[Row]) -> torch.Tensor:
    """Row by row, so that no time goes to padding or to logits that are not scored."""
    sums = []
    for tokens, first in rows:
        targets = torch.tensor(tokens[first:])
        output = model(torch.tensor([tokens[:-1]]), logits_to_keep=len(targets), use_cache=False)
        sums.append(functional.cross_entropy(output.logits[0], targets, reduction="sum"))
    return torch.stack(sums).sum() / sum(len(tokens) - first for tokens, first in rows)


def _lines(path: Path) -> list[str]:
    return path.read_text("utf-8").splitlines()


def _problems(lines: list[str], tokenizer: Any) -> list[Row]:
    records = [json.loads(line) for line in lines]
    prompts = tokenizer([f"Question: {record['question']}\nAnswer:" for record in records])
    answers = tokenizer([f" {record['answer']}" for record in records], add_special_tokens=False)
    return [
        ([*prompt, *answer, tokenizer.eos_token_id], len(prompt))
        for prompt, answer in zip(prompts.input_ids, answers.input_ids, strict=True)
    ]


def _windows(data: Path, tokenizer: Any) -> list[Row]:
    text = (data / "text" / "wikitext2-valid.txt").read_text("utf-8")
    starts = range(0, len(text), len(text) // WINDOWS)[:WINDOWS]
    pieces = tokenizer([text[start : start + 10 * WINDOW_TOKENS] for start in starts]).input_ids
    return [(tokens[: WINDOW_TOKENS + 1], 1) for tokens in pieces]
