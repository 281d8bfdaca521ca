import warnings
from pathlib import Path

import peft
import pytest
import torch
import transformers
from adapter_kit import TOKENS, adapt, apart, close, config, llama, rotations
from safetensors.torch import load_file

import groupshuffle as gs
from groupshuffle.peft import GSConfig, prepare_trainer

DATA = [{"input_ids": row, "labels": row} for row in TOKENS]


def trainer_for(model, folder, extra=None, **settings):
    defaults = {
        "max_steps": 4,
        "learning_rate": 1e-2,
        "per_device_train_batch_size": 2,
        "save_strategy": "no",
        "logging_steps": 1,
        "use_cpu": True,
        "disable_tqdm": True,
    }
    args = transformers.TrainingArguments(str(folder), **defaults | settings)
    return transformers.Trainer(model, args, train_dataset=DATA, eval_dataset=DATA, **extra or {})


def small(**options):
    return adapt(llama(num_hidden_layers=1), task_type="CAUSAL_LM", block_size=6, **options)


def trained(model):
    return torch.cat([p.detach().flatten() for p in model.parameters() if p.requires_grad])


def loss(model):
    return model(TOKENS, labels=TOKENS).loss


@pytest.mark.parametrize("balance", [None, False])
def test_trainer_equals_a_loop_with_the_same_schedule_clipping_and_decay(balance, tmp_path):
    model, twin = small(), small()
    settings = {"max_grad_norm": 0.5, "weight_decay": 0.3, "adam_beta1": 0.8, "adam_epsilon": 1e-4}
    trainer = trainer_for(
        model, tmp_path, warmup_steps=1, per_device_train_batch_size=4, **settings
    )
    prepare_trainer(trainer, euclidean_lr=3e-3, balance=balance).train()

    optimizer = gs.optim.for_finetuning(
        twin, 1e-2, euclidean_lr=3e-3, weight_decay=0.3, balance=balance
    )
    for group in optimizer.param_groups:
        group.update(betas=(0.8, 0.999), eps=1e-4)
    schedule = transformers.get_linear_schedule_with_warmup(optimizer, 1, 4)
    for logged in trainer.state.log_history[:4]:
        optimizer.zero_grad()
        loss(twin).backward()
        norm = float(gs.optim.clip_grad_norm_(twin, 0.5))
        assert norm > 0.5
        assert logged["grad_norm"] == pytest.approx(norm, rel=1e-3)
        optimizer.step()
        schedule.step()
    close(trained(model), trained(twin))
    assert loss(model) < loss(small()) - 0.1


@pytest.mark.filterwarnings("error:learning_rate")
def test_without_a_rate_the_trainer_searches_as_a_loop_does_and_resumes(tmp_path):
    def prepared(model, **settings):
        unset = {"learning_rate": transformers.TrainingArguments.learning_rate}
        trainer = trainer_for(model, tmp_path, max_steps=6, max_grad_norm=0, **unset, **settings)
        trainer.train_dataset = DATA[:1] * 10
        return prepare_trainer(trainer)

    model, twin, resumed = small(), small(), small(seed=1)
    trainer = prepared(model, save_strategy="steps", save_steps=2)
    trainer.train()
    optimizer = gs.optim.for_finetuning(twin, steps_per_epoch=5)
    schedule = transformers.get_linear_schedule_with_warmup(optimizer, 0, 6)
    for _ in range(6):
        optimizer.zero_grad()
        twin(TOKENS[:1], labels=TOKENS[:1]).loss.backward()
        optimizer.step()
        schedule.step()
    close(trained(model), trained(twin), 1e-4)
    found = [logged["found_lr"] for logged in trainer.state.log_history[:6]]
    assert found[0] == 1e-3 < found[1] < found[4] == found[5]
    prepared(resumed).train(str(tmp_path / "checkpoint-2"))
    assert torch.equal(trained(resumed), trained(model))


@pytest.mark.parametrize("options", [{"share": "b1"}, {"parametrization": "cayley"}], ids=str)
def test_resuming_is_exact(options, tmp_path):
    whole, resumed = small(**options), small(seed=1, **options)
    saving = trainer_for(whole, tmp_path, save_strategy="steps", save_steps=2)
    prepare_trainer(saving, euclidean_lr=1e-2).train()
    resuming = prepare_trainer(trainer_for(resumed, tmp_path), euclidean_lr=1e-2)
    resuming.train(str(tmp_path / "checkpoint-2"))
    apart(trained(whole), trained(small(**options)))
    assert torch.equal(trained(resumed), trained(whole))


