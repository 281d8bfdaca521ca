"""Argument types, flags and set-up that the fine-tuning subcommands share."""

import argparse
import codecs
import contextlib
import gc
import importlib
import math
import os
import sys
from collections.abc import Iterator
from dataclasses import fields

from groupshuffle import _extras
from groupshuffle._readers.delimited import Dialect
from groupshuffle.finetuning._settings import CHOICES, Settings, dialect_of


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


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading files (all detected unless given)")

    def add_list(flag: str, help: str, metavar: str = "COLUMN") -> None:
        group.add_argument(flag, nargs="+", default=[], metavar=metavar, help=help)

    add_list("--text-column", "name or number; two for pairs")
    add_list("--prompt-column", "the user's turn of a chat; several are joined")
    add_list("--answer-column", "the assistant's turn; several are joined")
    group.add_argument("--messages-column", metavar="COLUMN", help="whole chats, as lists of turns")
    group.add_argument("--system-column", metavar="COLUMN", help="the system message of a chat")
    add_list("--label-column", "name or number; several for a column of 0 and 1 per class")
    add_list("--keep-label", "a class, though it looks like a missing label", "LABEL")
    add_list("--skip-label", "leave out rows with this label; '' is the empty one", "LABEL")
    group.add_argument("--label-separator", metavar="MARK", help="between labels in one cell")
    group.add_argument("--decimal", choices=CHOICES["decimal"], help="decimal mark of labels")
    group.add_argument("--delimiter", type=_delimiter, help="one character, or tab")
    group.add_argument("--encoding", type=_encoding, help="such as cp1251")
    group.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns"
    )


def settings(args: argparse.Namespace) -> Settings:
    """The settings that have a flag in this command."""
    given = {field.name: getattr(args, field.name, None) for field in fields(Settings)}
    return Settings(**{name: value for name, value in given.items() if value is not None})


def dialect(args: argparse.Namespace) -> Dialect:
    reading = ("encoding", "delimiter", "header", "decimal")
    return dialect_of(Settings().changed(**{name: getattr(args, name, None) for name in reading}))


def add_device_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="such as cpu or cuda (default: an accelerator, if any)")


def add_dtype_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dtype",
        choices=CHOICES["dtype"],
        help="of the base weights and their products (default: float32, but for 16-bit products "
        "while training on a CPU where those are faster)",
    )


def add_base_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", help="the base model, if it has moved since training")


def add_overwrite_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace the result in --out")


def require_finetuning() -> None:
    """Check for the extra, and silence the loading reports that would bury our own notes."""
    with _importing():
        _extras.require_finetuning()
        if "TRANSFORMERS_VERBOSITY" not in os.environ:
            logging = _extras.require("transformers", extra="finetune").utils.logging
            logging.set_verbosity_error()
            logging.disable_progress_bar()
        importlib.import_module("groupshuffle.peft")


@contextlib.contextmanager
def _importing() -> Iterator[None]:
    """The collector would search torch's and transformers' million objects again and again."""
    if "torch" in sys.modules or not gc.isenabled():  # The process is somebody else's.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
