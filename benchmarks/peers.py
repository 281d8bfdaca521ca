"""What a user of TRL or transformers would write for the jobs of `benchmarks.jobs`.

Each runs as a process of its own, and imports only what that user's script would.
"""

import json
import sys
import time
from pathlib import Path

import torch
import transformers

DECODER, ENCODER = "HuggingFaceTB/SmolLM2-135M-Instruct", "FacebookAI/roberta-base"
NEW_TOKENS = 64


def read(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def turn(role, text):
    return [{"role": role, "content": text}]


def train(trainer, variant):
    if variant == "speed_up":
        from groupshuffle.peft import speed_up

        speed_up(trainer)
    trainer.train()
    trainer.save_model()
    return {"loss": trainer.state.log_history[-2]["eval_loss"]}


def arguments(out, variant, batch_size, rate):
    return {
        "output_dir": out,
        "num_train_epochs": 1,
        "per_device_train_batch_size": batch_size,
        "per_device_eval_batch_size": batch_size,
        "learning_rate": rate,
        "eval_strategy": "epoch",
        "save_strategy": "no",
        "gradient_checkpointing": False,
        "use_cpu": True,
        "bf16": variant == "bfloat16",
    }


def dtype_of(variant):
    return "bfloat16" if variant == "bfloat16" else "float32"


def chats(out, variant, *files):
    import datasets
    import peft
    import trl

    def as_chat(row):
        prompt, answer = turn("user", row["question"]), turn("assistant", row["answer"])
        return {"prompt": prompt, "completion": answer}

    rows = [datasets.Dataset.from_list([as_chat(row) for row in read(path)]) for path in files]
    model = transformers.AutoModelForCausalLM.from_pretrained(DECODER, dtype=dtype_of(variant))
    lora = peft.LoraConfig(r=16, lora_alpha=16, target_modules="all-linear", task_type="CAUSAL_LM")
    config = trl.SFTConfig(**arguments(out, variant, 4, 2e-3))
    return train(trl.SFTTrainer(model, config, None, *rows, peft_config=lora), variant)


def pairs(out, variant, *files):
    import peft

    tokenizer = transformers.AutoTokenizer.from_pretrained(ENCODER)
    rows = [
        [{**tokenizer(row["text_1"], row["text_2"]), "labels": row["label"]} for row in read(path)]
        for path in files
    ]
    loader = transformers.AutoModelForSequenceClassification
    targets = ["query", "key", "value", "output.dense"]  # those of our default
    lora = peft.LoraConfig(r=16, lora_alpha=16, target_modules=targets, task_type="SEQ_CLS")
    model = peft.get_peft_model(loader.from_pretrained(ENCODER, dtype=dtype_of(variant)), lora)
    config = transformers.TrainingArguments(**arguments(out, variant, 16, 5e-4))
    return train(transformers.Trainer(model, config, None, *rows, tokenizer), variant)


def pipeline(out, batch_size, model, prompts):
    write = transformers.pipeline("text-generation", model, dtype="float32", device="cpu")
    write.tokenizer.padding_side = "left"
    chats = [turn("user", row["question"]) for row in read(prompts)]
    results = write(chats, batch_size=int(batch_size), max_new_tokens=NEW_TOKENS, do_sample=False)
    return {"answers": [result[0]["generated_text"][-1]["content"] for result in results]}


def limit(out, job, training, evaluation):
    """The frozen layers' products, forward and backward and for one evaluation, at the best rate.

    Padding and the adapter count for nothing, and nor does attention.
    """
    from groupshuffle.peft._speed.linear import multiply
    from groupshuffle.peft._speed.processor import default_precision

    name = DECODER if job == "chats" else ENCODER
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    config = transformers.AutoConfig.from_pretrained(name)
    with torch.device("meta"):
        layers = transformers.AutoModel.from_config(config).modules()
    weights = sum(m.weight.numel() for m in layers if isinstance(m, torch.nn.Linear))

    def multiply_adds(row):
        if job == "pairs":
            return weights * len(tokenizer(row["text_1"], row["text_2"]).input_ids)
        prompt = turn("user", row["question"])
        asked = tokenizer.apply_chat_template(prompt, add_generation_prompt=True).input_ids
        whole = tokenizer.apply_chat_template(prompt + turn("assistant", row["answer"])).input_ids
        learned = len(whole) - len(asked)
        return weights * len(whole) + config.hidden_size * config.vocab_size * learned

    work = 2 * sum(map(multiply_adds, read(training))) + sum(map(multiply_adds, read(evaluation)))
    precision, times = default_precision(), []
    dtype = torch.bfloat16 if precision == "bfloat16" else torch.float32
    x = torch.randn(1024, config.hidden_size, dtype=dtype)
    weight = torch.randn(config.intermediate_size, config.hidden_size, dtype=dtype)
    for _ in range(50):
        start = time.perf_counter()
        multiply(x, weight, precision)
        times.append(time.perf_counter() - start)
    rate = len(x) * weight.numel() / min(times)
    return {"seconds": round(work / rate, 1), "MB": None, "GFLOP/s": round(2 * rate / 1e9)}


if __name__ == "__main__":
    function, out, *rest = sys.argv[1:]
    Path(out).mkdir(exist_ok=True)
    Path(out, "metrics.json").write_text(json.dumps(globals()[function](out, *rest)))
