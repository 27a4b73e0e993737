import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.corpora import CHUNK_TEMPLATE, ngram_features
from fastcrf import CRF, Corpus, load
from fastcrf.features import encoder
from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.features.extractors.template import Template
from fastcrf.features.extractors.wapiti_regex import compile_regex
from tests.support import attribute_names

cell = st.text(st.characters(exclude_categories=["Cs"]), max_size=20)


@given(st.lists(st.lists(st.tuples(cell, cell), max_size=5), max_size=4), st.sampled_from([1, 999]))
def test_expansion_matches_python_features(sentences, buffer_size):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(encoder, "_BATCH_ENTRIES", buffer_size)
        patch.setattr(encoder, "_idle", [])
        names = attribute_names(Template(CHUNK_TEMPLATE), sentences)
    assert names == [ngram_features(sentence) for sentence in sentences]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("u:%X[0,0]", ["u:élan", "u:b2b"]),
        ("U%x[ -1, 0]%x[+20,0]  # comment", ["U_B-1_B+#", "UÉlan_B+#"]),
        ("U:%x[@1,0]/%x[@-1,0]/%x[@3,0]", ["U:Élan/b2B/_B+1"] * 2),
        (r'U:%t[0,0,"^\u"]', ["U:true", "U:false"]),
        (r'U:%m[0,0,".?.?$"]', ["U:an", "U:2B"]),
        ("U%x[-1,0]#%x[+20,0]# comment", ["U_B-1#_B+#", "UÉlan#_B+#"]),
        (r'U:%M[0,0,"\d\u"]%t[0,0,"#"]', ["U:false", "U:2bfalse"]),
        ("Ubias", ["Ubias", "Ubias"]),
    ],
)
def test_macros(line, expected):
    assert attribute_names(Template(line), [["Élan", "b2B"]]) == [[[name] for name in expected]]


@pytest.mark.parametrize(
    ("regex", "text", "match"),
    [
        (r"a\d*", "xa12", "a"),  # as little as it can
        (r"\d*$", "a12", "12"),
        (r"^\l\l*$", "straße", "straße"),
        (r"\p\A", "a-1", "-1"),
        (r"[a]+(\.\*", "[a]+(.*", "[a]+(.*"),
        ("a$b^", "a$b^", "a$b^"),
        (r"^\W", "é", None),
    ],
)
def test_wapiti_regular_expressions(regex, text, match):
    found = compile_regex(regex).search(text)
    assert (found and found[0]) == match


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("X:%x[0,0]", "must start with U, B"),
        ("U:%x[0]", "cannot read '%x"),
        ("U:%t[0,0]", "cannot read '%t"),
        ('U:%m[0,0,"*a"]', "stray"),
        ("U:%x[0,0] #%x[1,0]", "a macro follows #"),
        ("U:%x[0,1]", "column 1 is the label column"),
        ("U:%x[0,3]", "column 3 is missing"),
    ],
)
def test_mistakes_name_the_file_and_line(line, message):
    with pytest.raises(ValueError, match=rf"my\.template, line 3: .*{message}"):
        template = Template(f"# title\r\nU:%x[0,2]\r\n{line}", "my.template", FileLayout(2, 1))
        attribute_names(template, [[("a", "b")]])


def test_the_template_travels_with_the_model(tmp_path):
    X, y = [["a", "b", "a"], ["b", "b"]], [["x", "y", "y"], ["x", "y"]]
    path = tmp_path / "template"
    path.write_text("U:%x[-1,0]\nB\n", encoding="utf-16")
    from_file, from_text = (CRF(template=t).fit(X, y) for t in (path, "U:%x[-1,0]\nB"))
    assert from_file.state_features_ == from_text.state_features_
    from_file.save(tmp_path / "model")
    corpus = pickle.loads(pickle.dumps(Corpus.build(X, y, template=path)))
    path.unlink()
    assert load(tmp_path / "model").predict(X) == from_file.predict(corpus) == y
    assert CRF().fit(corpus).predict(X) == y
    with pytest.raises(ValueError, match="built with other features"):
        from_file.predict(Corpus.build(X, features="text"))


def test_there_are_transitions_only_with_a_b_line():
    data = [["a", "b"]], [["x", "y"]]
    assert not CRF(template="U:%x[0,0]").fit(*data).transition_features_
    assert CRF(template="U:%x[0,0]\nB").fit(*data).transition_features_