def test_bf16_accumulation_checkpointing_and_the_best_model(tmp_path):
    model = small().bfloat16()
    trainer = trainer_for(
        model,
        tmp_path,
        bf16=True,
        gradient_accumulation_steps=2,
        gradient_checkpointing=True,
        eval_strategy="epoch",
        save_strategy="epoch",
        load_best_model_at_end=True,
        max_steps=2,
    )
    prepare_trainer(trainer).train()
    assert trainer.evaluate()["eval_loss"] == trainer.state.best_metric < loss(small())
    assert max(rotation.orthogonality_error() for rotation in rotations(model)) < 2e-6


@pytest.mark.parametrize("name", ["default", "poems"])
@pytest.mark.parametrize("through_peft", [True, False])
def test_any_adapter_resumes_and_ends_at_its_best_checkpoint(name, through_peft, tmp_path):
    def run(folder, checkpoint=None, **settings):
        model, given = llama(num_hidden_layers=1), config(modules_to_save=["norm"])
        if through_peft:
            model = peft.get_peft_model(model, given, name)
        else:
            model.add_adapter(given, name)
        extra = {"compute_metrics": lambda _: {"earliness": -trainer.state.global_step}}
        every = {
            "save_strategy": "steps",
            "eval_strategy": "steps",
            "save_steps": 2,
            "eval_steps": 2,
        }
        trainer = trainer_for(model, tmp_path / folder, extra, **every, **settings)
        prepare_trainer(trainer).train(checkpoint)
        return trainer, model

    best, model = run("best", load_best_model_at_end=True, metric_for_best_model="earliness")
    first, last = (row["eval_loss"] for row in best.state.log_history if "eval_loss" in row)
    assert abs(first - last) > 1e-3
    assert loss(model.eval()).item() == pytest.approx(first, abs=1e-5)
    _, resumed = run("resumed", str(tmp_path / "best" / "checkpoint-2"))
    assert loss(resumed.eval()).item() == pytest.approx(last, abs=1e-5)


def test_the_default_optimiser_fails_at_the_first_step_and_names_the_fixes(tmp_path):
    model = small()
    with pytest.raises(RuntimeError, match=r'groupshuffle\.optim.*prepare_trainer.*"cayley"'):
        trainer_for(model, tmp_path).train()
    assert torch.equal(trained(model), trained(small()))


def test_cayley_blocks_train_with_the_default_optimiser(tmp_path):
    model = small(parametrization="cayley")
    before = loss(model)
    trainer_for(model, tmp_path).train()
    assert loss(model) < before - 0.1


def test_a_riemannian_optimiser_is_kept_and_another_is_refused(tmp_path):
    model = small()
    optimizer = gs.optim.RiemannianSGD(model, lr=0.1, momentum=0.9)
    prepare_trainer(trainer_for(model, tmp_path, {"optimizers": (optimizer, None)})).train()
    assert optimizer.state
    assert loss(model) < loss(small())
    foreign = torch.optim.AdamW(model.parameters())
    with pytest.raises(ValueError, match="already has an optimiser"):
        prepare_trainer(trainer_for(model, tmp_path, {"optimizers": (foreign, None)}))


def test_deepspeed_is_refused_with_the_way_out(tmp_path):
    trainer = trainer_for(small(), tmp_path)
    trainer.is_deepspeed_enabled = True
    with pytest.raises(ValueError, match=r"flattened.*FSDP2"):
        prepare_trainer(trainer)


@pytest.mark.parametrize(
    ("parametrization", "rate", "euclidean_lr", "warning"),
    [
        ("riemannian", 5e-5, None, "almost still.*learning_rate=0.001"),
        ("riemannian", 2e-4, None, "almost still"),
        ("riemannian", 1e-3, None, None),
        ("cayley", 5e-5, None, "almost still"),
        ("cayley", 5e-4, None, None),
        ("cayley", 4e-3, None, "rate of 0.001, not learning_rate=0.004"),
        ("cayley", 4e-3, 2e-3, None),
    ],
)
def test_a_surprising_rate_is_followed_with_a_warning(
    parametrization, rate, euclidean_lr, warning, tmp_path
):
    trainer = trainer_for(small(parametrization=parametrization), tmp_path, learning_rate=rate)
    silence = warnings.catch_warnings(action="error")
    with pytest.warns(UserWarning, match=warning) if warning else silence:
        prepare_trainer(trainer, euclidean_lr=euclidean_lr)
    expected = rate if parametrization == "riemannian" else euclidean_lr or min(rate, 1e-3)
    assert trainer.create_optimizer().param_groups[0]["lr"] == expected


