import bz2
import gzip
import hashlib
import io
import json
import lzma
import pickle
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from samples import MOODS, TEXTS, as_csv, as_jsonl, but, cycle, rows

from groupshuffle._readers import table as table_module
from groupshuffle._readers import text as text_module
from groupshuffle._readers.examples import ExampleReader
from groupshuffle._readers.formats import json_values

FRAME = pd.DataFrame({"text": TEXTS, "label": MOODS})
ROWS = rows(text=TEXTS, label=MOODS)
CSV = as_csv(text=TEXTS, label=MOODS).encode()
# What the first release computed for this content, and so what its checkpoints hold.
DIGEST = hashlib.sha256(json.dumps([[TEXTS], cycle(1, 0)]).encode()).hexdigest()[:16]


def saved(save, *arguments, **options):
    file = io.BytesIO()
    save(*arguments, file, **options)
    return file.getvalue()


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for place, value in cells.items():
            sheet[place] = value
    return saved(book.save)


def lines(form):
    return "".join(form.format(**row) + "\n" for row in ROWS)


FORMS = {
    "a.parquet": saved(FRAME.to_parquet),
    "indexed.parquet": saved(FRAME.set_axis(range(70, 22, -2)).to_parquet),
    "categories.parquet": saved(FRAME.astype({"label": "category"}).to_parquet),
    "parquet_named.csv": saved(FRAME.to_parquet),
    "a.feather": saved(FRAME.to_feather),
    "a.xlsx": saved(FRAME.to_excel, engine="openpyxl", startrow=2, startcol=1),
    "a.csv.gz": gzip.compress(CSV),
    "a.csv.bz2": bz2.compress(CSV),
    "a.csv.xz": lzma.compress(CSV),
    "a.csv.zst": pa.compress(CSV, "zstd", asbytes=True),
    "a.zip": zipped(**{"a.csv": CSV, "__MACOSX/._a.csv": b"x"}),
    "a.jsonl.gz": gzip.compress(as_jsonl(text=TEXTS, label=MOODS).encode()),
    **{
        f"{orient}.json": FRAME.to_json(orient=orient)
        for orient in ("columns", "index", "records", "split", "table", "values")
    },
    "lists.json": json.dumps(FRAME.to_dict("list")),
    "key.json": json.dumps({"version": "1.0", "message": "ok", "data": ROWS}),
    "other_key.json": json.dumps({"count": 24, "reviews": ROWS}, indent=1),
    "splits.json": json.dumps({"test": ROWS[:2], "train": ROWS}),
    "mongo.jsonl": as_jsonl(_id=TEXTS[::-1], id=range(24), text=TEXTS, label=MOODS),
    "fasttext.txt": lines("__label__{label} {text}"),
    "fasttext.train": lines("__label__{label} , {text}"),
    "fasttext_last.txt": lines("{text} __label__{label}"),
    "semicolons.txt": lines("{text};{label}"),
    "ats.txt": lines("{text}@{label}"),
    "header.txt": "feedback,mood\n" + lines("{text},{label}"),
    "index.csv": FRAME.set_axis(range(70, 22, -2)).set_axis(["words", "mood"], axis=1).to_csv(),
    "unnamed.csv": FRAME.set_axis([0, 1], axis=1).to_csv(),
    "r.tsv": '"text"\t"label"\n'
    + "".join(f'"{i + 1}"\t"{row["text"]}"\t"{row["label"]}"\n' for i, row in enumerate(ROWS)),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_format_gives_the_same_examples(read, name):
    examples = read(FORMS[name], name)
    assert (examples.texts, examples.labels.classes) == ([TEXTS], ("bad", "good"))
    assert examples.digest() == DIGEST


def test_the_digest_of_numbers_and_of_one_document_is_that_of_their_json(read):
    def digest(*content):
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]

    assert read("text,score\na,1\nb,2\nc,2\nd,1.0\n", kind="regression").digest() == digest(
        [[*"abcd"]], [-1.0, 1.0, 1.0, -1.0]
    )
    assert read('"Oh" 😀\n\n', "a.txt").digest() == digest([['"Oh" 😀\n']], [])
    many = [f"é {i}" for i in range(2500)]
    assert read(as_jsonl(text=many), "a.jsonl").digest() == digest([many], [])


