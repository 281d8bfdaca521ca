"""`groupshuffle predict`."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from groupshuffle._cli import options

HELP = "Label the rows of a file, or answer its prompts, with a fine-tuned model."

_SUFFIXES = (".csv", ".tsv", ".jsonl")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, count = parser.add_argument, options.positive_int
    add("folder", type=Path, metavar="DIR", help="the --out of finetune, fuse or merge")
    add("--input", required=True, metavar="FILE", help="a table, or text with one input a line")
    add("--out", type=Path, metavar="FILE", help=".csv, .tsv or .jsonl (default: print CSV)")
    add("--batch-size", type=count, default=32, metavar="N", help="default: 32")
    add("--max-new-tokens", type=count, metavar="N", help="default: 64; 512 for a chat model")
    options.add_base_argument(parser)
    options.add_dtype_argument(parser)
    options.add_device_argument(parser)
    options.add_overwrite_argument(parser)
    options.add_file_arguments(parser, labelled=False)


def run(args: argparse.Namespace) -> None:
    if args.out:
        if args.out.suffix.lower() not in _SUFFIXES or args.out.is_dir():
            raise ValueError(f"--out must be a file ending in one of {', '.join(_SUFFIXES)}")
        sources = Path(args.input), Path(args.input.partition("::")[0])
        options.refuse_to_overwrite(args.out, args.overwrite, *sources)

    options.require_finetuning()
    from groupshuffle._training import trained
    from groupshuffle._training.predictions import write_delimited, write_predictions
    from groupshuffle._training.processes import Process, pick_device

    process = Process(pick_device(args.device))
    task = trained.find_task(args.folder, args.model)
    texts = task.text_count if task.labels else 0
    reader = options.example_reader(args)
    table, examples = reader.read_inputs(args.input, task.text_columns, texts, task.chat)
    examples = replace(examples, labels=task.labels)
    model, tokenizer = trained.load_trained(args.folder, task, args.dtype)
    model.to(process.device)
    given = model, tokenizer, task, examples
    if task.labels is None:
        answers = trained.continue_prompts(*given, args.max_new_tokens, process)
    else:
        answers = trained.predict_labels(*given, args.batch_size, process)
    if args.out:
        write_predictions(table, answers, args.out)
        print(f"{len(table):,} predictions are in {args.out}")
    else:
        write_delimited(sys.stdout, table, answers)
