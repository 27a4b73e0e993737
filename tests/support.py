"""Synthetic data, and references that share no code with the product."""

import itertools
import os
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp

from fastcrf import Model, TextFeatures
from fastcrf.core.arrays import split_runs
from fastcrf.core.pairs import Pairs
from fastcrf.features.encoder import Encoder
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.lattice.weights import Weights, plain_chain

ROOT = Path(__file__).parent.parent
GOLDEN = ROOT / "tests" / "golden"


def tagged_words(n_sequences, n_labels=4, seed=0, real=True):
    """Noisy sequences with frequent and rare, binary, zero and real features."""
    random = np.random.default_rng(seed)
    X, y = [], []
    for _ in range(n_sequences):
        labels = np.cumsum(random.integers(0, 3, random.integers(1, 12))) % n_labels
        X.append([])
        for label in labels:
            hint = label if random.random() < 0.7 else random.integers(n_labels)
            token = {"bias": 1.0, "hint": f"h{hint}", "rare": f"r{random.zipf(1.3) % 500}"}
            token["odd"] = bool(hint % 2)
            if real:
                token["size"] = float(random.random() * (1 + label % 3))
            X[-1].append(token)
        y.append([f"L{label}" for label in labels])
    return X, y


class Enumeration:
    """Every path of a small chain, scored one by one."""

    def __init__(self, emissions, transitions, start=None, end=None):
        self.n_tokens, self.n_labels = T, L = emissions.shape
        steps = np.broadcast_to(transitions, (T - 1, L, L))
        self.paths = list(itertools.product(range(L), repeat=T))
        self.scores = np.array(
            [
                sum(emissions[t, j] for t, j in enumerate(path))
                + sum(steps[t, i, j] for t, (i, j) in enumerate(itertools.pairwise(path)))
                + (0 if start is None else start[path[0]])
                + (0 if end is None else end[path[-1]])
                for path in self.paths
            ]
        )
        self.log_z = logsumexp(self.scores)

    def score(self, path):
        return self.scores[self.paths.index(tuple(path))]

    @property
    def probabilities(self):
        return np.exp(self.scores - self.log_z)

    def marginals(self):
        out = np.zeros((self.n_tokens, self.n_labels))
        for path, p in zip(self.paths, self.probabilities, strict=True):
            out[np.arange(self.n_tokens), path] += p
        return out

    def pairwise(self):
        out = np.zeros((self.n_tokens - 1, self.n_labels, self.n_labels))
        for path, p in zip(self.paths, self.probabilities, strict=True):
            for t, (i, j) in enumerate(itertools.pairwise(path)):
                out[t, i, j] += p
        return out


def model_with(transitions, dtype="float32"):
    """A model whose emission scores are the matrix that it is given as a sequence."""
    n_labels = len(transitions)
    names = [str(j).encode() for j in range(n_labels)]
    vocabulary = Vocabulary(
        np.frombuffer(b"".join(names), np.uint8), np.cumsum([0, *map(len, names)])
    )
    states = Pairs(np.arange(n_labels + 1), np.arange(n_labels, dtype=np.int32), np.ones(n_labels))
    weights = Weights(
        tuple(range(n_labels)), vocabulary, states, plain_chain(transitions), dtype=dtype
    )
    return Model(weights)


def run_python(code, cwd=ROOT, **environment):
    """Run code in a new interpreter and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "utf-8"} | environment,
        capture_output=True,
        encoding="utf-8",
        timeout=400,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def run_shell(script, run_program):
    """Run the manual's commands without a shell, which Windows lacks. Return what they print.

    A line may have comments, pipes, ``> file`` and ``printf '%s\\n'``. `run_program` takes a
    command's words and its input, and returns its output.
    """
    printed = b""
    for words in filter(None, (shlex.split(line, comments=True) for line in script.splitlines())):
        words, target = (words[:-2], words[-1]) if words[-2] == ">" else (words, None)
        data = b""
        for is_pipe, group in itertools.groupby(words, "|".__eq__):
            if (command := list(group))[:2] == ["printf", "%s\\n"]:
                data = "".join(f"{word}\n" for word in command[2:]).encode()
            elif not is_pipe:
                data = run_program(command, data)
        if target:
            Path(target).write_bytes(data)
        printed += b"" if target else data
    return printed.decode()


def attribute_names(extractor, X):
    """Return the names that a feature extractor makes, per sequence and token."""
    sequences = []
    for buffer in Encoder(extractor).batches(X):
        text, starts = buffer.names()
        names = [name.decode() for name in split_runs(text.tobytes(), starts)]
        tokens = buffer.tokens(np.zeros(len(names)))
        sequences += split_runs(split_runs(names, tokens.token_starts), tokens.sequence_starts)
    return sequences


def source_attributes(features, tokens, then=()):
    """Return per token the values that a `TextFeatures` adds to the built-in ones, by name."""
    rows, X = [], [tokens, list(then)]
    with_sources, alone = (attribute_names(f._extractor, X)[0] for f in (features, TextFeatures()))
    for names, built_in in zip(with_sources, alone, strict=True):
        assert names[: len(built_in)] == built_in
        rows.append({})
        for name, value in (name.split("=", 1) for name in names[len(built_in) :]):
            rows[-1].setdefault(name, []).append(value)
    return rows


def listed_words(n_sequences, seed=0):
    """Synthetic sentences, and three sources that each tell their drugs from their other words.

    Every word is new and has no telling spelling, so a model can only go by a source.
    """
    draw = np.random.default_rng(seed)
    X = [["".join(draw.choice(list("bcdfg"), 12)) for _ in range(4)] for _ in range(n_sequences)]
    y = [[("O", "B-DRUG")[k] for k in draw.integers(2, size=4)] for _ in X]
    is_drug = dict(zip(itertools.chain(*X), np.ravel(y) != "O", strict=True))
    sources = {
        "lexicons": {"drug": [word for word in is_drug if is_drug[word]]},
        "clusters": {word: "0" if drug else "10" for word, drug in is_drug.items()},
        "vectors": {word: [float(drug), float(not drug)] for word, drug in is_drug.items()},
    }
    return X, y, sources


SMALL_TRANSFORMER = "sentence-transformers/all-MiniLM-L6-v2"


def needs_the_hub():
    """Skip the test if the small transformer can neither be downloaded nor found in the cache."""
    import huggingface_hub

    try:
        huggingface_hub.hf_hub_download(SMALL_TRANSFORMER, "config.json")
    except OSError:
        pytest.skip("Hugging Face's hub cannot be reached")