def test_backslashes_may_escape_quotes(read):
    assert read('text,label\n"a \\"b\\", c",1\nd,0\n').texts == [['a "b", c', "d"]]


def test_a_sheet_is_chosen_by_name_or_by_its_header(write, warnings):
    data = {"B3": "text", "C3": "label", "B4": "fine", "C4": 1, "B5": 2024, "C5": 0}
    path = write(workbook(Notes={"A1": "About"}, Data=data), "a.xlsx")
    examples = ExampleReader().read(path)
    assert (examples.texts, examples.labels.classes) == ([["fine", "2024"]], ("0", "1"))
    assert "reading only 'Data'" in warnings()
    path = write(workbook(May=data, June=data | {"B7": "late"}), "b.xlsx")
    with pytest.raises(ValueError, match=r"'May', 'June'; name one, as in .*b.xlsx::May"):
        ExampleReader().read(path)
    assert len(ExampleReader().read(path + "::May")) == 2
    with pytest.raises(ValueError, match="row 7: the label is missing"):
        ExampleReader().read(path + "::June")


def test_a_folder_for_each_class(write, tmp_path, warnings):
    for split in ("train", "test"):
        for i, row in enumerate(ROWS[: 24 if split == "train" else 2]):
            write(row["text"] + "\n", f"imdb/{split}/{row['label']}/{i:02}.txt")
    for stray in ("urls.txt", "unsup/0.txt", "good/.DS_Store"):
        write("anything", f"imdb/train/{stray}")
    training = ExampleReader().read(str(tmp_path / "imdb"))
    assert training.texts == [TEXTS[1::2] + TEXTS[::2]]
    assert training.targets.tolist() == [0] * 12 + [1] * 12
    assert "urls.txt" in warnings() and "'unsup'" in warnings()
    assert len(ExampleReader().read(str(tmp_path / "imdb"), training)) == 2
    documents = ExampleReader().read(str(tmp_path / "imdb/train/good"))
    assert (documents.labels, documents.texts[0][0]) == (None, TEXTS[0] + "\n")


def test_a_class_may_be_named_train(write, tmp_path):
    for name in ("bus", "train"):
        write(f"The {name} is late", f"travel/{name}/0.txt")
    assert ExampleReader().read(str(tmp_path / "travel")).labels.classes == ("bus", "train")


def test_a_data_set_saved_by_datasets_or_named_on_the_hub(tmp_path, monkeypatch):
    import datasets

    features = datasets.Features(
        text=datasets.Value("string"), label=datasets.ClassLabel(names=["worse", "better"])
    )
    data = datasets.Dataset.from_dict({"text": TEXTS, "label": but(cycle(1, 0), _23=-1)}, features)
    splits = datasets.DatasetDict(train=data, test=data.select(range(4)))
    splits.save_to_disk(tmp_path / "saved", num_shards={"train": 3, "test": 1})
    for name, split in splits.items():
        split.to_parquet(tmp_path / "clone" / "data" / f"{name}-00000-of-00001.parquet")

    def load_dataset(name, config, streaming):
        if name != "someone/reviews":
            raise ConnectionError("no such data set")
        return {key: split.to_iterable_dataset() for key, split in splits.items()}

    monkeypatch.setattr(datasets, "load_dataset", load_dataset)
    monkeypatch.chdir(tmp_path)
    for source in ("saved", "clone", "someone/reviews", "hf://datasets/someone/reviews"):
        training = ExampleReader().read(source)
        assert (training.texts, training.labels.classes) == ([TEXTS[:23]], ("worse", "better"))
        assert training.targets.tolist() == cycle(1, 0)[:23]
        assert len(ExampleReader().read(source, training)) == 4
        assert len(ExampleReader().read(source + "::test")) == 4
    with pytest.raises(ValueError, match=r"no file here, and the hub did not give it \(no such"):
        ExampleReader().read("someone/else")
    for mistyped in ("nowhere/train.csv", "saved/trian"):
        with pytest.raises(FileNotFoundError):
            ExampleReader().read(mistyped)


POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n"
PAGE = "<!DOCTYPE html>\n<html><body>Sign in</body></html>\n"
REFUSED = [
    *((POINTER, name, "Git LFS pointer.*git lfs pull") for name in ("a.txt", "a.parquet", "a.csv")),
    *((PAGE, name, "web page") for name in ("a.csv", "a.jsonl", "a.parquet")),
    ("404: Not Found", "a.txt", "server's error"),
    ('{"error": "Invalid credentials"}', "a.json", "server's error"),
    (pickle.dumps(ROWS), "a.pkl", "pickle"),
    (zipped(**{"a/data.pkl": b"x"}), "a.pt", "pickle"),
    (zipped(a=CSV, b=CSV), "a.zip", "zip archive of 2 files"),
    (zipped(a=CSV)[:50] + zipped(a=CSV)[51:], "a.zip", "damaged"),
    (gzip.compress(CSV)[:-20], "a.csv.gz", "cut short"),
    (FORMS["a.parquet"][:-20], "a.parquet", "Parquet file that is damaged"),
    (FORMS["a.xlsx"][:-200], "a.xlsx", "damaged"),
    (json.dumps(ROWS)[:-1], "a.json", "array is not closed"),
    ('{"text": ' + "[" * 50_000 + "]" * 50_000 + "}", "a.json", "nested too deeply"),
    ('{"text": "a", "x": ' + "[" * 200 + "]" * 200 + "}", "a.json", "nested too deeply"),
    (workbook(a={"A1": "text", "XFD1000000": 1}), "a.xlsx", "over the limit of 20,000,000 cells"),
    ("a," * 20_000 + "b\n" + "1," * 20_000 + "1\n", "a.csv", "limit of 10,000 columns"),
]


@pytest.mark.parametrize(("content", "name", "message"), REFUSED, ids=range(len(REFUSED)))
def test_what_is_no_data_is_named(read, content, name, message):
    with pytest.raises(ValueError, match=message):
        read(content, name)


def test_a_web_page_is_plain_text_only_with_a_warning(read, warnings):
    assert read(PAGE, "a.txt").texts == [[PAGE]]
    assert "HTML" in warnings()


def test_limits_hold_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(text_module, "MAX_FILE_BYTES", 20_000)
    repeated = pa.table({"text": ["word " * 200] * 100, "label": [0, 1] * 50})
    for name, content in {
        "a.csv.gz": gzip.compress(CSV * 100),
        "a.zip": zipped(a=CSV * 100),
        "a.parquet": saved(pyarrow.parquet.write_table, repeated),
        "a.feather": saved(repeated.to_pandas().to_feather),
        "a.xlsx": workbook(a={f"A{i}": f"{i:0200}" for i in range(1, 200)}),
    }.items():
        with pytest.raises(ValueError, match=r"over the limit of .* once unpacked"):
            read(content, name)


def test_the_limits_on_cells_and_on_one_json_object(read, monkeypatch):
    monkeypatch.setattr(json_values, "_WINDOW_BYTES", 200)
    monkeypatch.setattr(json_values, "MAX_VALUE_BYTES", 500)
    assert len(read(FORMS["records.json"], "a.json")) == 24
    with pytest.raises(ValueError, match="one JSON object is over the limit"):
        read(FORMS["index.json"], "a.json")
    monkeypatch.setattr(table_module, "MAX_CELLS", 40)
    for name in ("records.json", "a.parquet", "a.xlsx", "a.jsonl.gz", "a.csv.gz"):
        with pytest.raises(ValueError, match="over the limit of 40 cells"):
            read(FORMS[name], name)
