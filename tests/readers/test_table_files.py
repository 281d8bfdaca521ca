import csv
import io
import json
import unicodedata

import pytest

from groupshuffle._readers import text as text_module
from groupshuffle._readers.delimited import Dialect
from groupshuffle._readers.examples import ExampleReader

TEXTS = ["A fine, warm film", 'The café was "awful"', "Long; dull", '"Naïve" – it’s so', "no way"]
SCORES = [4.5, 0.25, 1.0, 3.75, 2.0]


def table(delimiter=",", header=("text", "score"), decimal=".", texts=TEXTS, **options):
    file = io.StringIO()
    rows = [(t, str(s).replace(".", decimal)) for t, s in zip(texts, SCORES, strict=True)]
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n", **options)
    writer.writerows([header, *rows] if header else rows)
    return file.getvalue()


def scores(examples):
    return [target * examples.labels.std + examples.labels.mean for target in examples.targets]


OBJECTS = [{"Text": text, "Score": score} for text, score in zip(TEXTS, SCORES, strict=True)]
FORMS = {
    "clean": table(),
    **{name: table().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": table().encode("cp1252"),
    "decomposed": unicodedata.normalize("NFD", table()),
    "windows line ends": table().replace("\n", "\r\n"),
    "old mac line ends": table().replace("\n", "\r"),
    "semicolons and decimal commas": table(";", decimal=","),
    "semicolons without a header": table(";", header=None, decimal=","),
    "quoted decimal commas": table(decimal=","),
    "declared delimiter": "sep=;\n" + table(";"),
    "quoted tsv": table("\t"),
    "tsv with stray quotes": table("\t", quoting=csv.QUOTE_NONE, quotechar=None),
    "all quoted": table("\t", quoting=csv.QUOTE_ALL),
    "empty rows": table().replace("\n", "\n\n,\n"),
    "empty columns": table().replace("\n", ",,\n"),
    "title": "Reviews, spring\n\n" + table(),
    "padded title": "Reviews;\n;\n" + table(";", header=("Meinung", "Note")),
    "header case": table(header=(" TEXT ", "Score")),
    "unknown header": table(header=("opinion", "mark")),
    "no header": table(header=None),
    "json lines": "\n\n".join(map(json.dumps, OBJECTS)),
    "json array": json.dumps(OBJECTS, indent=2),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    examples = read(FORMS[form])
    assert examples.texts == [TEXTS]
    assert scores(examples) == pytest.approx(SCORES)


def test_a_spreadsheets_unicode_text_is_a_table(read):
    assert read(table("\t").encode("utf-16"), "data.txt").texts == [TEXTS]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_quoted_line_breaks_stay_in_their_text(read, delimiter):
    texts = ["two\nlines", *TEXTS[1:]]
    assert read(table(delimiter, texts=texts)).texts == [texts]
    with pytest.raises(ValueError, match="line 8: the label is missing"):
        read(table(delimiter, texts=texts) + f"late{delimiter}\n")


def test_stray_quotes_in_tsv_swallow_no_rows(read):
    examples = read('text\tlabel\n"opens\t1\nbetween\t0\ncloses"\t1\n', "data.tsv")
    assert examples.texts == [['"opens', "between", 'closes"']]


def test_a_first_row_of_data_is_not_taken_for_a_header(read):
    examples = read("how are you,question\nit is late,comment\nwho is it,question\n")
    assert examples.targets.tolist() == [1, 0, 1]


def test_what_is_skipped_or_assumed_is_said(read, caplog):
    caplog.set_level("INFO", "groupshuffle")
    read(("My title\n" + table()).encode("cp1252"))
    assert "line 1: skipped 'My title'" in caplog.text
    assert "read as Windows-1252: line 4" in caplog.text


def test_another_code_page_must_be_named(read):
    content = "text,label\nхороший фильм,1\nплохой фильм,0\n".encode("cp1251")
    with pytest.raises(ValueError, match=r"line 2: .*--encoding"):
        read(content)
    assert read(content, dialect=Dialect(encoding="cp1251")).texts[0][0] == "хороший фильм"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("text,label\n", "no rows"),
        (b"PK\x03\x04", "Excel workbook"),
        (b"text,label\na\0,1\n", "line 2: a NUL"),
        ("text,label\né,1\n".encode() + b"\xe9,0\n", "line 3: byte 0xe9"),
        ("text,label\na,1\nb,\n", "line 3: the label is missing"),
        ("text,label\na,yes\nb,#N/A\n", "line 3: the label is missing"),
        ("text,label\na,1\n,0\n", "line 3: text is missing"),
        ("text,label\na,1\nb, c,0\nd,1\n", "line 3: 3 fields where the header has 2"),
        ("text\tlabel\na\t1\nb\nc\t0\n", "line 3: 1 fields"),
        ('text,label\na,1\n"b, c,0\nd,1\n', "line 3: a quote is not closed"),
        ("text,label\na,1\ntext,label\nb,0\n", "line 3: the header appears again"),
        ("text,score\na,1.5\nb,2\nTotal,3.5\n", "line 4: .* is a summary"),
        ("text,label\na,1\nb,1\n", "every label is '1'"),
        ("text,label\na,1\nb,2\nc,three\n", "line 4: .* not a number"),
        ("text,score\na,1.5\nb,2\nc,1e999\n", "line 4: .* not a finite number"),
        ('text,score\na,1.5\nb,"2,5"\nc,3\n', "line 3: .* decimal mark"),
        ("text\tscore\na\t1,234\nb\t2\nc\t3\n", "line 2: .* 1234 or 1.234; pass --decimal"),
        ("text,class,score\na,x,1\nb,y,2\n", "any of 'class', 'score'; name it with --label"),
        ("head,lead,label\na b,c d,1\ne f,g h,0\n", "any of 'head', 'lead'; name it with --text"),
        ("text\nfine, thanks\nnot so\n", "found no label"),
        ("one thing,red\nanother,blue\n", "line 1: .* --header or --no-header"),
        ("text,label\n" + "".join(f"t,{i}\n" for i in range(30)), "--task classification or"),
        ('{"text": "a", "label": 1}\n{"text": "b"', "line 2: not valid JSON"),
        ('{"text": "a", "label": 1}\n{"text": "b"}', "line 2: the label is missing"),
        ('{"text": "a", "label": {"b": 2}}', "line 1: 'label' holds objects"),
        (
            '{"text": ["a", "b"], "label": 1}\n{"text": "c", "label": 0}',
            "line 1: 'text' holds a list",
        ),
        ('{"text": "a", "label": 1, "label": 2}', "line 1: the key 'label' appears twice"),
        ('{"text": "\\ud83d", "label": 1}', "line 1: .* half of"),
        pytest.param("text,label\n" + "x" * 1_000_001 + ",1\n", "line 2: .* limit", id="field"),
        pytest.param('text,label\n"' + "x," * 500_001 + '",1\n', "line 2: .* limit", id="quoted"),
    ],
)
def test_faults_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=rf"data\.csv.*{message}"):
        read(content)


