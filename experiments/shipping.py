"""A real run on its way to other runtimes: what LoRA keeps of it, and how llama.cpp answers."""

import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import transformers

from experiments.kinds import SMOL, json_lines
from experiments.store import Run
from groupshuffle.finetuning import finetune, load

QUESTIONS, NEW_TOKENS = 8, 32
# llama.cpp's default cache is in float16, whatever the weights are.
PRECISIONS = {"f32": "--flash-attn off --cache-type-k f32 --cache-type-v f32", "f16": ""}


def measure(data: Path) -> Run:
    """These rows had no say in the design of the export."""
    training = json_lines(data / "gsm8k/train.jsonl")[100:196]
    test = json_lines(data / "gsm8k/test.jsonl")[32:64]
    questions = [row["question"] for row in test[:QUESTIONS]]
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        run = finetune(SMOL, training, work / "run", epochs=1, keep="last")
        report = run.export_lora(work / "lora", rank=16, calibration=training, eval=test)
        figures = {f"{name}_loss": round(s["loss"], 4) for name, s in report["scores"].items()}
        figures["kept"] = round(report["kept"], 4)
        run.merge(work / "merged", dtype="float32")
        ours = load(work / "run").predict(questions, max_new_tokens=NEW_TOKENS)
        for precision in PRECISIONS:
            theirs = _answers_of_llama_cpp(work, precision, questions)
            answers = zip(questions, (row["prediction"] for row in ours), theirs, strict=True)
            differing = [each for each in answers if each[1].strip() != each[2].strip()]
            figures[f"equal_in_{precision}"] = len(questions) - len(differing)
            figures[f"leads_in_{precision}"] = [_lead(work / "merged", *each) for each in differing]
    return figures


def _answers_of_llama_cpp(work: Path, precision: str, questions: list[str]) -> list[str]:
    converter, file = shutil.which("convert_hf_to_gguf.py"), str(work / "model.gguf")
    if converter is None:
        sys.exit("llama.cpp's convert_hf_to_gguf.py and llama-completion must be on the PATH")
    arguments = [converter, str(work / "merged"), "--outfile", file, "--outtype", precision]
    with mock.patch.object(sys, "argv", arguments):
        runpy.run_path(converter, run_name="__main__")
    flags = f"--jinja -cnv --single-turn --no-display-prompt --temp 0 -c 512 -n {NEW_TOKENS}"
    flags += f" -t {torch.get_num_threads()} {PRECISIONS[precision]}"
    command = ["llama-completion", "-m", file, *flags.split(), "-p"]
    options: dict[str, Any] = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
    printed = (subprocess.run([*command, q], check=True, **options).stdout for q in questions)
    return [text.replace("[end of text]", "") for text in printed]


@torch.no_grad()
def _lead(merged: Path, question: str, *answers: str) -> float:
    """By how many logits our next token leads the second, where two answers part."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(merged)
    model = transformers.AutoModelForCausalLM.from_pretrained(merged)
    turn = [{"role": "user", "content": question}]
    tokens = tokenizer.apply_chat_template(turn, add_generation_prompt=True).input_ids
    for own, other in zip(*(tokenizer(a.strip()).input_ids for a in answers), strict=False):
        if own != other:
            break
        tokens.append(own)
    first, second = model(torch.tensor([tokens])).logits[0, -1].topk(2).values.tolist()
    return round(first - second, 4)
