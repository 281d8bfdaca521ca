"""Time groupshuffle and its peers in turns, and print medians, spread and ratios as Markdown."""

import argparse
import importlib
import os
import platform

ROWS = {
    "product": "the forward product against two einsums and the machine's limit",
    "linear": "one adapted linear layer against LoRA and OFT",
    "optimizer": "the optimiser step against AdamW, geoopt, POGO and torch's parametrisation",
    "training": "a whole training step of RoBERTa-base and SmolLM2-135M (minutes)",
    "memory": "the memory of that step (minutes)",
    "generation": "one token at a time: SmolLM2-135M with unmerged adapters, and GSLinear",
    "semi_orthogonal": "a training step with an orthogonal weight, against torch's and geotorch's",
    "traffic": "the bytes that an adapted bfloat16 layer moves off the CPU, counted",
    "procrustes": "a Procrustes solve against Cayley + Adam, always on the CPU",
    "torch_path": "the path that GPUs take: eager, compiled, and its operator counts",
    "shapes": "other widths, blocks, token counts, strides and dtypes",
    "scaling": "time and memory at ten times the tokens and the width",
}


def positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="rows:\n" + "\n".join(f"  {name:17}{about}" for name, about in ROWS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help="default: all of them")
    parser.add_argument("--repeats", type=positive, help="default: each row has its own")
    parser.add_argument("--tokens", type=positive, default=2048)
    parser.add_argument("--threads", type=positive, default=2)
    parser.add_argument("--model", choices=["roberta", "smollm2"], help="default: both")
    parser.add_argument("--depth", type=positive, help="transformer layers; default: the model's")
    parser.add_argument("--device", default="cpu", help="such as cuda, cuda:1 or mps")
    parser.add_argument(
        "--dtype",
        choices=["float32", "bfloat16"],
        default="float32",
        help="of the frozen weights in linear, training, memory and generation",
    )
    options = parser.parse_args()
    if unknown := [row for row in options.rows if row not in ROWS]:
        parser.error(f"no row {unknown[0]!r}; choose from {', '.join(ROWS)}")

    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # The memory profiler would log each start.
    import torch

    import groupshuffle as gs
    from benchmarks.measure import choose_device, default_device

    try:
        device = choose_device(options.device)
    except RuntimeError as error:
        parser.error(f"cannot use --device {options.device}: {error}")
    torch.set_num_threads(options.threads)
    print(
        f"{platform.machine()}, {options.threads} threads, torch {torch.__version__}, backend "
        f"{gs.backend()}, device {device}, {options.dtype} weights, {options.tokens} tokens. "
        "Times are medians in ms ± half the interquartile range. Ratios are medians over rounds."
    )
    for row in options.rows or ROWS:
        torch.manual_seed(0)
        print(f"\n## {row}: {ROWS[row]}", flush=True)
        module = importlib.import_module(f"benchmarks.{row}")
        with default_device(None if row == "procrustes" else device):
            module.run(options)


if __name__ == "__main__":
    main()
