"""Make the tables in docs/figures.md: quantise a model in each way, and measure it.

    python examples/quantisation.py --text wikitext2-valid.txt --other tinyshakespeare.txt \
        --work quantised --out quantisation.json 4,8,learned 4,-,hadamard Q4_0.gguf

A row is `weights,activations,rotation`, with a dash for activations left as they are, or a GGUF
file of the same model, which needs the `gguf` package. Calibration uses the first half of --text.
The divergence is measured on its second half and on --other. Rows already in --out are kept.
"""

import argparse
import json
import time
from pathlib import Path

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

from groupshuffle.quantization import quantize


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("rows", nargs="+", metavar="ROW")
    add("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="name or folder")
    add("--text", type=Path, required=True, help="a UTF-8 text file")
    add("--other", type=Path, required=True, help="another, of a different kind")
    add("--work", type=Path, required=True, help="a folder for the quantised models")
    add("--out", type=Path, required=True, help="a JSON file for the results")
    add("--calibration-tokens", type=int, default=4096)
    add("--windows", type=int, default=4, help="to measure on, from each text")
    add("--length", type=int, default=512, help="tokens in a window")
    return parser.parse_args(argv)


def windows(text: str, tokenizer, length: int, count: int) -> Tensor:
    """They spread evenly over the text."""
    starts = [len(text) * index // count for index in range(count)]
    rows = [tokenizer(text[i : i + 10 * length], verbose=False).input_ids[:length] for i in starts]
    if min(map(len, rows)) < length:
        raise SystemExit(f"a text is too short for {count} windows of {length} tokens")
    return torch.tensor(rows)


@torch.no_grad()
def predictions(model, ids: Tensor) -> Tensor:
    return model(ids[None], use_cache=False).logits[0, :-1].log_softmax(-1)


def compare(model, text: Tensor, originals: list[Tensor]) -> dict[str, float]:
    divergences, added_losses = [], []
    for ids, original in zip(text, originals, strict=True):
        gap = predictions(model, ids).neg_().add_(original)
        added_losses.append(gap.gather(1, ids[1:, None]).mean())
        divergences.append(gap.mul_(original.exp()).sum(1).mean())
    kl, ratio = torch.stack(divergences).mean(), torch.stack(added_losses).mean().exp()
    return {"kl": round(kl.item(), 6), "perplexity_ratio": round(ratio.item(), 4)}


def make(row: str, args: argparse.Namespace):
    """The model of a row, and what it cost."""
    if row.endswith(".gguf"):
        path = Path(row)
        model = AutoModelForCausalLM.from_pretrained(
            path.parent, gguf_file=path.name, dtype=torch.float32
        )
        return model, {"bytes": path.stat().st_size}
    weights, activations, rotation = row.split(",")
    started = time.process_time()
    report = quantize(
        args.model,
        args.work / "calibration.txt",
        args.work / row,
        weights=int(weights),
        activations=None if activations == "-" else int(activations),
        rotation=rotation,
        calibration_tokens=args.calibration_tokens,
        evaluation=args.work / "glance.txt",
        overwrite=True,
    )
    cost = {"bytes": report.size, "cpu_seconds": round(time.process_time() - started)}
    return AutoModelForCausalLM.from_pretrained(report.folder), cost


def main(argv: list[str] | None = None) -> None:
    args = parse_arguments(argv)
    text, other = (path.read_text("utf-8-sig") for path in (args.text, args.other))
    first, second = text[: len(text) // 2], text[len(text) // 2 :]
    args.work.mkdir(parents=True, exist_ok=True)
    (args.work / "calibration.txt").write_text(first, "utf-8")
    # `quantize` would measure the model too, but the rows here must share their tokens with GGUF.
    (args.work / "glance.txt").write_text(second[:300], "utf-8")

    tokenizer = AutoTokenizer.from_pretrained(args.model)
    tests = {"held_out": second, "other": other}
    tests = {name: windows(t, tokenizer, args.length, args.windows) for name, t in tests.items()}
    model = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32)
    originals = {name: [predictions(model, ids) for ids in test] for name, test in tests.items()}

    for row in args.rows:
        results = json.loads(args.out.read_text()) if args.out.exists() else {}
        rows, name = results.setdefault(args.model, {}), Path(row).name
        if name not in rows:
            model, rows[name] = make(row, args)
            rows[name] |= {key: compare(model, tests[key], originals[key]) for key in tests}
            args.out.write_text(json.dumps(results, indent=1) + "\n")
        print(name, json.dumps(rows[name]), flush=True)


if __name__ == "__main__":
    main()
