import gzip
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastcrf import TextFeatures
from tests.support import source_attributes


def marks(names, tokens, case="spelt"):
    """Each token's fullest mark, or O."""
    rows = source_attributes(TextFeatures(lexicons={"x": names}), tokens)
    return [max(row.get(f"x:{case}[0]", ["O"]), key=len) for row in rows]


def by_trying_every_run(names, tokens):
    found, at = [], 0
    while at < len(tokens):
        n = max(
            (n for n in range(1, len(tokens) - at + 1) if tokens[at : at + n] in names), default=0
        )
        found += ["O"] if n == 0 else ["S"] if n == 1 else ["B", *["I"] * (n - 2), "E"]
        at += max(n, 1)
    return found


RUNS = st.lists(st.sampled_from(["a", "b", "ab", "A", "é", "É"]), min_size=1, max_size=4)


@given(st.lists(RUNS, min_size=1, max_size=8), st.lists(RUNS, min_size=1, max_size=4))
def test_the_longest_name_from_the_left_is_marked(names, runs):
    tokens = [token for run in (*runs, names[0]) for token in run]
    listed = [" ".join(name) for name in names]
    assert marks(listed, tokens) == by_trying_every_run(names, tokens)
    lower = [[token.lower() for token in run] for run in (tokens, *names)]
    assert marks(listed, tokens, "caseless") == by_trying_every_run(lower[1:], lower[0])


@pytest.mark.parametrize(
    ("name", "tokens", "expected"),
    [
        ("AT&T", ["AT", "&", "T"], "BIE"),
        ("AT & T", ["AT&T"], "S"),
        ("St. Louis", ["St", ".", "Louis"], "BIE"),
        ("New  York", ["New York"], "S"),
        ("東京都", ["東京", "都"], "BE"),
        ("東京都", ["東", "京", "都"], "BIE"),
        ("Iran", ["I", "ran"], "OO"),
        ("York", ["Yorkshire"], "O"),
        (unicodedata.normalize("NFD", "Málaga"), ["Málaga"], "S"),
    ],
)
def test_a_name_matches_however_the_text_was_cut(name, tokens, expected):
    assert "".join(marks([name], tokens)) == expected


def test_a_name_does_not_run_into_the_next_sequence():
    features = TextFeatures(lexicons={"x": ["New York"]})
    assert "x:spelt[0]" not in source_attributes(features, ["in", "New"], then=["York"])[1]


def test_a_name_may_have_several_kinds():
    names = {"Paris": "city", "paris": "plant", "Paris Hilton": "person"}
    assert marks(names, ["Paris", "Hilton", "Paris"]) == ["B-person", "E-person", "S-city"]
    assert marks(names, ["PARIS"], "caseless") == ["S-city|plant"]


KINDS = {"Smith, John": "person", "São Paulo": "city"}


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("n.txt", "Smith, John\r\n\r\n São Paulo \r\n".encode("utf-8-sig"), list(KINDS)),
        ("n.txt", "Smith, John\nSão Paulo".encode("utf-16"), list(KINDS)),
        ("n.txt", "Smith, John\nSão Paulo".encode("latin-1"), list(KINDS)),
        ("n.csv", 'Name,Type\n"Smith, John",person\nSão Paulo, city\n'.encode(), KINDS),
        ("n.csv", "sep=;\nSmith, John;person\nSão Paulo;city\n".encode(), KINDS),
        ("n.gz", gzip.compress("Smith, John\tperson\t3\nSão Paulo\tcity\t9".encode()), KINDS),
        ("n.csv", ',Our list,\n,kind,name\n,person,"Smith, John"\n,city,São Paulo'.encode(), KINDS),
    ],
    ids=range(7),
)
def test_a_file_gives_what_the_python_object_does(tmp_path, name, content, expected):
    (tmp_path / name).write_bytes(content)
    read = TextFeatures(lexicons={"x": tmp_path / name}, encoding="latin-1")
    assert read == TextFeatures(lexicons={"x": expected}) != TextFeatures(lexicons={"x": ["a"]})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,x\nb,y\nSmith, John,x\n", r"n.csv, line 3: .* in quotes"),
        (b'a,x\n\n"b,y\n', "n.csv, line 3: a quote is not closed"),
        (b"a,x\n,y\n", "n.csv, line 2: the first cell is empty"),
        (b"a,x\n\xe9,y\n", "n.csv, line 2: .*encoding"),
        (b'["a", "b"]', "seems to be JSON"),
        (b"\n \n", "n.csv is empty"),
        (b"".join(b"w%d,%d\n" % (n, n) for n in range(300)), "300 kinds"),
    ],
    ids=range(7),
)
def test_a_malformed_file_is_refused_with_its_line(tmp_path, content, message):
    (tmp_path / "n.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        TextFeatures(lexicons={"x": tmp_path / "n.csv"})


@pytest.mark.parametrize(
    ("lexicons", "message"),
    [(["a"], "give each list a title"), ({"x": ["a", ("b", "c")]}, "item 1"), ({"x": 3}, "a int")],
)
def test_other_objects_are_refused(lexicons, message):
    with pytest.raises(TypeError, match=message):
        TextFeatures(lexicons=lexicons)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("id,name,type\n", "{n},{name},city"),
        ("name,id,type\n", "{name}    ,{n},city"),
        ("", "{n},{name},city"),
    ],
)
def test_a_column_of_ids_is_left_out(tmp_path, head, row):
    names = ["Cork", "Graz", "New York"]
    (tmp_path / "n.csv").write_text(
        head + "\n".join(row.format(n=n, name=name) for n, name in enumerate(names))
    )
    expected = TextFeatures(lexicons={"x": dict.fromkeys(names, "city")})
    assert TextFeatures(lexicons={"x": tmp_path / "n.csv"}) == expected
