"""Columns that are no features are left out, with a word said, and features are kept."""

import pytest

X = [["Mira", "sings", "here"], ["Visit", "old", "Lisbon"]] * 3
Y = [["B-PER", "O", "O"], ["O", "O", "B-LOC"]] * 3


def table(row, head="", X=X, y=Y):
    lines, at = [head], 0
    for s, (words, labels) in enumerate(zip(X, y, strict=True)):
        for t, (word, label) in enumerate(zip(words, labels, strict=True)):
            fields = {
                "a": at,
                "b": at + len(word),
                "n": "OPL".index(label[-3:][0]),
                "k": label[-3:],
            }
            fields |= {"other": ("O", "B-ACT", "O")[t], "chunk": ("B-NP", "B-VP", "O")[t]}
            lines.append(row.format(w=word, y=label, s=s, t=t, **fields) + "\n")
            at += len(word) + 1
        lines.append("\n")
    return "".join(lines)


@pytest.mark.parametrize(
    ("row", "head", "held"),
    [
        ("{w} {a} {b} {y}", "", "column 2 holds offsets"),
        ("{a} {b} {w} {y}", "", "column 0 holds offsets"),
        ("{w}\t{a}-{b}\t{y}", "", "offsets"),
        ("{w} -X- _ {y}", "", "one value"),
        ("{w} doc{s}.txt {y}", "", "ids"),
        ("doc.txt {a} {b} {w} {y}", "", "column 0 holds ids"),
        ("{w} {n} {y}", "", "the labels again"),
        ("{w} {k} {y}", "", "the labels again"),
        ("{s},{w},{a},en,{y}", "sentence,word,start,lang,tag\n", "'lang' (column 3) holds one"),
        ("{w}\t{y}\t{other}", "word\tlabel\tnested\n", "'nested' (column 2) holds other labels"),
    ],
)
def test_what_is_no_feature_is_left_out(read_files, row, head, held):
    assert read_files(table(row, head)) == (X, Y)
    assert held in read_files.warned


@pytest.mark.parametrize("cell", ["{chunk}", "{t}", "p{n}", "2{t}.5", "{t}00"])
def test_features_are_kept(read_files, cell):
    assert len(read_files(table(f"{{w}} {cell} {{y}}"))[0][0][0]) == 2 and not read_files.warned


def test_offsets_that_start_anew_in_each_sequence(read_files):
    content = "".join(table("{w} {a} {b} {y}", X=[x], y=[y]) for x, y in zip(X, Y, strict=True))
    assert read_files(content) == (X, Y)


def test_columns_that_are_named_are_kept(read_files):
    assert read_files(table("{w} {a} {y}"), columns=[0, 1])[0][0][1] == ("sings", "5")


def test_two_columns_of_labels_need_a_choice(read_files):
    titled = table("{w},{y},{other},{s}", "token,coarse,fine,sentence\n")
    for content, names in ((table("{w} {y} {other}"), "1 or 2"), (titled, "'coarse' or 'fine'")):
        with pytest.raises(ValueError, match=f"choose {names} with --label-column"):
            read_files(content)
        assert read_files(content, label_column=1) == (X, Y)


def test_two_keys_of_labels_need_a_choice(read_files):
    assert read_files('{"tokens": ["a"], "lemmas": ["b"], "mine": ["B-X"]}')[1] == [["B-X"]]
    with pytest.raises(ValueError, match="under 'tags_a' or 'tags_b'"):
        read_files('{"tokens": ["a"], "tags_a": [0], "tags_b": [1]}')


@pytest.mark.parametrize(("row", "head"), [("{w} no {y}", ""), ("{w},no,{y}", "word,listed,tag\n")])
def test_a_column_that_varies_only_later_is_reported(read_files, row, head):
    read_files(table(row, head, X * 30, Y * 30) + row.replace("no", "yes").format(w="a", y="O"))
    assert f"line {721 + bool(head)}: " in read_files.warned and "others later" in read_files.warned


def test_rows_of_any_length_that_end_in_their_label(read_files):
    content = table("{w}\tnoun\t{k}\t{y}").replace("\tO\tO", "\t*\t*\t*\tO")
    with pytest.raises(ValueError, match="pass --columns 0 --label-column -1"):
        read_files(content)
    assert read_files(content, columns=0, label_column=-1) == (X, Y)
    with pytest.raises(ValueError, match="line 1: this row has 2 columns"):
        read_files("a N\n" + table("{w} N {y}"), columns=0, label_column=-1)


def test_a_comment_may_hold_a_tab(read_files):
    content = "## columns : WORD\tTAG\n" + table("{w}\t{y}").replace("Visit", "## 2\ta b\nVisit")
    assert read_files(content) == (X, Y)
