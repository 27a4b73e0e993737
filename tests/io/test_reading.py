import gzip
import json

import pytest

from fastcrf import read
from fastcrf.core import text_files as text
from fastcrf.io.data.layout import request

pytestmark = pytest.mark.filterwarnings("ignore:.*data.*:UserWarning")

WORDS = [["#", "#tag", '"', "NA", "null"], ["🙂", "a\u00a0b", "c\u0085d", "Ünï", ",", "=A1"]]
TAGS = [["O", "B-X", "I-X", "O", "O"], ["O", "O", "B-Y", "O", "O", "O"]]
ROWS = [list(zip(*pair, strict=True)) for pair in zip(WORDS, TAGS, strict=True)]


def quoted(cell):
    return '"' + cell.replace('"', '""') + '"'


def table(delimiter, header, quote=quoted, sparse=False):
    rows = (
        ["" if sparse and t else f"s{s}", quote(word), tag]
        for s, sentence in enumerate(ROWS)
        for t, (word, tag) in enumerate(sentence)
    )
    return header + "\n" + "".join(delimiter.join(row) + "\n" for row in rows)


def columns(separator):
    return "".join("".join(separator.join(row) + "\n" for row in rows) + "\n" for rows in ROWS)


CLEAN = {
    "spaces": columns(" "),
    "tabs": columns("\t"),
    "aligned": columns(" \t  "),
    "documents": "-DOCSTART- -X- O O\n\n" + columns("   ").replace("\n\n", "\n \t\n\n-DOCSTART-\n"),
    "conllu": "".join(
        "# text = x\n1-2\tab\t_\t_\t_\t_\t_\t_\t_\t_\n"
        + "".join(f"{t}\t{w}\t_\t{tag}\tx\t_\t0\t_\t_\t_\n" for t, (w, tag) in enumerate(rows, 1))
        + "5.1\tgone\t_\tZ\t_\t_\t_\t_\t_\t_\n\n"
        for rows in ROWS
    ),
    "jsonl": "".join(
        json.dumps({"id": 1, "tokens": words, "ner_tags": tags}, ensure_ascii=False) + "\n"
        for words, tags in zip(WORDS, TAGS, strict=True)
    ),
    "csv": table(",", "Sentence #,Word,Tag", sparse=True),
    "semicolons": table(";", "My corpus;;\n;;\nSENTENCE_ID;TOKEN;LABEL"),
    "tsv": table("\t", "sent_id\tword\tlabel", quote=str),
}
SAVED = {
    "plain": str.encode,
    "bom": lambda content: content.encode("utf-8-sig"),
    "utf16": lambda content: content.encode("utf-16"),
    "utf16 without a mark": lambda content: content.encode("utf-16-be"),
    "crlf": lambda content: content.replace("\n", "\r\n").encode(),
    "cr": lambda content: content.replace("\n", "\r").encode(),
    "trailing blanks": lambda content: content.replace("\n", " \t\n").encode(),
    "no final newline": lambda content: content.rstrip("\n").encode(),
    "gzip": lambda content: gzip.compress(content.encode()),
}


@pytest.fixture
def read_bytes(tmp_path):
    def write_and_read(data, **options):
        (tmp_path / "data").write_bytes(data.encode() if isinstance(data, str) else data)
        return read(tmp_path / "data", **options)

    return write_and_read


@pytest.mark.parametrize("form", CLEAN)
@pytest.mark.parametrize("saved", SAVED)
def test_files_as_people_save_them(form, saved, read_bytes, monkeypatch):
    data = SAVED[saved](CLEAN[form])
    assert read_bytes(data) == (WORDS, TAGS)
    monkeypatch.setattr(text, "_READ_SIZE", 7)  # every kind of boundary falls between two reads
    assert read_bytes(data) == (WORDS, TAGS)


