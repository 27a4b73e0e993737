import pickle
import runpy
import sys

import numpy as np
import pytest
import torch
import torchcrf

from fastcrf.torch import CRF
from tests.support import GOLDEN, ROOT, Enumeration, run_python

BIO = ["O", "B-X", "I-X"]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def gradients(layer, emissions, *arguments, **options):
    emissions = emissions.clone().requires_grad_()
    layer.zero_grad()
    value = layer(emissions, *arguments, **options)
    (value * torch.arange(1, value.numel() + 1)).sum().backward()
    return [value, emissions.grad, *(parameter.grad for parameter in layer.parameters())]


@pytest.mark.parametrize("reduction", ["none", "sum", "mean", "token_mean"])
@pytest.mark.parametrize(("batch_first", "n_tags", "length"), [(False, 5, 9), (True, 17, 140)])
def test_it_is_pytorch_crf(reduction, batch_first, n_tags, length):
    theirs, ours = torchcrf.CRF(n_tags, batch_first), CRF(n_tags, batch_first)
    torch.nn.init.normal_(theirs.transitions)
    ours.load_state_dict(theirs.state_dict())
    emissions, tags = torch.randn(4, length, n_tags) * 3, torch.randint(n_tags, (4, length))
    mask = torch.arange(length) < torch.tensor([[length], [1], [4], [7]])
    if not batch_first:
        emissions, tags, mask = (tensor.transpose(0, 1) for tensor in (emissions, tags, mask))
    exact = gradients(theirs.double(), emissions.double(), tags, mask, reduction)
    for a, b in zip(gradients(ours, emissions, tags, mask, reduction), exact, strict=True):
        torch.testing.assert_close(a, b.float(), rtol=1e-4, atol=1e-5)
    assert ours.decode(emissions, mask) == theirs.decode(emissions.double(), mask)
    assert repr(ours) == repr(theirs)


@pytest.mark.parametrize("partial", [False, True])
def test_gradcheck_with_holes_constraints_and_partial_labels(partial):
    layer = CRF(3, batch_first=True, constraints="BIO", labels=BIO).double()
    mask = torch.tensor([[0, 1, 0, 1], [0, 0, 0, 0], [1, 1, 1, 0]])
    tags = torch.tensor([[-100, 1, -100, 2], [9, 9, 9, 9], [0, 1, 2, 0]])
    if partial:
        tags = (tags[..., None] == torch.arange(3)) | (torch.rand(3, 4, 3) < 0.5)

    def function(emissions, *parameters):
        named = dict(zip(dict(layer.named_parameters()), parameters, strict=True))
        return torch.func.functional_call(layer, named, (emissions, tags, mask, "none"))

    emissions = torch.randn(3, 4, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(function, (emissions, *layer.parameters()))


def test_everything_matches_enumeration_over_the_positions_that_remain():
    layer = CRF(3, batch_first=True, constraints="BIO", labels=BIO)
    emissions, mask = (
        torch.randn(2, 5, 3),
        torch.tensor([[0, 1, 1, 0, 1], [0] * 5], dtype=torch.bool),
    )
    emissions[~mask] = torch.nan
    start, end, transitions = (p.detach().double().numpy() for p in layer.parameters())
    start[2] = transitions[0, 2] = -np.inf
    truth = Enumeration(emissions[mask].double().numpy(), transitions, start, end)

    marginals = layer.marginals(emissions, mask)
    np.testing.assert_allclose(marginals[mask], truth.marginals(), atol=1e-6)
    assert not marginals[~mask].any()
    order = np.argsort(-truth.scores)[:4]
    best = [(list(truth.paths[k]), pytest.approx(truth.probabilities[k], abs=1e-6)) for k in order]
    assert layer.nbest(emissions, 4, mask) == [best, [([], 1)]]
    assert layer.decode(emissions, mask) == [best[0][0], []]

    candidates = torch.ones(2, 5, 3, dtype=torch.bool)
    candidates[0, 2, 1:] = False
    expected = [np.log(truth.marginals()[1, 0]), 0]
    np.testing.assert_allclose(
        layer(emissions, candidates, mask, "none").detach(), expected, atol=1e-6
    )


@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16])
@pytest.mark.parametrize("whole_layer", [False, True])
def test_half_precision(dtype, whole_layer):
    layer, emissions, tags = CRF(4), torch.randn(6, 2, 4).to(dtype), torch.randint(4, (6, 2))
    full = gradients(layer, emissions.float(), tags)[:2]
    value, gradient, *_ = gradients(layer.to(dtype) if whole_layer else layer, emissions, tags)
    assert (value.dtype, gradient.dtype) == (torch.float32, dtype)
    torch.testing.assert_close([value, gradient.float()], full, rtol=0.01, atol=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"emissions": torch.zeros(2, 3)}, r"shape \(time, batch, 3\)"),
        (
            {"emissions": torch.full((2, 1, 3), torch.nan)},
            "sequence 0, position 0: emissions hold NaN",
        ),
        ({"tags": torch.zeros(1, 2, dtype=int)}, r"tags must have the shape \(2, 1\)"),
        ({"tags": torch.zeros(2, 1)}, "tags must be integers"),
        ({"tags": torch.tensor([[0], [-100]])}, "sequence 0, position 1: the tag is -100"),
        ({"tags": torch.tensor([[0], [2]])}, "position 1: the tag 2 breaks the constraints"),
        ({"tags": torch.zeros(2, 1, 3, dtype=bool)}, "position 0: no path"),
        ({"mask": torch.ones(2)}, "mask must have the shape"),
        ({"reduction": "max"}, "reduction must be"),
    ],
)
def test_mistakes_are_named(change, message):
    arguments = {"emissions": torch.zeros(2, 1, 3), "tags": torch.zeros(2, 1, dtype=int)}
    with pytest.raises((TypeError, ValueError), match=message):
        CRF(3, constraints="BIO", labels=BIO)(**arguments | change)


