"""One table gets the same roles in every format, and a model reads its files as in training."""

import csv
import io
import json
import random
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastcrf import read
from fastcrf.cli.main import main

WORDS = {"PER": ["Mira", "Tove", "Ivo"], "LOC": ["Cork", "Graz"], "": ["went", "to", "saw", "and"]}
TITLES = {
    "word": ["word", "token", "TOKEN", "tokens"],
    "pos": ["pos", "tag", "POS"],
    "label": ["label", "ner", "ner_tags", "labels"],
}


def random_table(seed):
    """Return sequences of rows, each a dict. The label follows from the word."""
    rng = random.Random(seed)
    kinds = [
        [rng.choice(["PER", "LOC", "", ""]) for _ in range(rng.randint(2, 7))] for _ in range(12)
    ]
    return [
        [
            {
                "word": rng.choice(WORDS[k]),
                "pos": rng.choice(["NN", "VB", "IN"]),
                "label": f"B-{k}" if k else "O",
            }
            for k in run
        ]
        for run in kinds
    ]


def rows_as(delimiter, table, roles, titles, has_ids):
    lines = [["sentence_id"] * has_ids + titles] if titles else []
    for number, run in enumerate(table):
        lines += [[f"s{number}"] * has_ids + [row[role] for role in roles] for row in run]
        lines += [[]] * (not has_ids or delimiter == " ")
    return "".join(delimiter.join(line) + "\n" for line in lines)


def spellings(table, roles, titles):
    """Yield each file's name and text, and whether it gives inputs beside the word."""
    for delimiter, name in (",", "a.csv"), (";", "a.csv"), ("\t", "a.tsv"), (" ", "a.txt"):
        for header in titles, []:
            for has_ids in False, True:
                if not (delimiter == " " and header and has_ids):
                    yield name, rows_as(delimiter, table, roles, header, has_ids), True
    records = [
        {t: [row[r] for row in run] for r, t in zip(roles, titles, strict=True)} for run in table
    ]
    for ids in {}, {"id": 7}:
        yield "a.jsonl", "".join(json.dumps(ids | record) + "\n" for record in records), False
        text = io.StringIO()
        csv.writer(text).writerows(
            [[*ids, *titles], *([*ids.values(), *r.values()] for r in records)]
        )
        yield "a.csv", text.getvalue(), False
    yield (
        "a.conllup",
        f"# global.columns = {' '.join(titles)}\n" + rows_as("\t", table, roles, [], False),
        False,
    )
    yield "a.txt", "".join("\t".join(map(" ".join, r.values())) + "\n" for r in records), False


@settings(max_examples=12, deadline=None)
@given(
    st.integers(0, 10**6),
    st.sampled_from([("word", "label"), ("word", "pos", "label"), ("label", "word")]),
    st.fixed_dictionaries({role: st.sampled_from(names) for role, names in TITLES.items()}),
)
def test_a_table_has_the_same_roles_in_every_format(tmp_path_factory, seed, roles, names):
    table, folder = random_table(seed), tmp_path_factory.mktemp("roles")
    labels = [[row["label"] for row in run] for run in table]
    for name, text, has_inputs in spellings(table, roles, [names[role] for role in roles]):
        (path := folder / name).write_text(text)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            X, y = read(path)
        has_pos = has_inputs and "pos" in roles
        tokens = [[(r["word"], r["pos"]) if has_pos else r["word"] for r in run] for run in table]
        assert (X, y) == (tokens, labels), text


def scores(capfd, path, *flags):
    """Train with the flags, and score without them."""
    model = f"{path}.model"
    assert main(["train", str(path), "-m", model, "-q", "--c2", "0.01", *flags]) == 0
    capfd.readouterr()
    assert main(["eval", "-m", model, str(path), "--json"]) == 0
    return json.loads(capfd.readouterr().out)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(2))
