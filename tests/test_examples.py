import runpy

import pytest

from tests.support import ROOT


def example(name):
    return runpy.run_path(ROOT / "examples" / f"{name}.py")


def test_edge_features_learn_the_adder_and_hmm_features_do_not():
    accuracies = example("adder")["accuracies"]()
    assert accuracies["edge features"] == 1 and accuracies["HMM-style features"] < 0.8


def test_only_the_memm_has_label_bias():
    readings = example("hmm_memm_crf")["label_bias"]()
    assert {name: labels[0] for name, labels in readings.items()} == {
        "hmm": "rob1",
        "memm": "rib1",
        "crf": "rob1",
    }


@pytest.mark.exhaustive
def test_the_crf_tags_best(data_folder):
    files = (data_folder / "ud-ewt" / f"en_ewt-ud-{part}.conllu" for part in ("dev", "test"))
    accuracies = example("hmm_memm_crf")["accuracies"](*files)
    assert 0.7 < accuracies["hmm"] < accuracies["memm"] < accuracies["crf"]


def test_gaussian_features_segment_the_signal():
    assert example("sensor")["main"]() > 0.95
