"""Time whole commands and their peers, each as a process, and keep the figures in jobs.json."""

import argparse
import csv
import importlib.metadata
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import huggingface_hub
import torch
import transformers

from benchmarks.peers import DECODER, ENCODER, NEW_TOKENS, read

RESULTS = Path(__file__).with_name("jobs.json")
OURS, PEER = ["-m", "groupshuffle"], [str(Path(__file__).with_name("peers.py"))]
VARIANTS = {"float32": "float32", "bfloat16": "bfloat16", "with speed_up": "speed_up"}


def write(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def trainings(job, peer, model, files, batch_size, out):
    ours = [*OURS, "finetune", "--model", model, "--train", files[0], "--eval", files[1]]
    ours += ["--epochs", 1, "--batch-size", batch_size, "--out", out]
    return {
        **{f"{peer}, {name}": [*PEER, job, out, v, *files] for name, v in VARIANTS.items()},
        "finetune": ours,
        "finetune --dtype float32": [*ours, "--dtype", "float32"],
        "the limit": [*PEER, "limit", out, job, *files],
    }


def gsm8k(options, work):
    rows = read(options.data / "gsm8k/train.jsonl")
    training = write(work / "train.jsonl", rows[: options.rows or 96])
    return training, write(work / "eval.jsonl", rows[96:104][: options.rows])


def chats(options, work):
    return trainings("chats", "TRL + LoRA", DECODER, gsm8k(options, work), 4, work / "out")


def pairs(options, work):
    files = []
    for split, count in (("train", 480), ("dev", 96)):
        with open(options.data / f"glue/MRPC/{split}.tsv", encoding="utf-8-sig") as file:
            lines = list(csv.reader(file, delimiter="\t", quoting=csv.QUOTE_NONE))[1:]
        rows = [{"text_1": a, "text_2": b, "label": int(label)} for label, _, _, a, b in lines]
        files.append(write(work / f"{split}.jsonl", rows[: options.rows or count]))
    return trainings("pairs", "Trainer + LoRA", ENCODER, files, 16, work / "out")


def answers(options, work):
    """The pipeline gets the merged model, and `predict` the adapter."""
    rows, run, merged = read(options.data / "gsm8k/test.jsonl"), work / "run", work / "merged"
    questions = [{"question": row["question"]} for row in rows[: options.rows or 16]]
    prompts, out = write(work / "prompts.jsonl", questions), work / "out"
    if not merged.exists():
        few = write(work / "few.jsonl", read(options.data / "gsm8k/train.jsonl")[:4])
        measure([*OURS, "finetune", "--model", DECODER, "--train", few, "--out", run], options)
        measure([*OURS, "merge", run, "--out", merged], options)
    ours = [*OURS, "predict", run, "--input", prompts, "--max-new-tokens", NEW_TOKENS]
    return {
        "pipeline": [*PEER, "pipeline", out, 1, merged, prompts],
        "pipeline, batch_size=32": [*PEER, "pipeline", out, 32, merged, prompts],
        "predict": [*ours, "--out", out / "answers.jsonl"],
    }


def depths(options, work):
    """Quantising the decoder's first layers, and all of them, to see how memory grows."""
    commands, text = {}, options.data / "text/wikitext2-valid.txt"
    for depth in (3, 30):
        folder = work / f"depth-{depth}"
        model = transformers.AutoModelForCausalLM.from_pretrained(DECODER, num_hidden_layers=depth)
        model.save_pretrained(folder)
        transformers.AutoTokenizer.from_pretrained(DECODER).save_pretrained(folder)
        flags = ["--calibration", text, "--activations", 8, "--out", work / "out"]
        commands[f"quantize, {depth} layers"] = [*OURS, "quantize", folder, *flags]
    return commands


JOBS = {"chats": chats, "pairs": pairs, "answers": answers, "depths": depths}


def measure(command, options):
    """Wall time from start to exit, and the largest resident size, which Linux gives in kB."""
    environment = os.environ | {"OMP_NUM_THREADS": str(options.threads), "HF_HUB_OFFLINE": "1"}
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        command = [sys.executable, *map(str, command)]
        process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            log.seek(0)
            sys.exit(f"{log.read()}\nfailed: {' '.join(command)}")
    return {"seconds": round(seconds, 1), "MB": round(usage.ru_maxrss * 1.024e-3)}


def outcome(out):
    if (out / "answers.jsonl").exists():
        return {"answers": [row["prediction"] for row in read(out / "answers.jsonl")]}
    if not (out / "metrics.json").exists():
        return {}
    metrics = json.loads((out / "metrics.json").read_text())
    if "history" in metrics:  # The last epoch's, as for the peers, whichever was saved.
        return {"loss": metrics["history"]["evaluations"][-1]["loss"]}
    return metrics


def run(job, options, work):
    """Yield each contender's figures. Answers are compared with those of the first."""
    first = None
    for name, command in JOBS[job](options, work).items():
        if options.only and name not in options.only:
            continue
        shutil.rmtree(work / "out", ignore_errors=True)
        (work / "out").mkdir()
        figures = measure(command, options) | outcome(work / "out")
        if written := figures.pop("answers", None):
            first = first or written
            same = sum(a.strip() == b.strip() for a, b in zip(first, written, strict=True))
            figures["same answers"] = f"{same} of {len(first)}"
        yield name, {k: round(v, 4) if k == "loss" else v for k, v in figures.items()}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.jobs", description=__doc__)
    add = parser.add_argument
    add("jobs", nargs="*", metavar="JOB", help=f"{', '.join(JOBS)}; default: all")
    add("--data", type=Path, required=True, help="a folder that holds gsm8k/, glue/ and text/")
    add("--only", nargs="+", metavar="NAME", help="some of the contenders")
    add("--threads", type=int, default=2)
    add("--rows", type=int, help="fewer rows, to try the scripts out; nothing is kept")
    add("--work", type=Path, help="a folder that keeps the merged model from run to run")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"no job {min(unknown)!r}; choose from {', '.join(JOBS)}")
    for name in (DECODER, ENCODER):
        huggingface_hub.snapshot_download(name, allow_patterns=["*.json", "*.txt", "*.safetensors"])
    cpu = getattr(torch.cpu, "get_capabilities", dict)().get("cpu_name", "unknown")
    libraries = (f"{n} {importlib.metadata.version(n)}" for n in ("torch", "transformers", "trl"))
    capability = torch.backends.cpu.get_cpu_capability()
    machine = ", ".join([cpu, capability, f"{options.threads} threads", *libraries])
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    with tempfile.TemporaryDirectory() as scratch:
        for job in options.jobs or JOBS:
            for name, figures in run(job, options, options.work or Path(scratch)):
                print(f"{job}, {name}: {json.dumps(figures)}", flush=True)
                results.setdefault(machine, {}).setdefault(job, {})[name] = figures
                if not options.rows:
                    RESULTS.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
