"""Each layout of public corpora is read exactly, or refused with the flag that settles it."""

import csv
import io
import json
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastcrf import read

X = [["Mira", "sings", "here"], ["Visit", "Lisbon"]]
Y = [["B-PER", "O", "O"], ["O", "B-LOC"]]


@pytest.fixture(scope="module")
def read_text(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layouts")

    def write_and_read(content, name="data", warns=False, **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = read(folder / name, **options)
        return [str(warning.message) for warning in caught] if warns else result

    return write_and_read


def rows(row, head="", above="", below="\n"):
    """Make a writer from the pattern of a row."""

    def write(X, y):
        lines, n = [head], 0
        for s, (words, labels) in enumerate(zip(X, y, strict=True), 1):
            lines.append(above.format(s=s, text=" ".join(words)))
            for t, (word, label) in enumerate(zip(words, labels, strict=True), 1):
                n += 1
                quoted = '"' + word.replace('"', '""') + '"'
                lines.append(row.format(s=s, t=t, n=n, w=word, q=quoted, y=label) + "\n")
            lines.append(below)
        return "".join(lines)

    return write


def records(dump, keys=("tokens", "tags")):
    return lambda X, y: dump(
        [dict(zip(keys, pair, strict=True)) for pair in zip(X, y, strict=True)]
    )


def json_lines(values):
    return "".join(json.dumps(value) + "\n" for value in values)


def lists(cell, delimiter=","):
    def write(X, y):
        text = io.StringIO()
        table = [(s, cell(words), cell(y[s])) for s, words in enumerate(X)]
        csv.writer(text, delimiter=delimiter).writerows([("id", "tokens", "ner_tags"), *table])
        return text.getvalue()

    return write


def inline(mark):
    return lambda X, y: "".join(
        " ".join(map(mark.join, zip(*pair, strict=True))) + "\n" for pair in zip(X, y, strict=True)
    )


METADATA = "# sent_id = {s}\n# text = {text}\n"
LAYOUTS = {
    "spaces": rows("{w} {y}"),
    "tabs": rows("{w}\t{y}"),
    "runs of tabs": rows("{w}\t\t\t{y}"),
    "comments": rows("{w}\t{y}", above=METADATA),
    "prose comments": rows("{w} {y}", above="# this is sentence {s}\n"),
    "documents": rows("{w} {y}", "#begin document (a); part 0\n", below="\n#end document\n"),
    "header": rows("{w}\t{y}", "word\tlabel\n"),
    "header of blanks": rows("{w} {y}", "Token POS\n"),
    "header, label first": rows("{y}\t{w}", "label\tword\n"),
    "numbered": rows("{t}\t{w}\t{y}"),
    "numbered throughout": rows("{n} {w} {y}"),
    "numbered, with a header": rows("{t}\t{w}\t{y}", "id\tword\ttag\n"),
    "annotator": rows("{t}\t{w}\t{y}\t-\tann{s}", above=METADATA),
    "numbered by pandas": rows("{t}.0\t{w}\t{y}"),
    "header with notes": rows("{w}\t{y}\tann{s}", "word\tpos\tAnnotator\n"),
    "label first": rows("{y}\t{w}"),
    "conllu": rows("{t}\t{w}\t_\t{y}\t_\t_\t0\t_\t_\t_", above=METADATA),
    "conllu plus": rows("{t}\t{w}\t_\t{y}", "# global.columns = ID FORM UPOS NER\n", METADATA),
    "csv": rows("{s},{q},{y}", "sentence_id,word,tag\n", below=""),
    "csv with a bare id": rows("{s},{q},{y}", "id,word,tag\n", below=""),
    "csv with blank lines": rows("{q},{y}", "word,tag\n"),
    "csv with token ids": rows("{n};{q};{y}", "id;word;tag\n"),
    "csv with a label id": rows("{s},{q},{y}", "sentence_id,word,label_id\n", below=""),
    "json lines": records(json_lines),
    "other keys": records(json_lines, ("words", "ner")),
    "array": records(json.dumps),
    "indented array": records(lambda values: json.dumps(values, indent=1)),
    "python lists": lists(str),
    "json lists": lists(json.dumps, "\t"),
    "wrapped numpy lists": lists(lambda items: np.array2string(np.array(items), 20)),
    "sentences": lists(" ".join),
    "slashes": inline("/"),
    "bars": inline("|"),
}
TOKENS = [
    "#",
    "#tag",
    "1",
    "2",
    "word",
    "label",
    "[",
    "]",
    "{",
    '"',
    "O",
    "id",
    "=",
    "a/b",
    ",",
    "Mira",
]
TAGSETS = [["O", "B-PER", "I-PER"], ["NN", "VBZ", "DT"]]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_read_without_a_flag_or_a_warning(layout, read_text):
    assert read_text(LAYOUTS[layout](X, Y)) == (X, Y)
    assert read_text(LAYOUTS[layout](X, Y), warns=True) == []


@st.composite
def sentences(draw):
    pair = st.tuples(st.sampled_from(TOKENS), st.sampled_from(draw(st.sampled_from(TAGSETS))))
    drawn = draw(st.lists(st.lists(pair, min_size=1, max_size=4), min_size=1, max_size=3))
    return tuple([[pair[side] for pair in row] for row in drawn] for side in (0, 1))


# The layouts that a few awkward rows can leave in doubt, with the options that settle it.
DOUBTS = {
    "annotator": {"columns": [1], "label_column": 2},
    "label first": {"label_column": 0},
    "numbered": {"columns": [1]},
    "numbered throughout": {"columns": [1]},
    "numbered by pandas": {"columns": [1]},
}
# In these, an id that changes on every row may number the tokens or the sequences.
WITH_IDS = {"numbered, with a header", "csv with token ids", "csv with a bare id", "sentences"}


@settings(max_examples=60)
@given(sentences())
def test_awkward_tokens_come_back_if_need_be_with_the_flag_that_is_named(read_text, data):
    is_one_run = len(data[0]) == 1 or all(len(words) == 1 for words in data[0])
    for layout, write in LAYOUTS.items():
        try:
            result = read_text(write(*data))
        except ValueError as error:
            if layout in WITH_IDS:
                assert is_one_run and "add a column sentence_id" in str(error), layout
                continue
            options = DOUBTS[layout]
            assert any(f"--{name.replace('_', '-')}" in str(error) for name in options), layout
            result = read_text(write(*data), **options)
        assert result == data, layout


def possible_widths(line, has_tabs):
    """Between tabs, a cell of spaces may be padding or a token."""
    cells = line.split("\t") if has_tabs else line.split()
    return range(sum(bool(cell.strip()) for cell in cells), sum(map(bool, cells)) + 1)


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from(["a", "B-X", "O", "1", "#", " ", "\t", "\t", "\n", "\n"]), max_size=30)
)
def test_any_mixture_of_cells_is_read_or_refused_for_a_true_reason(read_text, parts):
    lines = "".join(parts).split("\n")
    for skip_bad in (False, True):
        try:
            X, y = read_text("".join(parts), skip_bad=skip_bad)
        except ValueError as error:
            number, reason = re.search(r"data, line (\d+): (.*)", str(error)).groups()
            if ragged := re.match(r"this row has (\d+) columns, and others have (\d+)", reason):
                own, usual = map(int, ragged.groups())
                widths = [possible_widths(line, "with tabs" in reason) for line in lines]
                assert own != usual and own in widths[int(number) - 1]
                assert usual in set().union(*widths)
            else:
                assert re.search("--(format|columns|label-column)", reason)
        else:
            assert y is None or list(map(len, X)) == list(map(len, y))
            assert skip_bad or sum(map(len, X)) >= sum(
                bool(line.strip()) and "#" not in line for line in lines
            )