@pytest.mark.parametrize(
    ("content", "options", "X", "y"),
    [
        ("New York\tB\nis\tO\n", {}, [["New York", "is"]], [["B", "O"]]),
        ("a P\tB\nb Q\tO\n", {}, [[("a", "P"), ("b", "Q")]], [["B", "O"]]),
        ("token\tlabel\na\tO\n", {}, [["a"]], [["O"]]),
        ("Haus\tCase=Nom\nam\tCase=Dat\n", {}, [["Haus", "am"]], [["Case=Nom", "Case=Dat"]]),
        (
            "doc_id,sent_id,word,tag,tag_id\n1,1,a,O,0\n2,1,b,O,0\n",
            {},
            [["a"], ["b"]],
            [["O"], ["O"]],
        ),
        ("a P B\n", {"label_column": 1}, [[("a", "B")]], [["P"]]),
        ("a\nb\n\nc", {}, [["a", "b"], ["c"]], None),
        ("\n \n", {}, [], []),
        ("1\tw\t_\tU\tX\t_\t0\t_\t_\t_\n", {"label_column": "xpos"}, [["w"]], [["X"]]),
        ('{"tokens": [["a", "P"]], "tags": [3]}', {}, [[("a", "P")]], [[3]]),
        ('{"tokens": []}\n{"tokens": ["a"]}', {}, [[], ["a"]], None),
        (",sentence,POS,word,tag\n0,1,P,a,O\n", {}, [[("a", "P")]], [["O"]]),
        ("sentence,word,POS,tag\n1,a,P,O\n", {"label_column": "pos"}, [[("a", "O")]], [["P"]]),
        (
            "B\tw=a\\:b\tn:0.5\tn:2\nO\tw=\\\\\t__EOS__\n",
            {},
            [[{"w=a:b": 1, "n": 2.5}, {"w=\\": 1, "__EOS__": 1}]],
            [["B", "O"]],
        ),
        ("B\tp\tq\n", {"format": "crfsuite"}, [[{"p": 1, "q": 1}]], [["B"]]),
    ],
)
def test_columns_and_labels(content, options, X, y, read_bytes):
    assert read_bytes(content, **options) == (X, y)


def test_a_legacy_encoding_is_refused_until_it_is_named(read_bytes):
    data = "a O\nniño O\n".encode("cp1252")
    with pytest.raises(ValueError, match=r"data, line 2: .*--encoding"):
        read_bytes(data)
    assert read_bytes(data, encoding="cp1252")[0] == [["a", "niño"]]


@pytest.mark.parametrize(
    ("content", "line", "message"),
    [
        ("a P O\n\nb O\nc P O\n", 3, "this row has 2 columns, and others have 3"),
        ("a\tO\nNew York\nb\tO\n", 2, "this row has 1 columns"),
        ("1\tw\t_\tU\tX\t_\t0\t_\t_\t_\n2\tw\n", 2, "CoNLL-U rows have"),
        ('{"tokens": ["a"], "tags": ["O"]}\n{"tokens": ["a"], "tags": []}', 2, "one per token"),
        ('{"tokens": ["a"], "tags": ["O"]}\n\n{"tokens"', 3, "not JSON"),
        ('{"tokens": [null], "tags": ["O"]}', 1, "token 0 is null"),
        ("sentence,word,tag\n1,a,O\n1,,,O\n", 3, "this row has 4 columns"),
        ("id\tword\ttag\n1\ta\tO\n2\tb\tO\n1\tc\tO\n", 1, "id column changes on every row"),
        ("sentence,word,tag\n1,a,\n", 2, "'tag' is empty"),
        ("B\tw=a\tx=1\nO\tw=b:c\n", 2, "not a finite number"),
        ("a O\nb\0 O\n" + "c O\n" * 20, 2, "NUL byte"),
        (gzip.compress(b"a O\n" * 9, mtime=0)[:-9], r"\d+", "gzip data is damaged"),
    ],
)
def test_mistakes_name_the_file_and_line(content, line, message, read_bytes):
    with pytest.raises(ValueError, match=f"data, line {line}: .*{message}"):
        read_bytes(content)


def test_limits(read_bytes, monkeypatch):
    with pytest.raises(ValueError, match="line 2: the line is over 16 MB"):
        read_bytes(b"a O\n" + b"x" * (17 << 20))
    record = json.dumps({"tokens": ["a"], "tags": ["O"], "note": "x" * (9 << 20)})
    assert read_bytes(f"[{record},{record}]")[0] == [["a"], ["a"]]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("a O\n\n" + "b O\n" * 6 + "\n", {}),
        ("# a\n\n" + "".join(f"{t}\tw\t_\tU\tX\t_\t0\t_\t_\t_\n" for t in range(1, 7)) + "\n", {}),
        ("A\tw=a\tx=1\n\n" + "A\tw=a\tx=1\n" * 6 + "\n", {}),
        ("sentence,word,tag\n1,a,O\n" + "2,b,O\n" * 6, {}),
        ("tokens,tags\n['a'],['O']\n" + f'"{["a"] * 6}","{["O"] * 6}"', {}),
        ("\n\n" + json.dumps({"tokens": ["a"] * 6}), {}),
        ("\n\n" + json.dumps({"text": "a " * 6}), {}),
        ("\n\n" + "a/O " * 6, {}),
        ("\n\n" + "a " * 6, {"format": "text"}),
    ],
)
def test_the_sequence_limit_holds_in_every_format(content, options, read_bytes, monkeypatch):
    monkeypatch.setattr(request, "MAX_SEQUENCE_TOKENS", 5)
    with pytest.raises(ValueError, match="line 3: the sequence that starts here is over 5 tokens"):
        read_bytes(content, **options)
