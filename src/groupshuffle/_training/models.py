"""Load a pretrained model for a task, and put an adapter on it."""

import hashlib
import os
from pathlib import Path
from typing import Any

import peft
import safetensors
import torch
import transformers
from transformers.models.auto.modeling_auto import MODEL_FOR_MASKED_LM_MAPPING_NAMES

from groupshuffle._readers.labels import Labels
from groupshuffle._training.memory import four_bit_config, keep_differentiable
from groupshuffle.peft._heads.fitting import BODY
from groupshuffle.peft._tuner import GSModel

DEFAULT_MAX_LENGTH = 256


def resolve_model(name: str) -> str:
    """Make a folder's path absolute, so that it is still found from another directory."""
    if os.path.isdir(name):
        if not os.path.isfile(os.path.join(name, "config.json")):
            raise FileNotFoundError(
                f"{name} has no config.json; give a whole transformers model "
                "(`groupshuffle merge` makes one from an adapter)"
            )
        return os.path.abspath(name)
    if name.startswith((".", "~")) or os.path.isabs(name):
        raise FileNotFoundError(f"the model folder {name} does not exist")
    return name


def identify_model(name: str) -> str:
    """A hub name, or the digest of a folder, which then may move but not change."""
    if not os.path.isdir(name):
        return name
    digest = hashlib.sha256()
    for path in [Path(name, "config.json"), *sorted(Path(name).glob("*.safetensors"))]:
        with open(path, "rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]


def load_tokenizer(name: str) -> Any:
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    # Without its files a tokenizer still loads, and reads every word as unknown.
    if len(tokenizer) <= len(set(tokenizer.all_special_tokens)):
        raise FileNotFoundError(f"{name} has no tokenizer files; save the tokenizer there too")
    if tokenizer.pad_token is None:
        if tokenizer.eos_token is None:
            raise ValueError(f"the tokenizer of {name} has neither a padding nor an end token")
        tokenizer.pad_token = tokenizer.eos_token
    return tokenizer


def longest_input(name: str, tokenizer: Any) -> int:
    config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
    positions = getattr(config, "max_position_embeddings", None) or tokenizer.model_max_length
    if "roberta" in config.model_type:  # its positions start after the padding index
        positions -= config.pad_token_id + 1
    return min(positions, tokenizer.model_max_length)


def load_base(
    name: str,
    labels: Labels | None,
    tokenizer: Any,
    dtype: str = "float32",
    four_bit_on: torch.device | None = None,
) -> tuple[Any, list[str]]:
    """Return the model, and the names of the modules that its checkpoint left random.

    With `four_bit_on`, its layers are rounded to four bits as they arrive on that device.
    """
    options: dict[str, Any] = {}
    if labels is None:
        loader: Any = transformers.AutoModelForCausalLM
    else:
        loader = transformers.AutoModelForSequenceClassification
        classes = labels.classes or ("score",)
        classification = f"{'multi' if labels.multiple else 'single'}_label_classification"
        options = {
            "id2label": dict(enumerate(classes)),
            "label2id": {label: i for i, label in enumerate(classes)},
            "problem_type": classification if labels.classes else "regression",
            "ignore_mismatched_sizes": True,
        }
    if four_bit_on is not None:
        options["quantization_config"] = four_bit_config(loader, name, dtype)
        options["device_map"] = {"": four_bit_on}
    try:
        model, report = loader.from_pretrained(
            name,
            dtype=dtype,
            use_safetensors=True,
            trust_remote_code=False,
            output_loading_info=True,
            **options,
        )
    except safetensors.SafetensorError as error:
        raise ValueError(f"the weights of {name} are truncated or damaged: {error}") from None
    keep_differentiable(model)
    config = model.config
    bidirectional = config.model_type in MODEL_FOR_MASKED_LM_MAPPING_NAMES
    if labels is None and bidirectional and not getattr(config, "is_decoder", False):
        raise ValueError(
            f"{name} is a {config.model_type} encoder and cannot learn to continue text; "
            "give it a file with labels, or choose a causal language model"
        )
    config.pad_token_id = tokenizer.pad_token_id
    keys = {*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}
    if lost := sorted(key for key in keys if labels is None or BODY.search(key)):
        raise ValueError(f"{name} lacks weights that fit its config.json, such as {lost[0]}")
    return model, sorted({key.rpartition(".")[0] for key in keys})


def adapter_options(model: Any, fresh_modules: list[str], causal: bool) -> dict[str, Any]:
    """The arguments that every peft configuration for this model shares."""
    # peft trains and saves the head. A random pooler needs the same, or reloading would lose it.
    heads = ("classifier", "score", "pre_classifier")
    extra = [name for name in fresh_modules if name.partition(".")[0] not in heads]
    is_known = model.config.model_type in GSModel.target_module_mapping
    return {
        "target_modules": None if is_known else "all-linear",
        "task_type": "CAUSAL_LM" if causal else "SEQ_CLS",
        "modules_to_save": extra or None,
    }


def attach(model: Any, config: peft.PeftConfig, device: torch.device) -> Any:
    """Wrap the model for training. What trains is float32, whatever the base is."""
    adapted = peft.get_peft_model(model, config)
    for parameter in adapted.parameters():
        if parameter.requires_grad:
            parameter.data = parameter.data.float()
    return adapted.to(device)


def count_trainable(model: torch.nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad)
