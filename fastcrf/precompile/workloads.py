"""Small workloads on synthetic data. Running one compiles the kernels for its kind of work."""

import contextlib
import functools
import importlib
import io
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from fastcrf.compat.tagger import tagger_of
from fastcrf.core.arrays import int64_range
from fastcrf.core.pairs import Pairs
from fastcrf.features.extractors.base import layout_of
from fastcrf.features.extractors.token_table import names_of
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.io.data.layout.request import MAX_COLUMNS
from fastcrf.jit import pool
from fastcrf.jit.primitives import choose_lanes
from fastcrf.lattice.lattice import NoPathError
from fastcrf.lattice.weights import Weights, plain_chain
from fastcrf.model import Model
from fastcrf.predict.predictor import weights_of
from fastcrf.train.fitter import Fitter
from fastcrf.train.stream import Stream
from fastcrf.utils import flatten

Command = Callable[[list[str]], int]  # the command line's `main`, which is in the layer above

ANY_COUNT = range(1, 100)  # of labels. Kernels are compiled per row size, and these have all

_MOST_UNEVEN_LABELS = 16  # to ship: each further row size would add 2 s to an install
_OTHER_FITS: list[dict[str, Any]] = [
    {"algorithm": "l2sgd", "c1": 0.1},
    {"algorithm": "ap"},
    {"dtype": "float64"},
    {"edge_features": True},
    {"order": 2},
    {"is_segmented": True},
]


def one_per_row_size(label_counts: Iterable[int]) -> list[int]:
    """Return the fewest label counts whose kernels serve all of these."""
    by_size = {choose_lanes(n, np.float32)[0]: max(n, 2) for n in sorted(label_counts)[::-1]}
    return sorted(by_size.values())


def common_work(main: Command) -> list[Callable[[], None]]:
    """Return the jobs whose kernels are shipped. The first two have few kernels in common."""
    fits, predictions = (
        [functools.partial(work, size) for size in one_per_row_size(ANY_COUNT)]
        for work in (fit_plain, tag_plain)
    )
    return [fits[0], *predictions, *fits[1:], fit_numbers, functools.partial(run_commands, main)]


def _data(n_labels: int, n_sequences: int) -> tuple[list[Any], list[Any]]:
    """Return noisy sequences of 40 tokens, whose attributes are rare, frequent and in pairs."""
    random = np.random.default_rng(0)
    rows = random.integers(n_labels, size=(n_sequences, 40))
    rows.flat[:n_labels] = range(n_labels)
    hints = (rows + random.integers(2, size=rows.shape)).tolist()
    X = [[[f"w{k}", f"v{k}", f"r{k}/{s}"] for k in row] for s, row in enumerate(hints)]
    return X, [[f"B-{k}" for k in row] for row in rows.tolist()]


def _fit(params: dict[str, Any], X: Any, y: Any) -> Model:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return Model(Fitter({"max_iterations": 30, "n_jobs": 1} | params).fit((X, y)).weights)


def _fit_unevenly(X: list[Any], y: list[Any]) -> None:
    """Fit sequences too unlike in length to batch."""
    _fit({"max_iterations": 2}, [flatten(X), X[0]], [flatten(y), y[0]])


def fit_plain(n_labels: int) -> None:
    X, y = _data(n_labels, 400)  # enough for dual passes
    _fit({"c1": 0.1}, X, y)
    _fit({"c2": 0.0, "constraints": "BIO", "max_iterations": 2}, X, y)
    _fit({"max_iterations": 2}, [[{"size": 9.0 * k} for k in range(40)]] * 9, y[:9])
    _fit({"c1": 1.0, "c2": 0.0, "max_iterations": None}, X[:3], y[:3])  # ends with the check
    if n_labels <= _MOST_UNEVEN_LABELS:
        _fit_unevenly(X, y)


def fit_numbers() -> None:
    """Fit and tag dense blocks, narrow and wide, of both types."""
    random, y = np.random.default_rng(0), _data(2, 20)[1]
    for width, dtype in product((3, 40), (np.float32, np.float64)):
        X = list(random.random((20, 40, width)).astype(dtype))
        for c1 in (0.0, 0.1):
            _fit({"c1": c1, "max_iterations": None}, X, y).predict([*X, 1e9 * X[0]])


def fit_others(n_labels: int) -> None:
    X, y = _data(n_labels, 100)
    _fit_unevenly(X, y)
    for params in _OTHER_FITS:
        tag_with(_fit(params | {"max_iterations": 2}, X, y))
    _fit({"max_iterations": 2}, X, [[None, *row[1:]] for row in y])
    tag_with(_fit({"features": "text", "max_iterations": 2}, y, y))
    fitter = Fitter({"algorithm": "l2sgd"})
    fitter.fit_batch(Stream(None), fitter.corpus(X, y), None, [], lambda _: None)


def tag_plain(n_labels: int) -> None:
    """Tag without transition weights, so that steps are free. `tag_with` also gives them some."""
    numbers = int64_range(n_labels)
    columns = Vocabulary(*names_of([b"w%d" % k for k in numbers]))
    states = Pairs.of(n_labels, numbers, numbers, np.ones(n_labels))
    chain = plain_chain(np.zeros((n_labels, n_labels)))
    tag_with(Model(Weights(tuple(range(n_labels)), columns, states, chain)))


def tag_with(model: Model) -> None:
    weights = weights_of(model)
    width, layout = weights.input_width, layout_of(weights.extractor)
    samples: list[Any] = [[["w0"]] * 2, np.ones((1, width or 1))]
    if layout is not None:
        samples = [[("w0",) * (width or layout.n_inputs or MAX_COLUMNS)] * 2]
    exact = Model(replace(weights, dtype="float64"))  # what very large scores fall back to
    sharp = Model(replace(weights, chain=60.0 * (-1) ** int64_range(len(weights.chain))))
    for variant in (model, exact, sharp):
        for sample in samples:
            with contextlib.suppress(NoPathError):
                variant.predict_marginals([sample] * 2)
                variant.predict([sample])
                variant.predict_single(sample)
                variant.predict_marginals_single(sample)
                tagger = tagger_of(variant)
                tagger.probability(tagger.tag(sample))
                variant.predict_spans([sample])
                variant.predict_nbest([sample], 2)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    with (
        contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        yield


def run_commands(main: Command) -> None:
    """Train on a file and tag it, with built-in features and with a template."""
    pool.launcher(False)
    importlib.import_module("numba").get_num_threads()  # starts its threads, as a program may
    pool.launcher(True)
    with tempfile.TemporaryDirectory() as folder, _silenced():
        data, template, model = (str(Path(folder, name)) for name in ("data", "template", "model"))
        Path(data).write_text("Ada B-PER\nleft O\n\nask O\nAda B-PER\n\n" * 20)
        Path(template).write_text("U0:%x[0,0]\nB\n")
        for flags in (["--template", template], ["--lexicon", f"list={template}"]):
            for command in (["train", "--dev", data, *flags], ["eval"], ["tag"]):
                if main([*command, "-m", model, data]):
                    raise RuntimeError(f"fastcrf {command[0]} failed on made-up data")
