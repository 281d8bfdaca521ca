"""What we expect of the private names of peft and transformers. A failure means one has changed."""

import ast
import inspect
import re
import sys
from collections import namedtuple
from functools import cache
from pathlib import Path

import peft
import pytest
import transformers
from adapter_kit import bert, mlp
from peft.tuners.tuners_utils import BaseTuner, check_target_module_exists
from torch import nn
from transformers.integrations import PeftAdapterMixin

import groupshuffle as gs
from groupshuffle.peft import GSConfig
from groupshuffle.peft._libraries import private

SOURCE, PACKAGE = Path(private.__file__), Path(gs.__file__).parent
PRIVATE = r"_[A-Za-z]\w*"
# Our subclasses define these for the libraries to call, so they cannot stand in private.py.
OVERRIDDEN = {
    "GSModel": {
        "_check_merge_allowed",
        "_check_target_module_exists",
        "_check_tied_modules",
        "_create_and_replace",
        "_enable_peft_forward_hooks",
        "_get_adapter_state_dict",
        "_remap_adapter_state_dict_for_load",
        "_remove_adapter_name_from_key",
        "_replace_module",
        "_unload_and_optionally_merge",
    },
    "GSLayer": {"_move_adapter_to_device_of_base_layer"},
    "GSLinearLayer": {"_get_additive_delta"},
    "PackedQuantizer": {
        "_process_model_after_weight_loading",
        "_process_model_before_weight_loading",
    },
}


@cache
def library_source():
    """Both libraries, but for the single architectures and the methods other than LoRA."""
    patterns = {
        peft: ("*.py", "utils/*.py", "tuners/*.py", "tuners/lora/layer.py"),
        transformers: ("*.py", "[gu]*/*.py", "*/peft.py", "quantizers/base.py", "models/auto/*.py"),
    }
    return "\n".join(
        path.read_text("utf-8")
        for library, wanted in patterns.items()
        for pattern in wanted
        for path in Path(library.__file__).parent.glob(pattern)
    )


@cache
def our_nodes():
    trees = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
    return [(path, node) for path, tree in trees.items() for node in ast.walk(tree)]


def test_pefts_tables_hold_our_method():
    config = GSConfig(block_size=4, target_modules="all-linear")
    assert type(peft.get_peft_config({"peft_type": config.peft_type})) is GSConfig
    assert isinstance(peft.get_peft_model(mlp(), config).base_model, BaseTuner)


def test_all_linear_leaves_out_the_head():
    model = bert()
    linear = {module for module in model.modules() if isinstance(module, nn.Linear)}
    assert private.linear_layers(model, "SEQ_CLS") == linear - {model.classifier}


def test_excluded_differs_from_unmatched():
    config = peft.LoraConfig(target_modules=["a"], exclude_modules=["b"])
    verdicts = [check_target_module_exists(config, name) for name in "abc"]
    assert list(map(private.is_excluded, verdicts)) == [False, True, False]


def test_names_are_shortened_and_unwrapped():
    assert private.shortest_endings(["a.q", "b.q"], ["a.q", "b.q", "a.k"]) == {"q"}
    assert private.key_of("a._checkpoint_wrapped_module.b") == "a.b"


@pytest.mark.parametrize(
    ("task", "kind"),
    [
        ("SEQ_CLS", transformers.BertForSequenceClassification),
        ("TOKEN_CLS", transformers.BertForTokenClassification),
        ("QUESTION_ANS", transformers.BertForQuestionAnswering),
    ],
)
def test_the_heads_that_peft_saves(task, kind):
    model = peft.get_peft_model(bert(kind), peft.LoraConfig(task_type=task))
    assert set(model.active_peft_config.modules_to_save) == set(private.heads_saved_by(task))


def test_a_conversion_names_its_model_and_rank():
    assert {"model", "rank"} <= set(inspect.signature(peft.convert_to_lora).parameters)
    assert private.conversion_request() is None


