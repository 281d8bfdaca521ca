"""`groupshuffle finetune`."""

import argparse
import contextlib
import os
from pathlib import Path

from groupshuffle._cli import options
from groupshuffle.finetuning._runs.folder import RunFolder
from groupshuffle.finetuning._runs.outcome import describe
from groupshuffle.finetuning._runs.task_config import CURVE_FILE, METRICS_FILE
from groupshuffle.finetuning._settings import CHOICES

HELP = "Train a GS adapter on labelled texts or pictures, chats, prompts, tags or queries."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", required=True, metavar="NAME_OR_FOLDER", help="a transformers model")
    add("--train", required=True, metavar="FILE", help="a file or a folder of examples")
    add("--eval", metavar="FILE", help="default: up to a tenth of --train, unless that is small")
    add(
        "--forgetting-text", metavar="FILE", help="report how a language model's loss on it changes"
    )
    add("--out", required=True, type=Path, metavar="DIR", help="repeat a command to resume in it")
    add("--task", choices=CHOICES["task"], help="default: detected")
    options.add_overwrite_argument(parser)
    options.add_dtype_argument(parser)
    options.add_device_argument(parser)
    options.add_file_arguments(parser)

    add = parser.add_argument_group("adapter").add_argument
    add("--block-size", type=options.block_size, default=16, metavar="B[,B2]", help="default: 16")
    add("--num-factors", type=options.positive_int, default=2, metavar="M", help="default: 2")
    add("--share", choices=CHOICES["share"], help="use one block throughout a factor")
    add("--side", choices=CHOICES["side"], help="default: output")
    add("--target-modules", nargs="+", metavar="NAME", help="ends of layer names, or all-linear")
    add("--pooling", choices=CHOICES["pooling"], help="what the head reads (default: chosen)")
    add(
        "--no-fit-head",
        action="store_false",
        default=None,
        dest="fit_head",
        help="start from a random head",
    )

    add = parser.add_argument_group("training").add_argument
    count, rate = options.positive_int, options.positive_float
    add("--epochs", type=count, metavar="N", help="default: by the amount of data")
    add("--keep", choices=CHOICES["keep"], help="epoch to save (default: best)")
    add("--seed", type=options.whole_number, default=0, metavar="S", help="default: 0")
    add("--batch-size", type=count, metavar="N", help="default: 16 to 64; language models 1 to 8")
    add("--max-length", type=count, metavar="TOKENS", help="default: 256 to 4096, by the task")
    add("--lr", type=rate, metavar="RATE", help="of the blocks (default: chosen for you)")
    add("--euclidean-lr", type=rate, metavar="RATE", help="of scales and head (default: 1e-3)")
    add("--max-grad-norm", type=rate, metavar="NORM", help="clip gradients (default: no)")
    add("--dropout", action=argparse.BooleanOptionalAction, help="default: by the data")
    add("--masking", type=_share, metavar="SHARE", help="of tokens (default: 0 or 0.15)")
    add("--margin", type=_margin, metavar="LOGITS", help="of the right class (default: 0 to 4)")
    add("--checkpoint-seconds", type=rate, default=60.0, metavar="S", help="default: 60")

    add = parser.add_argument_group("saving memory").add_argument
    add("--micro-batch-size", type=count, metavar="N", help="accumulate gradients N rows at a time")
    add("--gradient-checkpointing", action="store_true", help="recompute each layer's activations")
    add("--load-in-4bit", action="store_true", help="round the frozen layers with bitsandbytes")
    add("--fsdp", action="store_true", help="under torchrun, shard the frozen layers with FSDP2")


def run(args: argparse.Namespace) -> None:
    RunFolder(args.out, args.overwrite).check()
    options.require_finetuning()
    from groupshuffle.finetuning import finetune

    settings = options.settings(args)
    result = finetune(
        args.model, args.train, args.out, settings, eval=args.eval, overwrite=args.overwrite
    )
    if os.environ.get("RANK", "0") == "0":
        print(*describe(result.metrics), sep="\n")
        print(f"The adapter, {METRICS_FILE} and {CURVE_FILE} are in {args.out}")


def _share(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number from 0 to below 1, got {text!r}")


def _margin(text: str) -> float:
    if options.finite_float(text) < 0:
        raise argparse.ArgumentTypeError(f"{text!r} is below zero")
    return float(text)
