"""Randomly initialised models of two real shapes, and one training step for each method."""

import copy

import peft
import torch
import transformers

import groupshuffle as gs
from groupshuffle.peft import GSConfig

SEQUENCE = 128


def roberta(depth):
    config = transformers.RobertaConfig(num_hidden_layers=depth or 12, num_labels=2)
    return transformers.RobertaForSequenceClassification(config)


def smollm2(depth):
    config = transformers.LlamaConfig(
        vocab_size=49152,
        hidden_size=576,
        intermediate_size=1536,
        num_hidden_layers=depth or 30,
        num_attention_heads=9,
        num_key_value_heads=3,
        tie_word_embeddings=True,
        use_cache=False,
    )
    return transformers.LlamaForCausalLM(config)


MODELS = {
    "roberta": ("RoBERTa-base", roberta, ["query", "key", "value", "output.dense"]),
    "smollm2": ("SmolLM2-135M", smollm2, "all-linear"),
}


class Step:
    def __init__(self, model, optimizer, batch):
        self.model, self.optimizer, self.batch = model.train(), optimizer, batch

    def forward(self):
        return self.model(**self.batch).loss

    def finish(self, loss):
        loss.backward()
        if self.optimizer is not None:
            self.optimizer.step()
            self.optimizer.zero_grad()

    def warm_up(self):
        """Step on a few tokens, which creates the optimiser's state and fills every cache."""
        few = {
            key: part[:1, :4] if part.ndim == 2 else part[:1] for key, part in self.batch.items()
        }
        self.finish(self.model(**few).loss)

    def __call__(self):
        self.finish(self.forward())


def variants(key, options):
    """The frozen model and its adapted copies by method. All methods adapt the same layers."""
    _, build, targets = MODELS[key]
    base = build(options.depth).to(getattr(torch, options.dtype)).requires_grad_(False)
    configs = {
        "LoRA r = 8": peft.LoraConfig(r=8, target_modules=targets),
        "OFT b = 32": peft.OFTConfig(oft_block_size=32, target_modules=targets),
        "Cayley + AdamW b = 16": GSConfig(
            block_size=16, target_modules=targets, parametrization="cayley"
        ),
        "ours b = 16": GSConfig(block_size=16, target_modules=targets),
    }
    models = {"frozen": base}
    for name, config in configs.items():
        # The copies share the frozen weights.
        twin = copy.deepcopy(base, {id(p): p for p in base.parameters()})
        models[name] = peft.get_peft_model(twin, config)
    return models


def default_optimizer(name, model):
    trained = [p for p in model.parameters() if p.requires_grad]
    if name.startswith("ours"):
        return gs.optim.for_finetuning(model)
    return torch.optim.AdamW(trained, lr=1e-3) if trained else None


def steps(options):
    """Yield each model's name and its steps by method."""
    for key in [options.model] if options.model else MODELS:
        models, length = variants(key, options), min(SEQUENCE, options.tokens)
        ids = torch.randint(3, 40000, (options.tokens // length, length))
        batch = {"input_ids": ids, "labels": ids[:, 0] % 2 if key == "roberta" else ids}
        models["frozen"].enable_input_require_grads()  # Else nothing would need a backward pass.
        yield (
            MODELS[key][0],
            {name: Step(m, default_optimizer(name, m), batch) for name, m in models.items()},
        )