def test_eval_without_flags_reads_each_file_as_train_did(tmp_path, capfd, seed):
    table = random_table(seed)
    for row in (row for run in table for row in run):  # a second level, that no default would take
        row["pos"] = "NNP" if row["word"].istitle() else "VB"
    roles, titles = ("word", "pos", "label"), ["word", "pos", "label"]
    for name, text, _ in spellings(table, roles, titles):
        (path := tmp_path / name).write_text(text)
        column = "pos" if "pos" in text else "-2"
        found = scores(capfd, path, f"--label-column={column}")
        assert (found["accuracy"], found["sequences"], "f1" in found) == (1, 12, False), text


TEXT = "Mira Holm went to Cork"
TOKENS, LABELS = TEXT.split(), ["B-PER", "I-PER", "O", "O", "B-LOC"]
SPANS = [(0, 9, "PER"), (18, 22, "LOC")]


@pytest.mark.parametrize(
    ("record", "flags"),
    [
        (
            {"text": TEXT, "spans": [{"from": a, "to": b, "what": k} for a, b, k in SPANS]},
            "--span-keys from,to,what",
        ),
        (
            {"text": TEXT, "labels": [["T1", k, a, b, TEXT[a:b]] for a, b, k in SPANS]},
            "--span-keys 2,3,1",
        ),
        (
            {"text": TEXT, "spans": [{"at": [a, b], "is": k} for a, b, k in SPANS]},
            "--span-keys at.0,at.1,is",
        ),
        (
            {"text": TEXT, "tokens": TOKENS, "spans": [[0, 2, "PER"], [4, 5, "LOC"]]},
            "--span-keys tokens",
        ),
        ({"cut": TOKENS, "ner": [[0, 1, "PER"], [4, 4, "LOC"]]}, "--columns cut"),
        (
            {
                "id": "0",
                "body": TEXT,
                "entities": [
                    {"text": TEXT[a:b], "start_offset": a, "end_offset": b, "label": k}
                    for a, b, k in SPANS
                ],
            },
            "--columns body",
        ),
    ],
)
def test_a_refusal_advises_flags_that_work_and_are_remembered(tmp_path, capfd, record, flags):
    (path := tmp_path / "a.json").write_text(json.dumps([record] * 3))
    assert main(["check", str(path)]) == 1
    assert capfd.readouterr().err.strip().endswith(f"pass {flags}")
    found = scores(capfd, path, *flags.split())
    assert (found["f1"], found["spans"]["PER"]["support"]) == (1, 3)


@pytest.mark.parametrize(
    "record",
    [
        {
            "tokens": TOKENS,
            "entities": [
                {"type": "PER", "start": 0, "end": 2},
                {"type": "LOC", "start": 4, "end": 5},
            ],
        },
        {
            "text": TEXT,
            "spans": [
                {"entity_type": k, "start_position": a, "end_position": b} for a, b, k in SPANS
            ],
        },
        {
            "text": TEXT,
            "entities": [{"index": {"begin": a, "end": b}, "type": k} for a, b, k in SPANS],
        },
    ],
)
def test_spans_are_found_by_evidence(read_files, record):
    assert read_files(json.dumps(record)) == ([TOKENS], [LABELS])
    assert not read_files.warned


def test_an_end_that_may_be_inclusive_is_a_doubt(read_files):
    record = json.dumps({"tokens": TOKENS, "ner": [[0, 1, "PER"]]})
    assert read_files(record)[1] == [["B-PER", "O", "O", "O", "O"]]
    assert "pass --span-keys tokens,inclusive" in read_files.warned
    assert read_files(record, span_keys=("tokens", "inclusive"))[1][0][:3] == LABELS[:3]
    with pytest.raises(ValueError, match="--span-keys is a,b;"):
        read_files(record, span_keys=("a", "b"))


def test_a_key_inside_a_cell_is_read_and_written(tmp_path, capfd, read_files):
    misc = [f"SpaceAfter=No|name={label}" if label != "O" else "_" for label in LABELS]
    rows = [
        f"{n}\t{w}\t_\tX\t_\t_\t0\tdep\t_\t{m}\n"
        for n, (w, m) in enumerate(zip(TOKENS, misc, strict=True), 1)
    ]
    text = ("".join(rows) + "\n") * 3
    assert read_files({"a": text}, label_column="MISC.name")[1] == [LABELS] * 3
    read_files({"a": text}, label_column="MISC")
    assert "pass --label-column MISC.name" in read_files.warned
    assert scores(capfd, tmp_path / "a", "--label-column", "MISC.name")["f1"] == 1
    assert main(["tag", "-m", "a.model", "a"]) == 0
    assert capfd.readouterr().out == text.replace("\t_\n", "\tname=O\n")


