"""One rank of the distributed adapter tests: `python adapter_workers.py RANK FOLDER`.

Every scenario returns its trained tensors, and test_adapter_distributed.py compares them with a
run in a single process. They share one launch because starting Python takes longer than they do.
"""

import os
import sys
import traceback
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
import transformers
from accelerate import DistributedType
from accelerate.state import AcceleratorState, PartialState
from adapter_kit import TOKENS, adapt, llama, mlp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecisionPolicy, fully_shard
from torch.nn.parallel import DistributedDataParallel

import groupshuffle as gs
from groupshuffle.peft import prepare_trainer

X = torch.randn(4, 8, 12, generator=torch.Generator().manual_seed(0))
# Blocks of 8 overlap at these widths and come in odd numbers; a shared one leaves a shard empty.
LAYOUTS = {
    "overlap": {"block_size": 8, "side": "both"},
    "sharing": {"block_size": 6, "share": "b1"},
}
FSDP_FILES = ("FULL_STATE_DICT", "SHARDED_STATE_DICT")
OPTIMIZERS = {
    "momentum": lambda model: gs.optim.RiemannianSGD(model, lr=0.1, momentum=0.9),
    "adam": lambda model: gs.optim.RiemannianAdam(model, lr=1e-2, eps=1e-4, weight_decay=0.1),
}


def sharded(model, **options):
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(model.base_model.model.up, mesh=mesh, **options)
    return fully_shard(model, mesh=mesh, **options)


ENGINES = {"ddp": DistributedDataParallel, "fsdp2": sharded}


def train(model, optimizer, batches):
    for batch in batches:
        rows = batch.chunk(2)[dist.get_rank()] if dist.is_initialized() else batch
        optimizer.zero_grad()
        (model(rows) - rows).square().mean().backward()
        gs.optim.clip_grad_norm_(model, 0.2)
        optimizer.step()


def trained(model):
    parts = [p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters()]
    return torch.cat([part.detach().flatten() for part in parts])


def train_and_resume(engine, layout, rule, folder):
    def start(seed):
        model = ENGINES[engine](adapt(mlp(), seed=seed, **LAYOUTS[layout]))
        return model, OPTIMIZERS[rule](model)

    def state(model, optimizer):
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))

    model, optimizer = start(0)
    train(model, optimizer, X[:2])
    checkpoint.save(state(model, optimizer), checkpoint_id=folder)
    train(model, optimizer, X[2:])
    getattr(model, "module", model).save_pretrained(folder, is_main_process=dist.get_rank() == 0)

    resumed, optimizer = start(1)
    stored = state(resumed, optimizer)
    checkpoint.load(stored, checkpoint_id=folder)
    set_state_dict(
        resumed, optimizer, model_state_dict=stored["model"], optim_state_dict=stored["optimizer"]
    )
    train(resumed, optimizer, X[2:])
    return {"whole": trained(model), "resumed": trained(resumed)}


def flattened(use_orig_params, folder):
    model = FullyShardedDataParallel(
        adapt(mlp()).requires_grad_(),
        device_id=torch.device("cpu"),
        use_orig_params=use_orig_params,
    )
    train(model, OPTIMIZERS["adam"](model), X[:1])


def mixed_precision(folder):
    policy = MixedPrecisionPolicy(torch.bfloat16, torch.float32)
    model = sharded(adapt(mlp(torch.bfloat16), **LAYOUTS["overlap"]), mp_policy=policy)
    train(model, OPTIMIZERS["momentum"](model), X)
    model.save_pretrained(folder, is_main_process=dist.get_rank() == 0)


def trainer_for(folder, seed=0, **settings):
    options = {"task_type": "CAUSAL_LM", "block_size": 6, "share": "b2"}
    model = adapt(llama(num_hidden_layers=1, use_cache=False), seed=seed, **options)
    args = transformers.TrainingArguments(
        str(folder),
        max_steps=3,
        learning_rate=1e-2,
        adam_epsilon=1e-4,
        per_device_train_batch_size=2 if dist.is_initialized() else 4,
        use_cpu=True,
        disable_tqdm=True,
        **settings,
    )
    data = [{"input_ids": row, "labels": row} for row in TOKENS]
    return prepare_trainer(transformers.Trainer(model, args, train_dataset=data))


def through_trainer(folder):
    trainer = trainer_for(folder)
    trainer.train()
    return trained(trainer.model)


@contextmanager
def fsdp_on_cpus():
    """accelerate ignores its FSDP plugin unless it finds accelerators. All else runs on gloo."""
    start = AcceleratorState.__init__

    def with_plugin(state, *args, fsdp_plugin=None, **kwargs):
        start(state, *args, **kwargs)
        if fsdp_plugin is not None:
            state.distributed_type, state.fsdp_plugin = DistributedType.FSDP, fsdp_plugin
            PartialState().distributed_type = DistributedType.FSDP

    with patch.object(AcceleratorState, "__init__", with_plugin), patch.dict(os.environ):
        yield
    AcceleratorState._reset_state(reset_partial_state=True)


def through_sharding_trainer(files, folder):
    fsdp = {"version": 2, "state_dict_type": files, "activation_checkpointing": True}
    results = {}
    for seed, (name, start) in enumerate([("whole", None), ("resumed", "whole/checkpoint-2")]):
        with fsdp_on_cpus():
            trainer = trainer_for(folder / name, seed, fsdp=True, fsdp_config=fsdp, save_steps=2)
            trainer.train(start and str(folder / start))
            assert all(hasattr(p, "device_mesh") for p in trainer.model.parameters())
            results[name] = trained(trainer.model)
            if files == "FULL_STATE_DICT":
                trainer.save_model(str(folder / "adapter"))
            else:
                trainer.model.save_pretrained(
                    folder / "adapter", is_main_process=not dist.get_rank()
                )
    return results


def merge_shards(folder):
    sharded(adapt(mlp())).merge_adapter()


SCENARIOS = {
    **{
        f"{engine}-{layout}-{rule}": partial(train_and_resume, engine, layout, rule)
        for engine in ENGINES
        for layout in LAYOUTS
        for rule in OPTIMIZERS
    },
    "fsdp1-flat": partial(flattened, False),
    "fsdp1-views": partial(flattened, True),
    "mixed-precision": mixed_precision,
    "merge-shards": merge_shards,
    "trainer": through_trainer,
    **{f"trainer-{files}": partial(through_sharding_trainer, files) for files in FSDP_FILES},
}


def main(rank, folder):
    # Trainer reads its place from the variables that torchrun would set.
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ["MASTER_ADDR"] = "127.0.0.1"
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    results = {}
    for name, scenario in SCENARIOS.items():
        try:
            results[name] = scenario(folder / name)
        except Exception:
            results[name] = traceback.format_exc()
    torch.save(results, folder / f"rank{rank}.pt")
    dist.barrier()
    # torch's caches keep the group alive. Its threads can then abort a normal exit, by freeing a
    # tensor while the interpreter shuts down.
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
