"""A flaw refuses the file, unless `skip_bad` leaves out just its sequence."""

import pytest

CONLLU = "1\ta\t_\tO\t_\t_\t0\t_\t_\t_\n"
TOKENS, TEXT = '{"tokens": ["a"], "tags": ["O"]}\n', '{"text": "a", "label": []}\n'
# For each: what stands first, a good sequence, a bad one, and the flaw's line in that.
CASES = {
    "conll": ("", "a O\n\n", "b O\n O\nc\n\n", 2),
    "conllu": ("", CONLLU + "\n", CONLLU + "2\tb\n\n", 2),
    "crfsuite": ("", "O\tw=a\tx=1\n\n", "O\tw=b\nO\tw=b:c\n\n", 2),
    "csv": ("word,tag\n", "a,O\n\n", "b,O\nc,d,O\n\n", 2),
    "csv with a gap": ("word,tag\n", "a,O\n\n", "b,O\nc,\n\n", 2),
    "lists": ("tokens,tags\n", "['a'],['O']\n", "['a'],['O'],3\n", 1),
    "inline": ("", "a/O a/O\n", "b/O c\n", 1),
    "tokens": ("", TOKENS, '{"tokens": ["a"], "tags": []}\n', 1),
    "cut record": ("", TOKENS, '{"tokens": ["a"],\n', 1),
    "offsets": ("", TEXT, '{"text": "abc", "label": [[2, 1, "X"]]}\n', 1),
    "no text": ("", TEXT, "{}\n", 1),
    "tab": ("", "a a a\tB-X O O\n", "a b\tO\n", 1),
    "lines": ("", "a a a\nB-X O O\n", "a b\nO\n", 1),
    "pubtator": ("", "1|t|a\n1|a|a\n\n", "2|t|b\n2|a|c\n2\t0\t1\tx\tX\t-\n\n", 3),
}


@pytest.mark.parametrize("case", CASES)
def test_only_the_flawed_sequences_are_lost(case, read_files):
    head, good, bad, line = CASES[case]
    place = f"data, line {(head + good * 6).count(chr(10)) + line}: "
    content = head + (good * 6 + bad) * 2 + good
    with pytest.raises(ValueError, match=f"{place}.*--skip-bad"):
        read_files(content)
    assert read_files(head + good * 13) == read_files(content, skip_bad=True)
    assert f"skipped 2 sequences with flaws; the first is {place}" in read_files.warned


def test_the_first_record_may_be_the_flawed_one(read_files):
    assert read_files('{"text": null}\n' + TEXT, skip_bad=True) == ([["a"]], [["O"]])


def test_a_bad_row_spoils_the_sentence_of_its_id(read_files):
    content = "sentence,word,tag\n1,a,O\n2,b,c,O\n2,d,O\n3,e,O\n"
    assert read_files(content, skip_bad=True)[0] == [["a"], ["e"]]


def test_skipping_is_not_advised_where_nothing_would_be_left(read_files):
    content = '{"tokens": ["a"], "tags": []}\n' * 3
    with pytest.raises(ValueError, match=r"one per token$"):
        read_files(content)
    with pytest.raises(ValueError, match="every sequence has a flaw"):
        read_files(content, skip_bad=True)
