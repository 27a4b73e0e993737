"""The layer with ONNX, torch.export, TorchScript and transformers."""

import io
import runpy

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import transformers

import fastcrf
from fastcrf.torch import CRF
from tests.support import ROOT

LABELS = ["O", "B-X", "I-X", "B-Y", "I-Y"]
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


class Served(torch.nn.Module):
    def __init__(self, batch_first, **options):
        super().__init__()
        torch.manual_seed(0)
        self.crf = CRF(5, batch_first, labels=LABELS, **options)
        for parameter in self.crf.parameters():
            torch.nn.init.normal_(parameter)

    def forward(self, emissions, mask):
        return self.crf.viterbi(emissions, mask), self.crf.marginals(emissions, mask)


def batches(batch_first):
    for size, length in (3, 6), (1, 1), (4, 1), (1, 2), (7, 37), (2, 500):
        shape = (size, length) if batch_first else (length, size)
        emissions, mask = 3 * torch.randn(*shape, 5), torch.rand(shape) < 0.7
        if size > 2:
            (mask if batch_first else mask.T)[1] = False
        emissions[~mask] = torch.nan
        emissions[..., 3][torch.rand(shape) < 0.2] = -torch.inf
        yield emissions, mask


def check(run, model):
    for emissions, mask in batches(model.crf.batch_first):
        tags, marginals = map(np.asarray, run(emissions, mask))
        rows = tags if model.crf.batch_first else tags.T
        assert [row[row >= 0].tolist() for row in rows] == model.crf.decode(emissions, mask)
        assert np.array_equal(tags < 0, ~mask.numpy())
        np.testing.assert_allclose(marginals, model.crf.marginals(emissions, mask), atol=2e-5)


PAIRS = [
    (None, "O"),
    (None, "B-X"),
    ("O", "O"),
    ("O", "I-Y"),
    ("I-Y", "O"),
    ("B-X", "O"),
    ("O", None),
]


@pytest.mark.parametrize(
    ("batch_first", "constraints", "dynamo"),
    [
        (True, "BIO", True),
        pytest.param(False, PAIRS, True, marks=pytest.mark.exhaustive),
        (True, PAIRS, False),
    ],
    ids=range(3),
)
def test_onnx_runtime_gives_our_answers(tmp_path, batch_first, constraints, dynamo):
    model, path = Served(batch_first, constraints=constraints).eval(), tmp_path / "m.onnx"
    example, names = next(batches(batch_first)), ["emissions", "mask"]
    if dynamo:
        free = dict.fromkeys((0, 1), torch.export.Dim.DYNAMIC)
        program = torch.export.export(model, example, dynamic_shapes=(free, free))
        assert "fastcrf" not in program.graph_module.code
        if batch_first:  # one sentence is the usual example
            example = tuple(each[:1] for each in example)
        torch.onnx.export(model, example, path, dynamic_shapes=(free, free), verbose=False)
        exported = program.module()
        emissions, mask = list(batches(batch_first))[4]
        assert torch.equal(exported(emissions, mask)[0], model(emissions, mask)[0])
    else:
        axes = {name: {0: "a", 1: "b"} for name in names}
        torch.onnx.export(model, example, path, input_names=names, dynamic_axes=axes, dynamo=False)
    assert {node.domain for node in onnx.load(path).graph.node} == {""}
    session = onnxruntime.InferenceSession(path)
    check(lambda e, m: session.run(None, {"emissions": e.numpy(), "mask": m.numpy()}), model)


@pytest.mark.parametrize("batch_first", [False, True])
def test_viterbi_and_torchscript_give_our_answers(batch_first):
    model, saved = Served(batch_first, constraints="BIO", class_weight={"O": 0.3}), io.BytesIO()
    check(model, model)
    torch.jit.save(torch.jit.script(model), saved)
    scripted = torch.jit.load(io.BytesIO(saved.getvalue()))
    assert not any("fastcrf" in name for name in torch.jit.export_opnames(scripted))
    check(scripted, model)
    emissions, mask = next(batches(batch_first))
    assert scripted.crf.decode(emissions, mask) == model.crf.decode(emissions, mask)
    tags = model.crf.viterbi(
        torch.randn_like(emissions).masked_fill(emissions.isinf(), -torch.inf), mask
    )
    for gold in (
        tags,
        torch.nn.functional.one_hot(tags.clamp(min=0), 5).bool() | (torch.arange(5) == 0),
    ):
        results = []
        for layer in model.crf, scripted.crf:
            layer.transitions.grad = None
            value = layer(emissions, gold, mask, "token_mean")
            value.backward()
            results.append((value, layer.transitions.grad))
        torch.testing.assert_close(*results, atol=1e-5, rtol=1e-4)


