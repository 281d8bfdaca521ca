"""Argument types, flags and set-up that the fine-tuning subcommands share."""

import argparse
import codecs
import math
import os
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from groupshuffle._extras import require
from groupshuffle._readers.delimited import Dialect
from groupshuffle._training.task import ADAPTER_FILE, CHECKPOINT_FILE

if TYPE_CHECKING:
    from groupshuffle._readers.examples import ExampleReader

TASKS = ("classification", "multi-label", "regression", "causal")

_FINETUNE_MODULES = (
    "transformers",
    "peft",
    "safetensors",
    "scipy",
    "matplotlib",
    "tqdm",
    "pyarrow",
)


def whole_number(text: str, minimum: int = 0) -> int:
    if not text.isdecimal() or not minimum <= int(text) < 2**63:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {minimum} up")
    return int(text)


def positive_int(text: str) -> int:
    return whole_number(text, minimum=1)


def finite_float(text: str) -> float:
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def positive_float(text: str) -> float:
    if finite_float(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not above zero")
    return float(text)


def block_size(text: str) -> int | tuple[int, int]:
    """Parse `16`, or `16,32` for different sizes in the two factors."""
    first, comma, second = text.partition(",")
    return (positive_int(first), positive_int(second)) if comma else positive_int(first)


def _delimiter(text: str) -> str:
    text = "\t" if text in ("tab", r"\t") else text
    if len(text) != 1 or text in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is neither one character nor the word tab")
    return text


def _encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"unknown encoding {text!r}") from None


def add_file_arguments(parser: argparse.ArgumentParser, labelled: bool) -> None:
    group = parser.add_argument_group("reading files (all detected unless given)")

    def add_list(flag: str, help: str, metavar: str = "COLUMN") -> None:
        group.add_argument(flag, nargs="+", default=[], metavar=metavar, help=help)

    add_list("--text-column", "name or number; two for pairs")
    add_list("--prompt-column", "the user's turn of a chat; several are joined")
    if labelled:
        add_list("--answer-column", "the assistant's turn; several are joined")
    group.add_argument("--messages-column", metavar="COLUMN", help="whole chats, as lists of turns")
    group.add_argument("--system-column", metavar="COLUMN", help="the system message of a chat")
    if labelled:
        add_list("--label-column", "name or number; several for a column of 0 and 1 per class")
        add_list("--keep-label", "a class, though it looks like a missing label", "LABEL")
        add_list("--skip-label", "leave out rows with this label; '' is the empty one", "LABEL")
        group.add_argument("--label-separator", metavar="MARK", help="between labels in one cell")
        group.add_argument("--decimal", choices=("point", "comma"), help="decimal mark of labels")
    group.add_argument("--delimiter", type=_delimiter, help="one character, or tab")
    group.add_argument("--encoding", type=_encoding, help="such as cp1251")
    group.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns"
    )


def dialect(args: argparse.Namespace) -> Dialect:
    decimal = {"point": ".", "comma": ",", None: None}[getattr(args, "decimal", None)]
    return Dialect(args.encoding, args.delimiter, args.header, decimal)


def example_reader(args: argparse.Namespace) -> "ExampleReader":
    """The reader that `--task` and the flags of `add_file_arguments` describe."""
    require("pyarrow", extra="finetune")
    from groupshuffle._readers.examples import ChatColumns, ExampleReader, LabelOptions

    answer = getattr(args, "answer_column", ())
    chat = ChatColumns(args.prompt_column, answer, args.system_column, args.messages_column)
    if "label_column" not in args:
        return ExampleReader(dialect(args), None, args.text_column, None, chat)
    labels = LabelOptions(tuple(args.keep_label), tuple(args.skip_label), args.label_separator)
    return ExampleReader(
        dialect(args), args.task, args.text_column, args.label_column, chat, labels
    )


def add_device_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="such as cpu or cuda (default: an accelerator, if any)")


def add_dtype_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dtype", choices=("float32", "bfloat16"), default="float32", help="of the base weights"
    )


def add_base_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", help="the base model, if it has moved since training")


def add_overwrite_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace what is in --out")


def refuse_to_overwrite(out: Path, overwrite: bool, *sources: Path) -> None:
    if any(out.exists() and source.exists() and out.samefile(source) for source in sources):
        raise ValueError(f"--out {out} is also an input; choose another")
    if not overwrite and (any(out.iterdir()) if out.is_dir() else out.is_file()):
        raise FileExistsError(f"{out} already exists; choose another --out, or pass --overwrite")


def check_out_folder(out: Path, for_adapter: bool) -> None:
    """Keep adapters and whole models apart: transformers would load a mixture of the two."""
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"--out {out} is a file, not a folder")
    if (out / ("config.json" if for_adapter else ADAPTER_FILE)).exists():
        held = "a whole model" if for_adapter else "an adapter"
        raise FileExistsError(f"{out} holds {held}; choose another --out")


def require_adapters(*folders: Path) -> None:
    for folder in folders:
        if (folder / CHECKPOINT_FILE).exists() and not (folder / ADAPTER_FILE).exists():
            raise FileNotFoundError(f"{folder} is an unfinished run; repeat its command to resume")
        if not (folder / ADAPTER_FILE).is_file():
            raise FileNotFoundError(
                f"{folder} is not an adapter's folder: it has no {ADAPTER_FILE}"
            )


def require_finetuning() -> None:
    """Check for the extra, and silence the loading reports that would bury our own notes."""
    for module in _FINETUNE_MODULES:
        if find_spec(module) is None:
            require(module, extra="finetune")
    if "TRANSFORMERS_VERBOSITY" not in os.environ:
        logging = require("transformers", extra="finetune").utils.logging
        logging.set_verbosity_error()
        logging.disable_progress_bar()
