"""Splits the difference between two labellings' scores among the features."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, int64_range, split_runs, take_runs
from fastcrf.core.pairs import Pairs
from fastcrf.features.encoder import Encoder
from fastcrf.features.extractors.base import layout_of
from fastcrf.features.extractors.token_table import names_of
from fastcrf.features.vocabulary import hashes_of
from fastcrf.lattice.lattice import Lattice
from fastcrf.lattice.weights import Weights
from fastcrf.predict.lattice_builder import LatticeBuilder
from fastcrf.predict.runners_up import runners_up

# A token's runner-up label, the margin, and what it is made of.
Rival = tuple[Any, float, list[tuple[str, float]]]


def token_texts(weights: Weights, x: Any, tokens: Any, n_tokens: int) -> list[str]:
    """Return what to call each token: as given, its word if it has one, or its position."""
    if tokens is None and layout_of(weights.extractor):
        tokens = [token if isinstance(token, str) else token[0] for token in x]
    texts = list(map(str, range(n_tokens) if tokens is None else tokens))
    if len(texts) != n_tokens:
        raise ValueError(f"tokens has {len(texts)} items, and the sequence has {n_tokens}")
    return texts


def _weights_at(pairs: Pairs, columns: Array, labels: Array) -> Array:
    """Return the weight of each (column, label), or 0."""
    return np.append(pairs.values, 0)[pairs.find(columns, labels)]


class _Sequence:
    """One sequence's float64 lattice, with the name and the weights of each of its entries."""

    def __init__(self, builder: LatticeBuilder, x: Any) -> None:
        weights = builder.weights
        for buffer in Encoder(weights.extractor, weights.input_width).batches([x]):
            names, tokens = buffer.spelt_out()
            shown = [name.decode(errors="backslashreplace") for name in names]
            if source := weights.extractor and weights.extractor.block_source:
                # Its numbers mean nothing one by one.
                whole, of_block = (
                    f"({source.title})",
                    set(source.block.names if source.block else ()),
                )
                shown = [whole if n in of_block else s for n, s in zip(names, shown, strict=True)]
            self.names = [shown[k] for k in tokens.columns.tolist()]
            columns = weights.columns.find(hashes_of(names_of(names)))
            self.tokens = tokens._replace(columns=columns[tokens.columns]).copy()
        self.lattice: Lattice = builder.tables("float64").lattice(self.tokens, 1)[0]
        # The token that each entry belongs to.
        self.owners = np.repeat(
            int64_range(len(self.lattice.scores)), np.diff(self.tokens.token_starts)
        )
        used, self._columns = np.unique(self.tokens.columns, return_inverse=True)
        self._states = _of_columns(weights.states, used)
        self._edges = weights.edges and _of_columns(weights.edges, used)

    def amounts(self, states: Array, before: Array) -> Array:
        """Return what each entry adds to the score, given each token's state and the one before."""
        topology = self.lattice.topology
        states = states[self.owners]
        if topology.slots is None:
            entries, slots = int64_range(len(states)), states
        else:
            entries, links = np.nonzero(states[:, np.newaxis] == topology.slots[:, 0])
            slots = topology.slots[links, 1]
        amounts = np.bincount(
            entries, _weights_at(self._states, self._columns[entries], slots), len(states)
        ).astype(float)
        if self._edges is not None:
            pairs = before[self.owners] * topology.n_labels + states
            amounts += _weights_at(self._edges, self._columns, pairs) * (self.owners > 0)
        return amounts * self.tokens.values


def _of_columns(pairs: Pairs, columns: Array) -> Pairs:
    """Return the pairs of some columns. -1 has none."""
    padded = np.append(pairs.starts, pairs.starts[-1])
    starts, picks = take_runs(padded, columns % (len(padded) - 1))
    return Pairs(starts, pairs.labels[picks], pairs.values[picks])


def rivals(builder: LatticeBuilder, x: Any) -> Iterator[tuple[int, Rival]]:
    """Yield each token's label in the best labelling, and its runner-up."""
    sequence, classes = _Sequence(builder, x), builder.weights.classes
    lattice, labels = sequence.lattice, sequence.lattice.topology.state_labels
    if len(lattice.scores) == 0:
        return
    best = lattice._replace(scores=lattice.scores.copy()).best_states()[0]
    states, before, *losses = runners_up(lattice, best)
    gains = sequence.amounts(best, np.roll(best, 1)) - sequence.amounts(states, before)
    entries = list(zip(sequence.names, gains.tolist(), strict=True))
    for token_entries, label, other, margin, transitions, elsewhere in zip(
        split_runs(entries, sequence.tokens.token_starts),
        *(column.tolist() for column in (labels[best], labels[states], *losses)),
        strict=True,
    ):
        if margin == math.inf:
            yield label, (None, math.inf, [])
            continue
        totals: dict[str, float] = defaultdict(float)
        for name, gain in token_entries:
            totals[name] += gain
        named = [*totals.items(), ("(transitions)", transitions), ("(other tokens)", elsewhere)]
        contributions = sorted((item for item in named if item[1]), key=lambda item: -abs(item[1]))
        yield label, (classes[other], margin, contributions)