def test_the_example_learns(tmp_path):
    rows = [("the", "DET"), ("cat", "NOUN"), ("sat", "VERB")]
    sentence = "".join(
        f"{t}\t{w}\t_\t{tag}\t_\t_\t0\t_\t_\t_\n" for t, (w, tag) in enumerate(rows, 1)
    )
    (tmp_path / "data").write_text((sentence + "\n") * 64)
    train = runpy.run_path(ROOT / "examples" / "bilstm_crf.py")["train"]
    assert train(tmp_path / "data", tmp_path / "data", epochs=3) == 1


def pair(n_tags=5, batch_first=False):
    theirs, ours = torchcrf.CRF(n_tags, batch_first), CRF(n_tags, batch_first)
    ours.load_state_dict(theirs.state_dict())
    return theirs, ours


def example(length=4, size=3):
    mask = torch.arange(length)[:, None] < torch.randint(1, length + 1, (size,))
    return torch.randn(length, size, 5), torch.randint(5, (length, size)), mask


class Network(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, emissions, tags, mask):
        loss = -self.layer(emissions.tanh(), tags, mask, "token_mean")
        self.paths = self.layer.decode(emissions, mask)
        return loss


@pytest.mark.parametrize(
    "backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.exhaustive)]
)
def test_compile(backend):
    theirs, ours = pair()
    whole, network = torch.compile(ours, backend=backend, fullgraph=True), Network(ours)
    compiled, expected = torch.compile(network, backend=backend), Network(theirs)
    for data in (example(), example(6, 2)):
        torch.testing.assert_close(gradients(whole, *data), gradients(theirs, *data))
        torch.testing.assert_close(gradients(compiled, *data), gradients(expected, *data))
        assert network.paths == expected.paths


@pytest.mark.exhaustive
def test_compile_before_any_kernel_has_run():
    code = """
        import torch
        from fastcrf.torch import CRF
        layer, emissions, tags = CRF(5), torch.randn(4, 3, 5), torch.randint(5, (4, 3))
        def use(emissions):
            marginals = layer.marginals(emissions).tolist()
            return layer(emissions, tags).item(), layer.decode(emissions), marginals
        def rank(emissions):
            return layer.nbest(emissions, 2)
        print([torch.compile(f, backend="eager")(emissions) == f(emissions) for f in (use, rank)])
    """
    assert run_python(code) == "[True, True]"


@pytest.mark.parametrize("batch_first", [False, True])
def test_the_operators_are_registered_as_pytorch_asks(batch_first):
    emissions, tags, mask = example()
    inputs = CRF(5, batch_first)._inputs(emissions, mask)
    inputs, tests = inputs._replace(chain=inputs.chain.detach()), ("test_schema", "test_faketensor")
    operators = torch.ops.fastcrf
    for with_gradient in (False, True):
        arguments = tags, with_gradient, *inputs
        torch.library.opcheck(operators.log_likelihood.default, arguments, test_utils=tests)
    torch.library.opcheck(operators.marginals.default, tuple(inputs), test_utils=tests)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("reduction", ["none", "mean", "token_mean"])
def test_a_trace_follows_new_input(reduction):
    class Loss(Network):
        def forward(self, *data):
            return self.layer(*data, reduction)

    theirs, ours = pair()
    with torch.no_grad():
        traced = torch.jit.trace(Loss(ours), example())
    data = example(7, 2)
    torch.testing.assert_close(gradients(traced, *data), gradients(theirs, *data, reduction))
    with pytest.raises(RuntimeError, match="would keep the example's tags"):
        torch.jit.trace(Network(ours), example())


def test_functional_gradients():
    emissions, tags, mask = example()

    def results(layer):
        def loss(parameters, emissions):
            return torch.func.functional_call(layer, parameters, (emissions, tags, mask))

        parameters = dict(layer.named_parameters())
        jacobian = torch.func.jacrev(lambda e: layer(e, tags, mask, "none"))(emissions)
        return torch.func.grad(loss, (0, 1))(parameters, emissions), jacobian

    torch.testing.assert_close(*map(results, pair()))