ONTONOTES = "".join(
    f"bc/a 0 {t} {word} NN * - - - Sp {label} {'* ' * s}-\n" + "\n" * (t == len(X[s]) - 1)
    for s in (0, 1)
    for t, (word, label) in enumerate(zip(X[s], Y[s], strict=True))
)


@pytest.mark.parametrize(
    ("content", "options", "X", "y"),
    [
        (
            "# id 1\tdomain=en\na _ _ O\n\n# _ _ B-X\n#b _ _ O\n",
            {"columns": 0},
            [["a"], ["#", "#b"]],
            [["O"], ["B-X", "O"]],
        ),
        (
            "Name\tLABEL\nID\tLABEL\n42\tVALUE\n",
            {},
            [["Name", "ID", "42"]],
            [["LABEL", "LABEL", "VALUE"]],
        ),
        (
            "林\tB\n\u3000\tS\n\n \tS\n山\tS\n",
            {},
            [["林", "\u3000"], [" ", "山"]],
            [["B", "S"], ["S", "S"]],
        ),
        ("1\ta\tO\n2\t \tO\n3\tb\tO\n", {}, [["a", " ", "b"]], [["O"] * 3]),
        ("# text = name, ID, label\n1\tw\t_\tU\t_\t_\t0\t_\t_\t_\n", {}, [["w"]], [["U"]]),
        (
            "W\tc=a\tlow\tbias\nGAP\tc= \tgap\tbias\n",
            {},
            [[{"c=a": 1, "low": 1, "bias": 1}, {"c= ": 1, "gap": 1, "bias": 1}]],
            [["W", "GAP"]],
        ),
        ("sentence,word,pos,tag_id\n1,a,P,5\n", {}, [[("a", "P")]], [["5"]]),
        ("sentence,word,label_id\n1,a,5\n", {"label_column": "label_id"}, [["a"]], [["5"]]),
        (
            "a NN B-NP PER\nb NN O O\n",
            {},
            [[("a", "NN", "B-NP"), ("b", "NN", "O")]],
            [["PER", "O"]],
        ),
        ("a B-X ann\nb O ann\n", {}, [["a", "b"]], [["B-X", "O"]]),
        (
            "s1 a O\ns1 b O\n\ns2 c O\ns2 d B-X\n",
            {},
            [["a", "b"], ["c", "d"]],
            [["O", "O"], ["O", "B-X"]],
        ),
        ("Mira,B-PER\nsings,O\n\nx,O\n", {}, [["Mira", "sings"], ["x"]], [["B-PER", "O"], ["O"]]),
        ("mot;étiquette\na;B-X\nb;O\n", {"name": "a.csv"}, [["a", "b"]], [["B-X", "O"]]),
        ("word\ttag\na\tO\n\nword\ttag\nb\tO\n", {}, [["a"], ["b"]], [["O"], ["O"]]),
        ("a P x L\n", {"columns": [2, 0]}, [[("x", "a")]], [["L"]]),
        ("w,p,l\na,P,L\n", {"name": "a.csv", "columns": ["p", "w"]}, [[("P", "a")]], [["L"]]),
        ("1\tw\tl\tU\tX\t_\t0\t_\t_\t_\n", {"columns": ["form", "xpos"]}, [[("w", "X")]], [["U"]]),
        ('{"t": ["a"], "p": [3], "tags": ["L"]}', {"columns": ["t", "p"]}, [[("a", "3")]], [["L"]]),
        ("#begin document\n" + ONTONOTES, {"columns": [3], "label_column": 10}, X, Y),
        ("[]", {}, [], []),
        ("tokens,tags\n[ ],O O\n", {}, [["[", "]"]], [["O", "O"]]),
        ("a/b|O c/d|B-X", {}, [["a/b", "c/d"]], [["O", "B-X"]]),
        (
            "id,word,tag\r\r\n1,a,O\r\r\n1,b,O\r\r\n2,c,O",
            {},
            [["a", "b"], ["c"]],
            [["O"] * 2, ["O"]],
        ),
        ('"1"\t"a"\t"O"\n"2"\t"b"\t"B-X"\n', {}, [["a", "b"]], [["O", "B-X"]]),
        ("TOKEN\tNE-COARSE\na\tB-X\n", {}, [["a"]], [["B-X"]]),
        ("#N/A\ta\tO\n2\tb\tO\n3\tc\tO\n", {}, [["a", "b", "c"]], [["O"] * 3]),
    ],
)
def test_roles(content, options, X, y, read_text):
    assert read_text(content, **options) == (X, y)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,word,tag\n1,a,O\n2,b,O\n3,c,O\n", "--format csv"),
        ("1 a B-X O\n2 b O B-Y\n", "--label-column"),
        ("a B-X NN\nb O VB\n", "--label-column"),
        ("PER Mira\nLOC Lisbon\n", "--label-column 0"),
        ("NN O\n", "--label-column 0"),
        ("NNP Mira\nVBZ sings\n", "--label-column 0"),
        ("1 a O\n1 b O\n2 c O\n", "--columns"),
        ("1 a O\n2-3 bc O\n2 b O\n3 c O\n", "--columns"),
        ("word\tLABEL\n42\tVALUE\n", "--columns word"),
        ("# greeting\na first\nb second\n", "--format conll"),
        ('{"sentences": [["a"]]}', "--columns"),
        ("# only = a comment\n", "has text, but no tokens"),
        ("word,tag\n", "has text, but no tokens"),
        ('[{"tokens": ["a"]},\n', "line 1: the array that starts here never ends"),
        ('[\n{"tokens": ["a"]},\n{"tokens": [a]}]', "line 3: .*not JSON"),
        ("tokens,tags\n['a' ... 'b'],['O' ... 'O']\n", "line 2: .*cut short"),
        ("a\tO\n\n# O\nb\tO\nc\tO\n", "line 3: this row has 1 columns"),
        (b"PK\x03\x04\x14\x00\x00\x00", "not text, but a zip archive"),
        (b"fastcrfM\x01\x00\x00\x00", "not text, but a fastcrf model"),
        ("東京 B-LOC\n".encode("cp932"), "cp932 for Japanese"),
    ],
)
def test_doubt_is_refused(content, message, read_text):
    with pytest.raises(ValueError, match=message):
        read_text(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a X\nb X\nc X\n", "only one label, 'X'"),
        ("a X\n\nb Y\n\nc X\n", "every sequence has only one token"),
        ("".join(f"w{n} v{n}\n" for n in range(40)), "the 40 labels look like words"),
        ("a B-PER\n" * 20 + "b B-PRE\n", "line 21: the label 'B-PRE' .* is it 'B-PER'"),
        ("a NOUN\nb NOUN\nc noun\n", "line 3: the label 'noun' .* is it 'NOUN'"),
        ("a B-PER\nb I-PER\nc O\n\nd BLOC\n", "line 5: the label 'BLOC' .* marks no span"),
        ("a B-X\nb O\nc B-X\nd I-Y\n", r"line 4: 'I-Y' follows 'B-X', an illegal .* \(1 in all"),
        ("a N\nb _\nc _\nd V\n", "2 of 4 labels are '_'.*--partial"),
    ],
)
def test_what_is_suspect_gets_one_warning(content, message, read_text):
    (warning,) = read_text(content, warns=True)
    assert re.search(message, warning)


def test_iob1_and_parts_of_speech_are_not_suspect(read_text):
    assert read_text("a I-X\nb B-X\nc O\nd I-Y\n", warns=True) == []
    assert read_text("a PRP\nb WP\n" * 50 + "c WP$\n", warns=True) == []