def test_methods_can_be_traced(monkeypatch):
    for method in CRF.decode, CRF.viterbi, CRF.marginals:  # as if no layer had been scripted
        monkeypatch.delattr(method, "_torchscript_modifier", raising=False)
    layer, (example, other) = CRF(3), (torch.randn(4, 2, 3), torch.randn(6, 3, 3))
    traced = torch.jit.trace_module(layer, {"marginals": example})
    torch.testing.assert_close(traced.marginals(other), layer.marginals(other))


def test_class_weight_means_what_it_does_for_the_estimator():
    y, weight = [["a"], ["a"], ["a"], ["b"]], {"b": 6.0}
    expected = fastcrf.CRF(c2=1e-6, class_weight=weight).fit([[{"bias": 1}]] * 4, y)
    layer, scores = (
        CRF(2, labels=["a", "b"], class_weight=weight),
        torch.zeros(2, requires_grad=True),
    )
    optimiser = torch.optim.SGD([scores], 0.5)
    for _ in range(60):
        optimiser.zero_grad()
        (-layer(scores.expand(1, 4, 2), torch.tensor([[0, 0, 0, 1]]))).backward()
        optimiser.step()
    found = layer.marginals(scores.expand(1, 1, 2))[0]
    np.testing.assert_allclose(found, expected.predict_proba([[{"bias": 1}]])[0], atol=1e-3)
    np.testing.assert_allclose(found, [[1 / 3, 2 / 3]], atol=1e-3)
    with pytest.raises(ValueError, match="'c', which is no tag"):
        CRF(2, labels=["a", "b"], class_weight={"a": 1, "b": 1, "c": 1})


@pytest.fixture
def encoder(tmp_path):
    """A tiny network with random weights, and a tokenizer that cuts a name into pieces."""
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "an", "##na", "lee", "left", "we", "met"]
    transformers.BertTokenizer(vocab={w: n for n, w in enumerate(words)}).save_pretrained(tmp_path)
    config = transformers.BertConfig(
        vocab_size=len(words),
        hidden_size=64,
        num_hidden_layers=1,
        num_attention_heads=1,
        intermediate_size=8,
    )
    transformers.BertModel(config).save_pretrained(tmp_path)
    return tmp_path


def test_from_pretrained_initialises_only_what_it_does_not_load(encoder, monkeypatch):
    tagger = runpy.run_path(ROOT / "examples" / "bert_crf.py")["Tagger"]
    monkeypatch.setattr(torch, "empty_like", lambda like, **kw: torch.full_like(like, 7, **kw))
    model = tagger.from_pretrained(encoder, id2label=dict(enumerate(LABELS)))
    assert all(0 < parameter.abs().max() <= 0.1 for parameter in model.crf.parameters())
    model.crf.transitions.data.fill_(7)
    model.save_pretrained(encoder / "saved")
    assert (tagger.from_pretrained(encoder / "saved").crf.transitions == 7).all()
    with torch.device("meta"):
        layer = CRF(len(LABELS))
    layer.load_state_dict({k: v.clone() for k, v in model.crf.state_dict().items()}, assign=True)
    model.crf = layer
    model.init_weights()
    assert (layer.transitions == 7).all()


def test_the_example_trains_exports_and_tags(encoder):
    (encoder / "data").write_text("anna B-X\nlee I-X\nleft O\n\nwe O\nmet O\nlee B-X\n\n" * 20)
    main = runpy.run_path(ROOT / "examples" / "bert_crf.py")["main"]
    assert main(encoder / "data", encoder / "out", encoder, epochs=15) == 1