def test_a_second_derivative_is_refused():
    (_, layer), (emissions, tags, _) = pair(), example()
    loss = -layer(emissions.requires_grad_(), tags)
    (slope,) = torch.autograd.grad(loss, emissions, create_graph=True)
    for second in (
        lambda: (loss + slope.square().sum()).backward(),
        lambda: torch.func.grad(lambda e: torch.func.grad(layer)(e, tags).square().sum())(
            emissions
        ),
    ):
        with pytest.raises(RuntimeError, match="no second derivative"):
            second()


@pytest.mark.parametrize("overflow", [torch.inf, -torch.inf, torch.nan])
@pytest.mark.parametrize("dtype", [torch.half, torch.float32])
def test_a_scaler_skips_a_step_that_overflowed(overflow, dtype):
    (_, layer), (emissions, tags, mask) = pair(), example()
    optimiser, scaler = torch.optim.SGD(layer.parameters(), 0.1), torch.amp.GradScaler("cpu")
    before, spoilt = layer.transitions.detach().clone(), emissions.to(dtype, copy=True)
    spoilt[0, 1, tags[0, 1]] = overflow
    for scores, transition_scores in ((spoilt, False), (emissions.to(dtype), True)):
        optimiser.zero_grad()
        with torch.autocast("cpu", torch.half):
            values = layer(scores, tags, mask, "none")
        assert values.isfinite().tolist() == [True, transition_scores, True]
        scaler.scale(-values.sum()).backward()
        scaler.step(optimiser)
        scaler.update()
        assert torch.equal(layer.transitions, before) != transition_scores


def test_decoding_goes_on_after_an_overflow():
    (theirs, ours), (emissions, *_) = pair(), example()
    emissions = emissions.half()
    emissions[2, 1] = torch.inf
    with pytest.warns(UserWarning, match="overflowed"):
        paths = ours.decode(emissions)
    assert paths[::2] == theirs.decode(emissions.float())[::2] and len(paths[1]) == 4
    assert ours.marginals(emissions).isnan().any(2).any(0).tolist() == [False, True, False]


def test_a_whole_pickled_layer_of_theirs(monkeypatch):
    (theirs, _), data = pair(), example()
    pickled = pickle.dumps(theirs)
    monkeypatch.setitem(sys.modules, "torchcrf", sys.modules[CRF.__module__])
    ours = pickle.loads(pickled)
    assert type(ours) is CRF and ours.decode(data[0]) == theirs.decode(data[0])
    torch.testing.assert_close(ours(*data), theirs(*data))


def test_pickles_keep_constraints():
    layer = CRF(3, constraints="BIO", labels=BIO)
    released = pickle.loads((GOLDEN / "torch-layer-1.pickle").read_bytes())
    for copy in (released, pickle.loads(pickle.dumps(layer))):
        assert copy.decode(torch.tensor([[[0.0, 2, 9]], [[0, 0, 9]]])) == [[1, 2]]


def test_the_number_of_tags_may_be_a_tensor():
    assert CRF(torch.tensor([0, 2]).max() + 1).transitions.shape == (3, 3)


@pytest.mark.parametrize("batch_first", [False, True])
def test_pytorch_crfs_private_methods_give_its_values_and_gradients(batch_first):
    theirs, ours = torchcrf.CRF(4, batch_first), CRF(4, batch_first)
    ours.load_state_dict(theirs.state_dict())
    emissions, tags = torch.randn(6, 3, 4, requires_grad=True), torch.randint(4, (6, 3))
    mask = torch.arange(6)[:, None] < torch.tensor([6, 1, 3])
    for name, arguments in (("_compute_score", (tags, mask)), ("_compute_normalizer", (mask,))):
        results = []
        for layer in (theirs, ours):
            values = getattr(layer, name)(emissions, *arguments)
            wrt = emissions, *layer.parameters()
            results.append([values, *torch.autograd.grad(values.square().sum(), wrt)])
        torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)
    assert ours._viterbi_decode(emissions, mask) == theirs._viterbi_decode(emissions, mask)
    with pytest.raises(ValueError, match="tags must have the shape"):
        ours._validate(emissions, tags[:2])


def test_the_private_methods_keep_to_holes_and_constraints():
    layer, emissions = CRF(3, constraints="BIO", labels=BIO), torch.randn(4, 2, 3)
    mask, tags = torch.tensor([[0, 1, 0, 1], [0] * 4]).T, torch.tensor([[-9, 1, 9, 2]] * 2).T
    parts = layer._compute_score(emissions, tags, mask), layer._compute_normalizer(emissions, mask)
    torch.testing.assert_close(parts[0] - parts[1], layer(emissions, tags, mask, "none"))


@pytest.mark.parametrize("name", ["_compute_score", "_compute_normalizer", "_viterbi_decode"])
def test_overriding_a_private_method_warns(name):
    with pytest.warns(UserWarning, match=f"Mine overrides pytorch-crf's {name}"):
        type("Mine", (CRF,), {name: lambda *_: None})