def conll(row, head="", between="\n"):
    run = "".join(
        row.format(n=n, w=w, y=y) + "\n"
        for n, (w, y) in enumerate(zip(TOKENS, LABELS, strict=True), 1)
    )
    return head + (run + between) * 12


@pytest.mark.parametrize(
    "text",
    [
        conll("{w}\t{y}", "<doc id='1'>\n", "<p>\t\n"),
        conll("{w},{y}", "word,label\n<doc>,\n"),
        conll("{n}\t{w}\t{y}", f"; {TEXT}\n", f"\n; {TEXT}\n"),
        conll("{n}\t{w}\t_\tX\t_\t_\t0\tdep\t_\t_\t{y}"),
        conll("{w}\t{y}\t", "TOKEN\tlabel\tnote\n").replace("B-LOC\t", "B-LOC\tchecked"),
        conll("{w}\t{y}", "TOKEN\tlabel\tnote\n").replace("B-LOC", "B-LOC\tchecked"),
        f"{' '.join(LABELS)}\t{TEXT}\n" * 12,
    ],
    ids=[
        "tags",
        "tags in CSV",
        "semicolons",
        "11 columns",
        "empty cells",
        "stripped",
        "labels first",
    ],
)
def test_layouts_of_public_corpora(read_files, text):
    assert read_files(text) == ([TOKENS] * 12, [LABELS] * 12)


def test_a_header_is_found_above_rows_without_spans(read_files):
    text = (
        "TOKEN\tNE-COARSE\tMISC\n# doc = 1\n" + "it\tO\t_\nis\tO\tEnd\n\n" * 60 + "Cork\tB-LOC\t_\n"
    )
    assert read_files(text, label_column=1)[1] == [["O", "O"]] * 60 + [["B-LOC"]]
    assert read_files("sentence_id,word,sensor_B,label\n1,a,2,x\n1,b,3,y\n")[1] == [["x", "y"]]


def test_an_input_that_is_filled_only_inside_spans_is_left_out(read_files):
    rng = random.Random(0)
    rows = [
        (w, y, "_" if y == "O" else f"Q{rng.randrange(999)}")
        for w, y in zip(TOKENS * 12, LABELS * 12, strict=True)
    ]
    text = "TOKEN\tNE\tLINK\n" + "".join("\t".join(r) + "\n" * (1 + (r[0] == "Cork")) for r in rows)
    assert read_files(text, label_column="NE")[0] == [TOKENS] * 12
    assert "'LINK' (column 2) holds the labels again" in read_files.warned
    assert read_files(text, label_column="NE", columns=["TOKEN", "LINK"])[0][0][2] == ("went", "_")


def test_measurements_are_pointed_to_the_classifier(read_files):
    read_files(
        "sentence_id,temp,label\n"
        + "".join(f"{n // 5},{n * 7 % 40}.5,s{n % 2}\n" for n in range(40))
    )
    assert "CRFClassifier" in read_files.warned


def test_wapitis_attributes_need_no_template(read_files):
    X, y = read_files("u:w=Mira u:title u:title B-PER\nu:w=went O\n")
    assert (X, y) == ([[{"u:w=Mira": 1, "u:title": 2}, {"u:w=went": 1}]], [["B-PER", "O"]])


def test_quotes_between_tabs_and_offsets_as_text_are_not_misread(read_files):
    assert read_files('"word"\t"label"\n"Cork"\t"B-LOC"\n') == ([["Cork"]], [["B-LOC"]])
    with pytest.raises(ValueError, match="is not a span"):
        read_files('{"tokens": ["a"], "entities": [{"start": "0", "end": "1", "type": "X"}]}')
