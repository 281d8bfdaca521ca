import numpy as np
import pandas as pd
import pytest
from samples import MOODS, TEXTS, as_csv, as_jsonl, but, cycle

SETS = cycle(
    ["price"], ["price", "speed"], ["size"], ["speed", "price"], ["speed"], ["size", "speed"]
)
NAMES = ("price", "size", "speed")
HOT = [[int(name in labels) for name in NAMES] for labels in SETS]
NUMBERS = [[(2, 3, 14)[NAMES.index(name)] for name in labels] for labels in SETS]


def joined(lists, separator):
    return [separator.join(map(str, items)) for items in lists]


MULTI_LABEL = {
    "lists": (as_jsonl(text=TEXTS, labels=SETS), NAMES),
    "parquet": (pd.DataFrame({"text": TEXTS, "tags": SETS}).to_parquet(), NAMES),
    "python's lists": (as_csv(text=TEXTS, label=SETS), NAMES),
    "numpy's lists": (as_csv(text=TEXTS, label=map(np.array, SETS)), NAMES),
    **{
        mark: (as_csv(text=TEXTS, label=joined(SETS, mark)), NAMES)
        for mark in (",", "; ", "|", " ")
    },
    "numbers": (as_csv("\t", text=TEXTS, labels=joined(NUMBERS, ",")), ("2", "3", "14")),
    "indicators": (as_jsonl(text=TEXTS, labels=HOT), ("0", "1", "2")),
    "columns": (as_csv(text=TEXTS, **dict(zip(NAMES, zip(*HOT, strict=True), strict=True))), NAMES),
    "fasttext": (
        "".join(
            f"__label__{j} {t}\n" for j, t in zip(joined(SETS, " __label__"), TEXTS, strict=True)
        ),
        NAMES,
    ),
}


@pytest.mark.parametrize("kind", [None, "multi-label"])
@pytest.mark.parametrize("form", MULTI_LABEL)
def test_every_form_gives_the_same_sets(read, form, kind):
    content, classes = MULTI_LABEL[form]
    training = read(content, "data", kind=kind)
    assert (training.labels.classes, training.labels.multiple) == (classes, True)
    assert training.targets.dtype == bool and training.targets.tolist() == HOT
    assert read(content, "dev", training).targets.tolist() == HOT


def test_evaluation_sets_are_those_of_the_training_file(read):
    training = read(*MULTI_LABEL["lists"][:1], "a.jsonl")
    dev = read("text,labels\na,Speed\nb,\n", "dev.csv", training)
    assert dev.targets.tolist() == [[False, False, True], [False] * 3]
    with pytest.raises(ValueError, match="line 3: the label 'taste' is not in the training file"):
        read("text,labels\na,speed\nb,size|taste\n", "dev.csv", training)


@pytest.mark.parametrize(
    "labels",
    [
        ["-1", "0", "1"],
        ["-2", "-1", "0", "1", "2"],
        ["+", "-"],
        ["APAC", "EU", "NA"],
        ["none", "some"],
        ["Food, drink", "Home, garden"],
        ["negative", "positive", "very negative", "very positive"],
        ["[ham]", "[spam]"],
        ["Sci/Tech", "World"],
    ],
)
@pytest.mark.parametrize("name", ["label", "labels"])
def test_classes_that_look_like_something_else_stay(read, warnings, labels, name):
    examples = read(as_csv(text=TEXTS, **{name: cycle(*labels)}))
    assert (examples.labels.classes, examples.labels.multiple) == (tuple(labels), False)
    assert len(examples) == 24 and not warnings()


@pytest.mark.parametrize(
    ("labels", "mark"),
    [(cycle(0, 1, 2), "-1"), (MOODS, "-"), (MOODS, "NA"), (MOODS, "?"), (cycle(0, 1), "NA")],
)
def test_a_rare_mark_is_no_class_unless_it_is_kept(write, flagged, warnings, labels, mark):
    path = write(as_csv(text=TEXTS, label=but(labels, _4=mark)), "a.csv")
    examples = flagged().read(path)
    assert examples.texts == [TEXTS[:4] + TEXTS[5:]]
    assert [examples.labels.classes[i] for i in examples.targets] == [
        str(label) for label in labels[:4] + labels[5:]
    ]
    assert "line 6: the label is missing" in warnings()
    assert len(flagged().read(path, examples)) == 23
    assert mark in flagged("--keep-label", mark, "--task=classification").read(path).labels.classes


