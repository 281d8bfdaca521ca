"""`groupshuffle finetune`."""

import argparse
import contextlib
from pathlib import Path

from groupshuffle._cli import options
from groupshuffle._readers.delimited import Dialect
from groupshuffle._training.task import ADAPTER_FILE, CHECKPOINT_FILE, CURVE_FILE, METRICS_FILE

HELP = "Train a GS adapter for classification, regression, chats or a language model."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", required=True, metavar="NAME_OR_FOLDER", help="a transformers model")
    add("--train", required=True, metavar="FILE", help="labelled texts, chats or plain text")
    add("--eval", metavar="FILE", help="default: up to a tenth of --train, unless that is small")
    add(
        "--forgetting-text", metavar="FILE", help="report how a language model's loss on it changes"
    )
    add("--out", required=True, type=Path, metavar="DIR", help="repeat a command to resume in it")
    add("--task", choices=options.TASKS, help="default: detected")
    options.add_overwrite_argument(parser)
    options.add_dtype_argument(parser)
    options.add_device_argument(parser)
    options.add_file_arguments(parser, labelled=True)

    add = parser.add_argument_group("adapter").add_argument
    add("--block-size", type=options.block_size, default=16, metavar="B[,B2]", help="default: 16")
    add("--num-factors", type=options.positive_int, default=2, metavar="M", help="default: 2")
    add("--share", choices=("b1", "b2", "both"), help="use one block throughout a factor")
    add("--side", choices=("output", "input", "both"), default="output", help="default: output")
    add("--target-modules", nargs="+", metavar="NAME", help="ends of layer names, or all-linear")
    add("--pooling", choices=("mean", "own"), help="what the head reads (default: chosen)")
    add("--no-fit-head", action="store_false", dest="fit_head", help="start from a random head")

    add = parser.add_argument_group("training").add_argument
    count, rate = options.positive_int, options.positive_float
    add("--epochs", type=count, metavar="N", help="default: by the amount of data")
    add("--keep", choices=("best", "last"), default="best", help="epoch to save (default: best)")
    add("--seed", type=options.whole_number, default=0, metavar="S", help="default: 0")
    add("--batch-size", type=count, metavar="N", help="default: 16 to 64; language models 1 to 8")
    add("--max-length", type=count, metavar="TOKENS", help="default: 256; 4096 for chats")
    add("--lr", type=rate, metavar="RATE", help="of the blocks (default: by the model)")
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
    _check_folder(args.out, args.overwrite)
    reader = options.example_reader(args)
    training = reader.read(args.train)
    evaluation = reader.read(args.eval, like=training) if args.eval else None
    general = None
    if args.forgetting_text:
        if training.labels is not None:
            raise ValueError(f"--forgetting-text is for language models; {args.train} has labels")
        from groupshuffle._readers.examples import ExampleReader

        general = ExampleReader(Dialect(args.encoding), "causal").read(args.forgetting_text)

    options.require_finetuning()
    from groupshuffle._training.finetune import Files, finetune
    from groupshuffle._training.memory import Savings
    from groupshuffle._training.outcome import describe
    from groupshuffle._training.processes import joined
    from groupshuffle._training.recipe import Settings

    settings, files = Settings.from_flags(args), Files(training, evaluation, general)
    savings = Savings(args.micro_batch_size, args.gradient_checkpointing, args.fsdp)
    with joined(args.device) as process:
        if args.fsdp and process.count == 1:
            raise ValueError(
                "--fsdp needs several processes: start them with "
                "`torchrun --nproc-per-node N -m groupshuffle finetune ...`"
            )
        metrics = finetune(
            settings, savings, files, args.out, process, args.checkpoint_seconds, args.overwrite
        )
    if process.is_first:
        print(*describe(metrics), sep="\n")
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


def _check_folder(out: Path, overwrite: bool) -> None:
    options.check_out_folder(out, for_adapter=True)
    has_adapter = (out / ADAPTER_FILE).exists() and not (out / CHECKPOINT_FILE).exists()
    if not overwrite and (has_adapter or (out / METRICS_FILE).exists()):
        raise FileExistsError(
            f"{out} holds a finished run; choose another --out, or pass --overwrite"
        )
