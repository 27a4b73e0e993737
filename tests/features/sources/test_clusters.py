import pytest

from fastcrf import TextFeatures
from tests.support import source_attributes

PATHS = {"río": "011010111", "Madrid": "1100", "#": "10", "1": "0", '"': "10"}
CLASSES = {"río": 7, "Madrid": 12, "mar": 7}


def test_a_word_has_the_starts_of_its_path_and_of_its_neighbours():
    river, madrid, other = source_attributes(TextFeatures(clusters=PATHS), ["río", "MADRID", "x"])
    assert river["cluster6[0]"] == madrid["cluster6[-1]"] == ["011010"]
    assert river["cluster10[0]"] == river["cluster20[0]"] == ["011010111"]
    assert madrid["cluster20[0]"] == other["cluster20-title[0]"] == ["?"]
    assert madrid["cluster20-title[0]"] == ["1100"]


def test_classes_that_are_no_paths_are_kept_whole():
    rows = source_attributes(TextFeatures(clusters={"a": "vehicle-large"}), ["a", "A"])
    assert rows[0]["cluster[0]"] == rows[1]["cluster-lower[0]"] == ["vehicle-large"]


@pytest.mark.parametrize(
    ("line", "table"),
    [
        ("{1}\t{0}\t5\n", PATHS),
        ("{1} {0}\r\n", PATHS),
        ("{0}\t{1}\n", PATHS),
        ("{0}   {1}\n\n", CLASSES),
        ("{0},{1},\n", CLASSES),
        ('"{0}" {1}\n', CLASSES),
        ("{1}\t{0}\n", CLASSES),
    ],
)
def test_a_file_gives_what_the_dict_does(tmp_path, line, table):
    (tmp_path / "paths").write_bytes("".join(line.format(*r) for r in table.items()).encode())
    assert TextFeatures(clusters=tmp_path / "paths") == TextFeatures(clusters=table)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("01\ta\t1\n10\tb\t1\n1x\tc\t1\n", "paths, line 3: expected a path of 0s and 1s"),
        ("01\ta\t1\n10\n11\tc\t1\n", "paths, line 2: other lines have 3 columns"),
        ("a\nb\n", "paths, line 1: clusters have a word and its class"),
        ("a 0.1 0.2 0.3\n", "paths, line 1: clusters have a word and its class"),
    ],
)
def test_a_malformed_file_is_refused_with_its_line(tmp_path, content, message):
    (tmp_path / "paths").write_text(content)
    with pytest.raises(ValueError, match=message):
        TextFeatures(clusters=tmp_path / "paths")