def test_a_file_over_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(text_module, "MAX_FILE_BYTES", 10)
    with pytest.raises(ValueError, match="over the limit"):
        read(table())


def test_overrides_settle_what_is_ambiguous(read):
    pairs = read(
        "head,lead,y,z\na b,c d,1,2\ne f,g h,0,3\n", text_columns=["LEAD", "1"], label_column="z"
    )
    assert (pairs.texts, pairs.labels.classes) == ([["c d", "g h"], ["a b", "e f"]], ("2", "3"))
    assert len(read("one thing,red\nand so,blue\n", dialect=Dialect(header=False)).targets) == 2
    thousands = "text\tscore\na\t1,234\nb\t2\nc\t3\n"
    assert scores(read(thousands, dialect=Dialect(decimal="."))) == pytest.approx([1234, 2, 3])
    assert read("text,label\na,1\nb,0\n", kind="regression").targets.tolist() == [1, -1]


def test_evaluation_labels_are_those_of_the_training_file(read):
    training = read("text,label\na,Yes\nb,no\nc,Yes\nd,YES \n")
    assert training.labels.classes == ("no", "Yes")
    assert read("Label;Text\nNO;x\nyes;y\n", "dev.csv", training).targets.tolist() == [0, 1]
    with pytest.raises(ValueError, match=r"dev.csv, line 3: the label 'maybe' is not in the train"):
        read("text,label\nx,no\ny,maybe\n", "dev.csv", training)
    assert read("text,label\na,10.0\nb,9\nc,10\nd,2\n").labels.classes == ("2", "9", "10")


def test_files_for_language_models(read):
    prose = "Well, then.\n  Go on, go.\n"
    assert read(prose, "play.txt").texts == [[prose]]
    assert read('{"text": " a "}\n{"text": "b"}').texts == [[" a ", "b"]]
    pairs = read('{"prompt": "2+2=", "completion": " 4"}')
    assert (pairs.texts, pairs.labels) == ([["2+2="], [" 4"]], None)
    assert read(table(), kind="causal").texts == [TEXTS]


@pytest.mark.parametrize(
    ("task", "rows", "columns", "classes"),
    [
        ("CoLA", (8551, 1043), 1, ("0", "1")),
        ("MRPC", (3668, 408), 2, ("0", "1")),
        ("RTE", (2490, 277), 2, ("entailment", "not_entailment")),
        ("STS-B", (5749, 1500), 2, ()),
        ("SST-2", (67349, 872), 1, ("0", "1")),
    ],
)
def test_the_glue_files_read_as_they_are(data_dir, warnings, task, rows, columns, classes):
    paths = [data_dir / "glue" / task / name for name in ("train.tsv", "dev.tsv")]
    training = ExampleReader().read(str(paths[0]))
    dev = ExampleReader().read(str(paths[1]), training)
    assert (len(training.targets), len(dev.targets)) == rows
    assert (len(training.texts), training.labels.classes) == (columns, classes)
    quotes = sum(text.count('"') for column in training.texts for text in column)
    assert quotes == paths[0].read_bytes().count(b'"')
    assert not warnings()
