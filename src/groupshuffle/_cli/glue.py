"""`groupshuffle glue`."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from groupshuffle._cli import options
from groupshuffle._paper.glue_presets import METHOD_NAMES, METRICS, PRESETS, Protocol
from groupshuffle._readers.names import plain

HELP = "Compare adapters and optimisers on GLUE, with a learning-rate search and several seeds."


def _task(text: str) -> str:
    return next((task for task in METRICS if plain(task) == plain(text)), text)


def _grid(text: str) -> tuple[str, tuple[float, ...]]:
    method, equals, rates = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form lora=1e-3,3e-3")
    return method, tuple(map(options.positive_float, rates.split(",")))


def _norm(text: str) -> float:
    return 0.0 if options.finite_float(text) == 0 else options.positive_float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, count, rate = parser.add_argument, options.positive_int, options.positive_float
    add("--data", required=True, type=Path, metavar="DIR", help="holds CoLA/train.tsv and so on")
    add("--out", required=True, type=Path, metavar="DIR", help="runs found there are not repeated")
    add("--model", metavar="NAME_OR_FOLDER", help="needed unless a preset names it")
    add("--preset", choices=PRESETS, help="a table of the paper; other flags override it")
    add("--tasks", nargs="+", type=_task, choices=METRICS, help="default: STS-B CoLA MRPC RTE")
    add("--methods", nargs="+", metavar="METHOD", help=f"default: {' '.join(METHOD_NAMES)}")
    add("--grid", nargs="+", action="extend", type=_grid, metavar="METHOD=RATE,RATE", help="rates")
    add("--seeds", nargs="+", type=options.whole_number, metavar="S", help="default: 0 1 2")
    add("--block-sizes", nargs="+", type=options.block_size, metavar="B[,B2]", help="default: 16")
    add("--share", nargs="+", choices=("none", "b1", "b2", "both"), help="default: none")
    add("--side", choices=("output", "input", "both"), help="that GS rotates (default: output)")
    add("--retraction", choices=("cayley", "exp", "polar", "newton-schulz"), help="default: cayley")
    add("--epochs", type=count, metavar="N", help="default: 2")
    add("--batch-size", type=count, metavar="N", help="default: 32")
    add("--max-length", type=count, metavar="TOKENS", help="default: 128")
    add("--max-rows", type=count, metavar="N", help="train on a fixed sample of each task")
    add("--euclidean-lr", type=rate, metavar="RATE", help="of every method's head and scales")
    add("--max-grad-norm", type=_norm, metavar="NORM", help="clip gradients (default: 1; 0: no)")
    add("--no-dropout", action="store_const", const=False, dest="dropout", help="for short runs")
    add("--report-only", action="store_true", help="tabulate the finished runs, and start none")
    options.add_device_argument(parser)


def _protocol(args: argparse.Namespace) -> Protocol:
    preset = PRESETS[args.preset] if args.preset else Protocol()
    given: dict[str, Any] = {
        field.name: tuple(value) if isinstance(value, list) else value
        for field in dataclasses.fields(Protocol)
        if (value := getattr(args, field.name, None)) is not None
    }
    return dataclasses.replace(preset, **given, grids=preset.grids | dict(args.grid or ()))


def run(args: argparse.Namespace) -> None:
    protocol = _protocol(args)
    if protocol.model is None:
        raise ValueError("give --model, or a --preset that names one")

    options.require_finetuning()
    from groupshuffle._paper.glue import plan_cells, run_next
    from groupshuffle._paper.glue_methods import METHODS
    from groupshuffle._paper.glue_report import ReportFolder, write_report
    from groupshuffle._paper.glue_runs import Runner
    from groupshuffle.finetuning._engine.processes import Process, pick_device

    if unknown := [name for name in (*protocol.methods, *protocol.grids) if name not in METHODS]:
        raise ValueError(f"unknown method {unknown[0]!r}; choose from {', '.join(METHODS)}")
    runner = Runner(protocol, protocol.model, args.data, Process(pick_device(args.device)))
    cells = plan_cells(runner, args.out)
    ReportFolder(args.out, overwrite=True).check()
    while not args.report_only and run_next(runner, cells):
        pass
    print(write_report(cells, args.out), end="")
