"""TRL and sentence-transformers."""

import peft
import pytest
import torch
import transformers
from adapter_kit import TOKENS, adapt, apart, bert, close, config, llama, rotations

from groupshuffle.peft import prepare_trainer

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "turn", "shuffle", "group", "again"]
QUIET = {"use_cpu": True, "disable_tqdm": True, "save_strategy": "no", "logging_steps": 1}


def tokenizer():
    return transformers.BertTokenizer({word: i for i, word in enumerate(WORDS)}, eos_token="[SEP]")


def table(**columns):
    return pytest.importorskip("datasets").Dataset.from_dict(columns)


def test_trl_trains_a_loaded_adapter_on_a_four_bit_base(tmp_path):
    trl, _ = pytest.importorskip("trl"), pytest.importorskip("bitsandbytes")
    llama(hidden_size=64, intermediate_size=64, num_hidden_layers=1).save_pretrained(tmp_path)
    auto = transformers.AutoModelForCausalLM
    packed = transformers.BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    base = auto.from_pretrained(tmp_path, quantization_config=packed, device_map="cpu")
    model = adapt(base, task_type="CAUSAL_LM", block_size=8)
    start = [rotation.b1.detach().clone() for rotation in rotations(model)]
    args = trl.SFTConfig(str(tmp_path), bf16=True, learning_rate=8e-3, max_steps=3, **QUIET)
    data = table(text=["turn again", "group shuffle"] * 4)
    trainer = trl.SFTTrainer(model, args, train_dataset=data, processing_class=tokenizer())
    prepare_trainer(trainer)
    assert all(map(torch.equal, (rotation.b1 for rotation in rotations(model)), start))
    trainer.train()
    assert trainer.state.log_history[2]["loss"] < trainer.state.log_history[0]["loss"]
    trainer.save_model(tmp_path / "adapter")
    loaded = peft.PeftModel.from_pretrained(auto.from_pretrained(tmp_path), tmp_path / "adapter")
    for stored, trained in zip(rotations(loaded), rotations(model), strict=True):
        assert torch.equal(stored.b1, trained.b1) and stored.orthogonality_error() < 2e-6


def test_trl_compares_preferences_with_a_copy_of_the_adapter(tmp_path):
    trl = pytest.importorskip("trl")
    model = adapt(llama(num_hidden_layers=1), task_type="CAUSAL_LM")
    start = model(TOKENS).logits
    args = trl.DPOConfig(str(tmp_path), bf16=False, learning_rate=8e-3, max_steps=2, **QUIET)
    data = table(prompt=["turn"] * 2, chosen=[" again"] * 2, rejected=[" shuffle"] * 2)
    trainer = trl.DPOTrainer(model, args=args, train_dataset=data, processing_class=tokenizer())
    prepare_trainer(trainer).train()
    first, second = (entry["loss"] for entry in trainer.state.log_history[:2])
    assert second < first == pytest.approx(0.6931, abs=1e-3)
    model.set_adapter("ref")
    close(model.eval()(TOKENS).logits, start)


def test_sentence_transformers_keeps_its_rates_by_layer_and_reloads(tmp_path):
    library = pytest.importorskip("sentence_transformers")
    from sentence_transformers.sentence_transformer.losses import MultipleNegativesRankingLoss

    bert(transformers.BertModel).save_pretrained(tmp_path / "base")
    tokenizer().save_pretrained(tmp_path / "base")
    model = library.SentenceTransformer(str(tmp_path / "base"), device="cpu")
    plain = model.encode(WORDS[5:], convert_to_tensor=True)
    model.add_adapter(config(target_modules=["query", "value"]))
    args = library.SentenceTransformerTrainingArguments(
        str(tmp_path),
        learning_rate=0.02,
        learning_rate_mapping={"query": 0.0},
        max_steps=2,
        **QUIET,
    )
    data = table(anchor=["turn", "group"], positive=["again", "shuffle"])
    loss = MultipleNegativesRankingLoss(model)
    prepare_trainer(library.SentenceTransformerTrainer(model, args, data, loss=loss)).train()
    query, value = rotations(model)
    close(query.dense(), torch.eye(24))
    apart(value.dense(), torch.eye(24))

    trained = model.encode(WORDS[5:], convert_to_tensor=True)
    apart(trained, plain)
    model.save_pretrained(str(tmp_path / "saved"), create_model_card=False)
    loaded = library.SentenceTransformer(str(tmp_path / "saved"), device="cpu")
    close(loaded.encode(WORDS[5:], convert_to_tensor=True), trained)