def test_r_tells_its_missing_value_from_north_america(read):
    labels = but(cycle('"EU"', '"NA"'), _4="NA", _5="NA")
    lines = (f'"{text}",{label}\n' for text, label in zip(TEXTS, labels, strict=True))
    examples = read('"text","label"\n' + "".join(lines))
    assert (examples.labels.classes, examples.targets.tolist()) == (("EU", "NA"), [0, 1] * 11)


def test_a_doubtful_minus_one_is_kept_with_a_warning(read, warnings):
    assert read(as_csv(text=TEXTS, label=but(cycle(0, 1), _4=-1))).labels.classes == (
        "-1",
        "0",
        "1",
    )
    assert "--skip-label -1" in warnings()


def test_words_for_nothing_can_be_classes(read, write, flagged):
    assert read(as_jsonl(text=TEXTS, label=cycle("nan", "eng")), "a").labels.classes == (
        "eng",
        "nan",
    )
    with pytest.raises(ValueError, match="line 2: the label is missing"):
        read(as_jsonl(text=TEXTS, label=but(MOODS, _1=float("nan"))), "a")
    path = write(as_csv(text=TEXTS, label=cycle("null", "late", "lost", "")), "a.csv")
    with pytest.raises(ValueError, match="--keep-label null"):
        flagged().read(path)
    examples = flagged("--keep-label", "null", "--skip-label", "").read(path)
    assert (examples.labels.classes, len(examples)) == (("late", "lost", "null"), 18)


def test_whole_numbers_from_zero_are_classes_at_any_count(read):
    examples = read(as_csv(text=["a b"] * 231, label=list(range(77)) * 3))
    assert examples.labels.classes == tuple(map(str, range(77)))
    with pytest.raises(ValueError, match="classes or amounts"):
        read(as_csv(text=["a b"] * 231, label=list(range(3, 80)) * 3))


def test_a_typographic_minus_makes_no_regression(read):
    assert read(as_csv(text=TEXTS, label=cycle("\u22121", 0, 1))).labels.classes == ("-1", "0", "1")


def test_codes_stay_apart(read):
    codes = ("1.1", "1.10", "1.2", "2.1")
    assert read(as_csv(text=TEXTS, category=cycle(*codes))).labels.classes == codes
    bare = "".join(f'{{"text": "a", "class": {code}}}\n' for code in cycle(*codes))
    assert read(bare, "a.jsonl").labels.classes == codes
    with pytest.raises(ValueError, match=r"'1.1' and '1.10' could be two classes"):
        read(as_csv(text=TEXTS, label=cycle(*codes)))


def test_a_comma_is_a_decimal_mark_only_for_a_cause(write, flagged):
    def first(labels, *flags, name="label"):
        examples = flagged(*flags).read(write(as_csv("\t", text=TEXTS, **{name: labels}), "a.tsv"))
        return examples.targets[0] * examples.labels.std + examples.labels.mean

    labels = cycle("3,14", "2", "14", "2,7")
    with pytest.raises(ValueError, match="--decimal comma or --task multi-label"):
        first(labels)
    assert first(labels, "--decimal", "comma") == pytest.approx(3.14)
    assert first(labels, name="score") == pytest.approx(3.14)
    for proof in ("3,05", "-1,5", "2,2"):
        assert first(but(labels, _5=proof)) == pytest.approx(3.14)


def test_lists_are_not_taken_for_what_they_are_not(read):
    assert not read(as_jsonl(text=TEXTS, labels=[[mood] for mood in MOODS]), "a").labels.multiple
    with pytest.raises(ValueError, match="one for each word"):
        read(as_jsonl(text=TEXTS, tags=cycle([0, 0, 0, 0, 3, 0])), "a")
    with pytest.raises(ValueError, match=r"line 2: .* pass --task multi-label"):
        read(as_jsonl(text=TEXTS, labels=SETS), "a", kind="classification")
    combined = read(MULTI_LABEL[","][0], kind="classification")
    assert len(combined.labels.classes) == 6
