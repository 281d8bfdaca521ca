"""Compare rotations for simulated low-bit weights and activations in a causal language model.

    python examples/quantisation.py --text wikitext2-valid.txt --out quantisation.json

Rotations are learned on the first half of the text, and perplexity is measured on the second.
Every linear layer but the head is quantised. The arithmetic stays in float32, so nothing here
runs faster than the original model.
"""

import argparse
import json
import math
import time
from collections import Counter, defaultdict
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

import groupshuffle as gs

FIXED = ("block Hadamard", "whole-width Hadamard", "dense random")


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="name or folder")
    add("--text", type=Path, required=True, help="a UTF-8 text file")
    add("--out", type=Path, help="a JSON file for the results")
    add("--bits", type=int, default=4, choices=range(2, 9))
    add("--length", type=int, default=256, help="tokens in a window")
    add("--calibration-windows", type=int, default=16)
    add("--test-windows", type=int, default=32)
    add("--block-size", type=int, default=96)
    add("--steps", type=int, default=64, help="for each rotation")
    add("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    counts = (args.calibration_windows, args.test_windows, args.block_size, args.steps)
    if args.length < 2 or min(counts) < 1:
        parser.error("--length must be at least 2, and the other counts at least 1")
    if not args.text.is_file():
        parser.error(f"--text: {args.text} is not a file")
    if args.out and (args.out.is_dir() or not args.out.parent.is_dir()):
        parser.error(f"--out: {args.out} must name a file in a folder that exists")
    return args


def windows(text: str, tokenizer, length: int, count: int) -> Tensor:
    """`count` windows that do not overlap, spread evenly over the text."""
    tokens = torch.tensor(tokenizer(text, verbose=False).input_ids)
    if len(tokens) < length * count:
        raise SystemExit(
            f"half of the text has {len(tokens)} tokens, too few for {count} windows of {length}"
        )
    return tokens.unfold(0, length, len(tokens) // count)[:count]


def quantise(rows: Tensor, bits: int) -> Tensor:
    """Round to nearest, with one scale for each token or each row of a weight."""
    step = rows.abs().amax(-1, keepdim=True).clamp(min=1e-30) / (2 ** (bits - 1) - 1)
    return (rows / step).round() * step


def loss(model, window: Tensor) -> Tensor:
    return model(window[None], labels=window[None], use_cache=False).loss


@torch.no_grad()
def perplexity(model, text: Tensor) -> float:
    return math.exp(sum(loss(model, window).item() for window in text) / len(text))


@contextmanager
def watching(layers, hook):
    handles = [layer.register_forward_hook(hook) for layer in layers]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()


def find_groups(model, window: Tensor) -> list[list[nn.Linear]]:
    """The linear layers but the head. Those that read the same tensor will share a rotation."""
    head = model.get_output_embeddings()
    layers = [m for m in model.modules() if isinstance(m, nn.Linear) and m is not head]
    calls = []
    with watching(layers, lambda layer, inputs, _: calls.append((layer, inputs[0]))):
        loss(model, window)
    if not layers or Counter(layer for layer, _ in calls) != Counter(layers):
        raise SystemExit("this example needs a model of nn.Linear layers that each run once a pass")
    groups = defaultdict(list)
    for layer, x in calls:
        groups[id(x)].append(layer)
    return list(groups.values())


def calibration_data(model, groups, text: Tensor):
    """Yield each group's weight and inputs, with every row scaled by its effect on the loss.

    The quantiser gives each row a scale of its own, so this changes no rounding. It changes only
    how much the row's error counts.
    """
    inputs, by_token, by_row = defaultdict(list), defaultdict(list), defaultdict(float)
    leaders = {group[0] for group in groups}

    def record(layer, arguments, output):
        x = arguments[0].detach().flatten(0, -2)
        if layer in leaders:
            inputs[layer].append(x)

        def weigh(gradient):
            squares = gradient.flatten(0, -2).square()
            by_token[layer].append(squares @ layer.weight.square().sum(1))
            by_row[layer] += x.square().sum(1) @ squares

        output.register_hook(weigh)

    model.enable_input_require_grads()
    with watching([layer for group in groups for layer in group], record):
        for window in text:
            loss(model, window).backward()
    model.disable_input_require_grads()
    for group in groups:
        weight = torch.cat([layer.weight * by_row[layer].sqrt()[:, None] for layer in group])
        importance = sum(torch.cat(by_token[layer]) for layer in group)
        yield weight, torch.cat(inputs.pop(group[0])) * importance.sqrt()[:, None]


def fixed_rotation(method: str, n: int, seed: int) -> nn.Module:
    """For one seed, the Hadamard kinds and the learned one give the inputs the same signs."""
    if method == "whole-width Hadamard":
        return gs.learn_rotation(torch.ones(1, n), steps=0, seed=seed)
    torch.manual_seed(seed)
    if method == "block Hadamard":
        power_of_two = n & -n
        return gs.GSOrthogonal(n, (power_of_two, 1), "O", init="hadamard", random_signs=True)
    dense = nn.Linear(n, n, bias=False)
    nn.init.orthogonal_(dense.weight)  # Uniform over all rotations, so signs would add nothing.
    return dense


@contextmanager
def simulated(groups, rotations, quantizer):
    """Rotate and quantise each layer's weight and input, until the block ends."""
    originals, handles = {}, []
    try:
        for group, rotation in zip(groups, rotations, strict=True):

            @torch.no_grad()
            def prepare(rows, rotation=rotation):
                return quantizer(rotation(rows))

            for layer in group:
                originals[layer] = layer.weight
                layer.weight = nn.Parameter(prepare(layer.weight), requires_grad=False)
                handles.append(layer.register_forward_pre_hook(lambda _, x, f=prepare: f(x[0])))
        yield
    finally:
        for layer, weight in originals.items():
            layer.weight = weight
        for handle in handles:
            handle.remove()


def gap_closed(rows: dict, scale=float) -> float | None:
    """The share of the way from the best fixed rotation to full precision, if that is better."""
    value = {method: scale(row["perplexity"]) for method, row in rows.items()}
    fixed = min(value[method] for method in FIXED)
    gap = fixed - value["full precision"]
    return (fixed - value["learned"]) / gap if gap > 0 else None


def table_row(method: str, row: dict) -> str:
    return f"| {method} | {row['perplexity']:,.1f} | {row['seconds']:.0f} | {row['parameters']:,} |"


def main(argv: list[str] | None = None) -> None:
    args = parse_arguments(argv)
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    text = args.text.read_text(encoding="utf-8-sig")
    calibration = windows(text[: len(text) // 2], tokenizer, args.length, args.calibration_windows)
    test = windows(text[len(text) // 2 :], tokenizer, args.length, args.test_windows)
    model = AutoModelForCausalLM.from_pretrained(args.model, dtype="float32").requires_grad_(False)
    groups = find_groups(model, calibration[0, :2])
    quantizer = partial(quantise, bits=args.bits)

    def make_rotations(method):
        if method == "no rotation":
            return [nn.Identity()] * len(groups)
        if method in FIXED:
            widths = enumerate((group[0].in_features for group in groups), args.seed)
            return [fixed_rotation(method, n, seed) for seed, n in widths]
        data = enumerate(calibration_data(model, groups, calibration), args.seed)
        effort = {"block_size": args.block_size, "steps": args.steps}
        return [gs.learn_rotation(w, x, quantizer, **effort, seed=seed) for seed, (w, x) in data]

    print("| Method | Perplexity | CPU seconds to make | Parameters |\n|---|--:|--:|--:|")
    score = perplexity(model, test)
    rows = {"full precision": {"perplexity": score, "seconds": 0, "parameters": 0}}
    print(table_row("full precision", rows["full precision"]), flush=True)
    for method in ("no rotation", *FIXED, "learned"):
        started = time.process_time()
        rotations = make_rotations(method)
        seconds = round(time.process_time() - started, 1)
        if "Hadamard" in method:  # All but the signs follows from the width.
            count = sum(group[0].in_features for group in groups)
        else:
            count = sum(p.numel() for rotation in rotations for p in rotation.parameters())
        with simulated(groups, rotations, quantizer):
            score = perplexity(model, test)
        rows[method] = {"perplexity": score, "seconds": seconds, "parameters": count}
        print(table_row(method, rows[method]), flush=True)

    with simulated(groups, rotations, nn.Identity()):
        rotated = model(test[:1]).logits
    original = model(test[:1]).logits
    summary = {
        "gap_closed": gap_closed(rows),
        "log_gap_closed": gap_closed(rows, math.log),
        "unquantised_logit_error": ((rotated - original).norm() / original.norm()).item(),
    }
    print(json.dumps(summary, indent=2))
    if args.out:
        settings = {key: value for key, value in vars(args).items() if isinstance(value, int)}
        settings["threads"] = torch.get_num_threads()
        results = {"settings": settings, "methods": rows, **summary}
        args.out.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