def test_the_flag_of_an_adapted_model():
    model = bert()
    model.add_adapter(peft.LoraConfig())
    private.mark_adapted(model, False)
    with pytest.raises(ValueError, match="No adapter"):
        model.active_adapters()
    private.mark_adapted(model, True)
    assert model.active_adapters() == ["default"]


def test_keys_are_renamed_and_reported():
    assert private.renaming_of(bert(), None)("a.LayerNorm.gamma") == "a.LayerNorm.weight"
    assert "_checkpoint_conversion_mapping" in inspect.getsource(peft.peft_model)
    report = private.clean_loading_report()
    assert type(report).__name__ in inspect.getsource(PeftAdapterMixin.load_adapter)
    assert not report.missing_keys


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("_clip_grad_norm", ["model"]),
        ("_load_best_model", []),
        ("_load_from_checkpoint", ["resume_from_checkpoint", "model"]),
    ],
)
def test_trainer_calls_the_methods_that_we_replace(name, parameters):
    method = getattr(transformers.Trainer, name)
    assert list(inspect.signature(method).parameters) == ["self", *parameters]
    assert f"self.{name}(" in inspect.getsource(inspect.getmodule(method))


def test_an_auto_class_knows_its_models():
    auto = transformers.AutoModelForSeq2SeqLM
    assert private.has_class_for(auto, transformers.T5Config())
    assert not private.has_class_for(auto, transformers.BertConfig())


def test_a_missing_file_is_no_error(tmp_path):
    (tmp_path / "here.json").touch()
    assert private.file_if_present(str(tmp_path), None, "here.json") == str(tmp_path / "here.json")
    assert private.file_if_present(str(tmp_path), None, "absent.json") is None


def test_the_libraries_call_what_we_override():
    called = set(re.findall(rf"\.({PRIVATE})\(", library_source()))
    classes = {node.name: node for _, node in our_nodes() if isinstance(node, ast.ClassDef)}
    for name, listed in OVERRIDDEN.items():
        defined = {node.name for node in classes[name].body if isinstance(node, ast.FunctionDef)}
        assert defined & called == listed, name


def names_reached_by(node):
    match node:
        case ast.Attribute(attr=name) | ast.keyword(arg=str(name)):
            return [name]
        case ast.Subscript(slice=ast.Constant(value=str(name))):
            return [name]
        case ast.Call(
            func=ast.Name(id="getattr" | "hasattr" | "setattr"),
            args=[_, ast.Constant(value=name), *_],
        ):
            return [name]
        case ast.ImportFrom(module=str(module)) if re.match(r"(peft|transformers)\b", module):
            return [*module.split("."), *(alias.name for alias in node.names)]
    return []


def names_defined_by(node):
    match node:
        case ast.ClassDef(body=body):
            fields = [n.target for n in body if isinstance(n, ast.AnnAssign)]
            methods = [n.name for n in body if isinstance(n, ast.FunctionDef)]
            return [*methods, *map(ast.unparse, fields)]
        case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
            return [name]
    return []


def test_no_other_file_uses_a_private_name_of_theirs():
    ours = {name for _, node in our_nodes() for name in names_defined_by(node)}
    # torch's, Python's and accelerate's, which the libraries use too
    of_others = {*dir(nn.Module()), "_metadata", *dir(namedtuple("Row", "")), *dir(sys), "_hf_hook"}
    theirs = set(re.findall(rf"\b{PRIVATE}", library_source())) - ours - of_others
    uses = [
        (path, name)
        for path, node in our_nodes()
        for name in names_reached_by(node)
        if name in theirs and path.name != "_torch_private.py"
    ]
    assert (SOURCE, "_model_mapping") in uses
    found = [f"{path.relative_to(PACKAGE)}: {name}" for path, name in uses if path != SOURCE]
    assert found == [], "move these to peft/_libraries/private.py"