def test_sgd_is_followed_with_its_settings(tmp_path):
    model, twin = small(), small()
    settings = {"optim": "sgd", "optim_args": "momentum=0.5", "weight_decay": 0.3, "max_steps": 2}
    steady = {"lr_scheduler_type": "constant", "max_grad_norm": 0, "per_device_train_batch_size": 4}
    prepare_trainer(trainer_for(model, tmp_path, **settings, **steady)).train()
    optimizer = gs.optim.RiemannianSGD(twin, 1e-2, momentum=0.5, weight_decay=0.3)
    for _ in range(2):
        optimizer.zero_grad()
        loss(twin).backward()
        optimizer.step()
    close(trained(model), trained(twin))
    apart(trained(model), trained(small()), 1e-3)


@pytest.mark.parametrize(
    ("settings", "extra", "named"),
    [
        ({"optim": "adafactor"}, None, "optim='adafactor'"),
        ({"optim": "galore_adamw_layerwise"}, None, "optim='galore"),
        ({}, {"optimizer_cls_and_kwargs": (torch.optim.RMSprop, {"lr": 1e-2})}, "RMSprop"),
        ({}, {"optimizer_cls_and_kwargs": (torch.optim.AdamW, {"amsgrad": True})}, "amsgrad"),
    ],
)
def test_an_optimiser_that_is_not_followed_is_named(settings, extra, named, tmp_path):
    trainer = trainer_for(small(), tmp_path, extra, **settings)
    asked = trainer.args.optim
    with pytest.warns(UserWarning, match=f"{named}.*not followed"):
        optimizer = prepare_trainer(trainer).create_optimizer()
    assert isinstance(optimizer, gs.optim.RiemannianMuon)
    assert trainer.args.optim is asked


def test_cayley_blocks_keep_any_optimiser(tmp_path):
    trainer = trainer_for(small(parametrization="cayley"), tmp_path, optim="rmsprop")
    assert (
        type(prepare_trainer(trainer, euclidean_lr=1e-3).create_optimizer()).__name__ == "RMSprop"
    )


def test_a_subclass_keeps_its_rates_by_layer_and_its_decay(tmp_path):
    class ByLayer(transformers.Trainer):
        def create_optimizer(self, model=None):
            named = [(n, p) for n, p in self.model.named_parameters() if p.requires_grad]
            still = {"params": [p for n, p in named if "mlp" in n], "lr": 0.0}
            rest = {"params": [p for n, p in named if "mlp" not in n], "weight_decay": 0.25}
            self.optimizer = torch.optim.AdamW([still, rest], lr=3e-3, betas=(0.5, 0.6))
            return self.optimizer

    model = small()
    trainer = ByLayer(model, trainer_for(model, tmp_path).args, train_dataset=DATA)
    prepare_trainer(prepare_trainer(trainer)).train()
    for (name, now), before in zip(model.named_parameters(), small().parameters(), strict=True):
        moved = (now - before).abs().max() > 1e-5
        assert moved == (now.requires_grad and "mlp" not in name), name
    last = trainer.optimizer.param_groups[-1]
    assert (last["initial_lr"], last["weight_decay"], last["betas"]) == (3e-3, 0.25, (0.5, 0.6))


@pytest.mark.parametrize("wrapped", [True, False])
def test_a_run_that_began_without_a_part_of_its_head_goes_on_without_it(wrapped, tmp_path):
    stored = Path(__file__).parents[1] / "fixtures/trainer_v3"
    rows = [{"input_ids": [1 + i, 5, 9 - i], "labels": i % 2} for i in range(4)]
    expected = load_file(stored / "finished.safetensors")
    for checkpoint, steps in ((stored / "checkpoint-2", 1), (tmp_path / "1/checkpoint-3", 2)):
        model = transformers.AutoModelForSequenceClassification.from_pretrained(stored / "model")
        settings = GSConfig(task_type="SEQ_CLS", block_size=4)
        if wrapped:
            model = peft.get_peft_model(model, settings)
        else:
            model.add_adapter(settings)
        out = tmp_path / str(steps)
        args = transformers.TrainingArguments(
            out, learning_rate=1e-2, max_steps=4, save_steps=1, use_cpu=True
        )
        trainer = prepare_trainer(transformers.Trainer(model, args, train_dataset=rows))
        trainer.add_callback(SavesEachStep())
        with pytest.warns(UserWarning, match="did not train 'pooler'"):
            trainer.train(str(checkpoint))
        actual = load_file(out / "checkpoint-4/adapter_model.safetensors")
        torch.testing.assert_close(actual, expected, atol=1e-5, rtol=1e-4)


class SavesEachStep(transformers.TrainerCallback):
    def on_step_end(self, args, state, control, **_):
        control.should_save = True
