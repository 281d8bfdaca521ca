"""`speed_up` changes how fast a Trainer learns, and not what."""

import datasets
import peft
import pytest
import tokenizers
import torch
import transformers
import trl
from speed_kit import WORDS, batch, causal_model, error

from groupshuffle.peft import GSConfig, prepare_trainer, speed_up
from groupshuffle.peft._speed import trainer as speed


class ReadsLogits(transformers.Trainer):
    def compute_loss(self, model, inputs, **_):
        return model(**inputs).logits.square().mean()


def build(folder, kind, model, **options):
    options = {"max_steps": 2, "per_device_train_batch_size": 2, "optim": "sgd"} | options
    options |= {"learning_rate": 0.1, "logging_steps": 1, "use_cpu": True, "bf16": False}
    rows = datasets.Dataset.from_dict(batch())
    if kind is not trl.SFTTrainer:
        return kind(model, transformers.TrainingArguments(folder, **options), train_dataset=rows)
    rows = rows.map(lambda row: {k: v[: sum(row["attention_mask"])] for k, v in row.items()})
    words = tokenizers.models.WordLevel({str(i): i for i in range(WORDS)}, "3")
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizers.Tokenizer(words), pad_token="0", bos_token="1", eos_token="2"
    )
    return kind(model, trl.SFTConfig(folder, **options), None, rows, processing_class=tokenizer)


def train(trainer):
    """How far the parameters moved, what was logged, and the last batch's number of rows."""
    trained, rows = [p for p in trainer.model.parameters() if p.requires_grad], []
    before = torch.nn.utils.parameters_to_vector(trained)
    embeddings = trainer.model.get_input_embeddings()
    embeddings.register_forward_hook(lambda _, x, y: rows.append(len(y)))
    torch.manual_seed(0)
    trainer.train()
    logged = trainer.state.log_history[-2]
    return torch.nn.utils.parameters_to_vector(trained) - before, logged, rows[-1]


@pytest.mark.parametrize(
    ("kind", "family", "adapter", "options", "packed"),
    [
        (transformers.Trainer, "llama", GSConfig, {"gradient_accumulation_steps": 2}, True),
        (transformers.Trainer, "llama", peft.LoraConfig, {"neftune_noise_alpha": 5}, False),
        (transformers.Trainer, "llama", peft.LoraConfig, {"label_smoothing_factor": 0.1}, False),
        (transformers.Trainer, "mixtral", peft.LoraConfig, {}, False),
        (ReadsLogits, "llama", peft.LoraConfig, {}, False),
        (trl.SFTTrainer, "llama", GSConfig, {}, True),
        (trl.SFTTrainer, "granite", peft.LoraConfig, {"loss_type": "dft"}, True),
        (trl.SFTTrainer, "mixtral", peft.LoraConfig, {}, False),
    ],
)
def test_the_same_is_learned_and_logged(tmp_path, kind, family, adapter, options, packed):
    plain, fast = (build(tmp_path, kind, causal_model(family, adapter), **options) for _ in "12")
    if adapter is GSConfig:
        prepare_trainer(plain), prepare_trainer(fast)
    expected, actual = train(plain), train(speed_up(speed_up(fast), precision="float32"))
    assert error(actual[0], expected[0]) < 1e-3
    assert actual[1] == pytest.approx(expected[1], rel=1e-4)
    assert actual[2] == (1 if packed else 2)


def test_an_error_undoes_everything(tmp_path):
    model = causal_model(adapter=peft.LoraConfig, hidden_size=256)
    trainer = speed_up(build(tmp_path, transformers.Trainer, model))

    class Fails(transformers.TrainerCallback):
        def on_step_end(self, *_, **__):
            assert "forward" in vars(model.get_output_embeddings())
            raise KeyboardInterrupt

    trainer.add_callback(Fails())
    with pytest.raises(KeyboardInterrupt):
        trainer.train()
    assert not any("forward" in vars(module) for module in model.modules())
    assert not {"compute_loss", "training_step"} & set(vars(trainer))


def test_emulated_bfloat16_gets_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(speed, "emulates_bfloat16", lambda: True)
    trainer = build(tmp_path, transformers.Trainer, causal_model(adapter=peft.LoraConfig))
    with pytest.warns(UserWarning, match="only emulates bfloat16"):
        speed_up(trainer, precision="bfloat16").train()


def test_bad_arguments(tmp_path):
    model = causal_model()
    with pytest.raises(TypeError, match="takes a Trainer"):
        speed_up(model)
    with pytest.raises(ValueError, match="'bfloat16', 'int16', 'float32'"):
        speed_up(build(tmp_path, transformers.Trainer, model), precision="fp16")
