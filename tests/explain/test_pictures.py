"""Plots, explanations and the report."""

import io
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import rc_context
from matplotlib.figure import Figure

from fastcrf import CRF, CRFCV, plot
from fastcrf.cli.main import main
from tests.support import run_python
from tests.train.search.synthetic import rare_names

WORDS = ["<script>alert(1)</script>", r"$\frac$", "$x$", '"><img src=x>']
LABELS = ["B-<b>", "I-<b>", "O", r"B-$\bad$"]


@pytest.fixture(scope="module")
def crf():
    return CRF(template="U%x[0,0]\nB", c2=0.1, constraints="BIO").fit(
        [WORDS], [LABELS], [WORDS], [LABELS]
    )


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data


def test_text_stays_text_in_html(crf, tmp_path):
    crf.save(tmp_path / "model")
    assert main(["inspect", str(tmp_path / "model"), "--html", str(tmp_path / "report")]) == 0
    for html in (crf.explain(WORDS)._repr_html_(), (tmp_path / "report").read_text("utf-8")):
        page = Page(html)
        assert not page.tags & {"script", "img", "link"} and not page.attributes & {"src", "href"}
        assert all(text in page.text for text in (*WORDS, *LABELS)) and "$x$" not in html


def test_an_explanation_as_text(crf):
    explanation = crf.explain(WORDS)
    lines = str(explanation).split("\n")
    assert lines[0].startswith(f"{WORDS[0]}: B-<b> (p = 0.") and lines[-2].startswith(
        "span <b> (p = 0."
    )
    assert ("U$x$", pytest.approx(crf.state_features_["U$x$", "O"])) in explanation.tokens[
        2
    ].contributions
    assert crf.explain([]).tokens == []
    (only,) = CRF().fit([[["a"]]], [["one"]]).explain([["a"]], ["word"]).tokens
    assert (only.token, only.runner_up) == ("word", None)


def drawn(function, *arguments):
    ax = Figure().subplots()
    assert function(*arguments, ax=ax) is ax
    with rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    return ax, Page(svg.getvalue()).text


def test_plots_show_the_model_and_text_stays_text(crf):
    order = [crf.classes_.index(label) for label in ("O", r"B-$\bad$", "B-<b>", "I-<b>")]
    ax, text = drawn(plot.trellis, crf, WORDS)
    assert np.array_equal(ax.images[0].get_array(), crf.predict_proba([WORDS])[0].T[order])
    assert list(ax.lines[0].get_ydata()) == [2, 3, 0, 1]
    assert all(word in text for word in WORDS[1:] + LABELS)

    ax, text = drawn(plot.transitions, crf)
    matrix = ax.images[0].get_array()
    assert matrix[2, 3] == crf.transition_features_["B-<b>", "I-<b>"] and matrix.mask[0, 3]
    assert "U$x$" in drawn(plot.features, crf)[1]
    ax, text = drawn(plot.training_curve, crf)
    assert ax.lines[0].get_ydata()[-1] == crf.loss_ and "held-out accuracy" in text


def test_extras_are_neither_loaded_nor_needed():
    code = """
        import sys
        extras = ("torch", "matplotlib", "distributed", "dask")
        from fastcrf import *
        import fastcrf
        print([name for name in extras if name in sys.modules])
        sys.modules.update(dict.fromkeys(extras))
        on_dask = lambda: CRF().fit([], [], client=1)
        for use in (lambda: fastcrf.torch, lambda: fastcrf.plot, on_dask):
            try:
                use()
            except ImportError as error:
                print(error)
    """
    loaded, *messages = run_python(code).split("\n")
    assert loaded == "[]"
    assert [message.split("pip install ")[1].split()[0] for message in messages] == [
        "torch",
        "matplotlib",
        '"dask[distributed]"',
    ]


@pytest.mark.parametrize("class_weight", [None, {}])
def test_the_search_plot_puts_each_score_at_its_setting(crf, class_weight):
    tuned = CRFCV(class_weight=class_weight, cv=2).fit(*rare_names(60))
    ax, _ = drawn(plot.search, tuned)
    rows, columns = ([t.get_text() for t in axis.get_ticklabels()] for axis in (ax.yaxis, ax.xaxis))

    def cell(params):
        weight = (params.get("class_weight") or {"O": 1})["O"]
        row = f"{params['c1']:g}" + f", {weight:g}" * (class_weight is None)
        return rows.index(row), columns.index(f"{params['c2']:g}")

    image, table = ax.images[0].get_array(), tuned.cv_results_
    assert [image[cell(params)] for params in table["params"]] == list(table["mean_test_score"])
    assert image.count() == len(table["params"])
    assert tuple(ax.patches[0].get_xy()[:4].mean(axis=0)[::-1]) == cell(tuned.best_params_)
    with pytest.raises(ValueError, match="fitted CRFCV"):
        plot.search(crf)
