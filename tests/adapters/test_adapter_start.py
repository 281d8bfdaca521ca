"""How an encoder starts with no rate given: at a fixed one, and under a head without dropout."""

import copy
import gc

import peft
import pytest
import torch
import transformers
from adapter_kit import TOKENS, bert, llama

import groupshuffle as gs
from groupshuffle.optim import _dropout, for_finetuning
from groupshuffle.optim._finetuning import found_lr
from groupshuffle.peft import GSConfig, fit_head, prepare_trainer

LABELS = torch.tensor([0, 1, 1, 0])
ROWS = [{"input_ids": row, "labels": label} for row, label in zip(TOKENS, LABELS, strict=True)]


@pytest.fixture(autouse=True)
def short_pause(monkeypatch):
    monkeypatch.setattr(_dropout, "PAUSED_STEPS", 3)


def classifier(dropout=0.3):
    torch.manual_seed(0)
    base = bert(hidden_dropout_prob=dropout, attention_probs_dropout_prob=dropout)
    return peft.get_peft_model(base, GSConfig(task_type="SEQ_CLS", block_size=4)).train()


def trained(model):
    return torch.cat([p.detach().flatten() for p in model.parameters() if p.requires_grad])


def is_noisy(model):
    return not torch.equal(model(TOKENS)[0], model(TOKENS)[0])


def take_steps(model, optimizer, steps):
    """Whether there was dropout in each. Each batch undoes the last, so that a search brakes."""
    noisy = []
    for step in steps:
        noisy.append(is_noisy(model))
        torch.manual_seed(step)
        model(TOKENS, labels=torch.full((4,), step % 2)).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    return noisy


@pytest.mark.parametrize("fitted", [False, True])
def test_a_classifier_keeps_its_rate_and_its_dropout_waits(fitted):
    model = classifier()
    if fitted:
        fit_head(model, {"input_ids": TOKENS, "labels": LABELS})
    optimizer = for_finetuning(model)
    assert take_steps(model, optimizer, range(5)) == [False] * 3 + [True] * 2
    assert found_lr(optimizer) == gs.optim.default_lr(model)


@pytest.mark.parametrize(
    ("rows", "batch", "boldness"), [(600, 4, 1), (2250, 8, 1.5), (2250, 32, 1.5), (9000, 8, 2)]
)
def test_many_rows_a_class_get_a_bolder_rate(rows, batch, boldness, tmp_path):
    model = classifier()
    args = transformers.TrainingArguments(tmp_path, per_device_train_batch_size=batch, use_cpu=True)
    trainer = prepare_trainer(transformers.Trainer(model, args, train_dataset=range(rows)))
    for optimizer in (trainer.create_optimizer(), for_finetuning(model, rows_per_class=rows / 2)):
        assert found_lr(optimizer) == pytest.approx(boldness * gs.optim.default_lr(model))


@pytest.mark.parametrize("checkpointing", [None, {"use_reentrant": True}, {"use_reentrant": False}])
def test_paused_steps_equal_those_of_a_model_without_dropout(checkpointing):
    model, twin = classifier(), classifier(dropout=0.0)
    if checkpointing:
        model.gradient_checkpointing_enable(checkpointing)
    take_steps(model, for_finetuning(model), range(3))
    take_steps(twin, for_finetuning(twin, gs.optim.default_lr(twin)), range(3))
    assert torch.equal(trained(model), trained(twin))


def test_dropout_stays_with_a_given_rate_without_a_head_and_in_a_writer():
    given = classifier()
    embedder = peft.get_peft_model(bert(hidden_dropout_prob=0.3).bert, GSConfig(block_size=4))
    writer = peft.get_peft_model(llama(), GSConfig(task_type="CAUSAL_LM", block_size=6))
    norm = writer.base_model.model.model.norm
    writer.base_model.model.model.norm = torch.nn.Sequential(norm, torch.nn.Dropout(0.3))
    for model, lr in ((given, 1e-3), (embedder, None), (writer, None)):
        optimizer = for_finetuning(model.train(), lr)
        assert is_noisy(model) and optimizer.param_groups


def test_the_pause_leaves_nothing_behind():
    model = classifier()
    optimizer = for_finetuning(model)
    take_steps(model, optimizer, range(1))
    with pytest.raises(IndexError):
        model(TOKENS + 10_000)
    assert {m.p for m in model.modules() if isinstance(m, torch.nn.Dropout)} == {0.3}
    assert is_noisy(copy.deepcopy(model)) and not is_noisy(model)
    del optimizer
    gc.collect()
    assert is_noisy(model)


def test_the_pause_ends_when_another_optimiser_takes_over():
    model, other = classifier(), classifier()
    unused = for_finetuning(model)
    take_steps(other, gs.optim.RiemannianAdam(other, 1e-3), range(1))
    assert take_steps(model, gs.optim.RiemannianAdam(model, 1e-3), range(2)) == [False, True]
    assert not unused.state


@pytest.mark.parametrize("stop", [2, 4])
def test_a_loop_resumes_bit_for_bit_also_in_a_used_optimiser(stop):
    model = classifier()
    optimizer = for_finetuning(model)
    take_steps(model, optimizer, range(stop))
    weights, state = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    take_steps(model, optimizer, range(stop, 6))
    whole, fresh = trained(model), classifier()
    for resumed, its_optimizer in ((model, optimizer), (fresh, for_finetuning(fresh))):
        resumed.load_state_dict(weights)
        its_optimizer.load_state_dict(copy.deepcopy(state))
        take_steps(resumed, its_optimizer, range(stop, 6))
        assert torch.equal(trained(resumed), whole)


def test_a_compiled_model_gets_its_dropout_back():
    model = classifier()
    optimizer = for_finetuning(model)
    compiled = torch.compile(model, backend="eager")
    assert take_steps(compiled, optimizer, range(4)) == [False] * 3 + [True]


@pytest.mark.parametrize(("settings", "paused"), [({}, 3), ({"learning_rate": 1e-3}, 0)])
def test_dropout_waits_in_a_trainer(settings, paused, tmp_path):
    def run(checkpoint=None):
        model, rates = classifier(), []
        args = transformers.TrainingArguments(
            tmp_path, max_steps=5, save_steps=2, use_cpu=True, **settings
        )
        trainer = transformers.Trainer(model, args, train_dataset=ROWS)
        prepare_trainer(prepare_trainer(trainer))
        model.bert.embeddings.dropout.register_forward_hook(lambda m, *_: rates.append(m.p))
        trainer.train(checkpoint)
        assert model.bert.embeddings.dropout.p == 0.3
        return rates, trained(model)

    rates, whole = run()
    assert rates == [0] * paused + [0.3] * (5 - paused)
    later, resumed = run(str(tmp_path / "checkpoint-2"))
    assert later == rates[2:] and torch.equal(resumed, whole)
