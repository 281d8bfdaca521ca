"""Made-up columns, and the ways to save them."""

import csv
import io
import json

THINGS = "kettle lamp blanket printer backpack toaster monitor ladder teapot pillow radio vase"
TEXTS = [
    f"The {thing} {end}" for thing in THINGS.split() for end in ("works well", "broke at once")
]
QUESTIONS = [f"How many cups are in box {i}?" for i in range(len(TEXTS))]
ANSWERS = [f"There are {i} cups in it." for i in range(len(TEXTS))]


def cycle(*values):
    return [values[i % len(values)] for i in range(len(TEXTS))]


MOODS = cycle("good", "bad")


def but(values, **changes):
    """The values, but for the rows named as in `_3="x"`."""
    return [changes.get(f"_{i}", value) for i, value in enumerate(values)]


def rows(**columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def as_jsonl(**columns):
    return "".join(json.dumps(row) + "\n" for row in rows(**columns))


def as_csv(delimiter=",", **columns):
    file = io.StringIO()
    lines = [columns, *zip(*columns.values(), strict=True)]
    csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(lines)
    return file.getvalue()


def turn(role, content):
    return {"role": role, "content": content}


CHATS = [[turn("user", q), turn("assistant", a)] for q, a in zip(QUESTIONS, ANSWERS, strict=True)]
