"""Scores a labelling straight from the definition of each kind of model, with no lattice."""

import itertools

import numpy as np
from scipy.special import logsumexp


def _by_name(weights, pairs, labels):
    names = weights.columns.strings()
    rows = zip(pairs.columns(), pairs.labels, pairs.values, strict=True)
    return {(names[column], labels[label]): value for column, label, value in rows}


class Reference:
    """x is a list of {attribute: value}. `allowed` says if a labelling keeps the constraints."""

    def __init__(self, weights, allowed=None, initial=None, segment_features=None):
        self.weights, self.classes = weights, list(weights.classes)
        self.allowed, self.initial, self.segment_features = allowed, initial, segment_features
        self.state = _by_name(weights, weights.states, weights.space.slot_names)
        label_pairs = list(itertools.product(self.classes, repeat=2))
        self.edge = _by_name(weights, weights.edges, label_pairs) if weights.edges else {}
        n = len(self.classes)
        self.ends, self.own = (
            weights.chain[n * n : n * n + 2 * n].reshape(2, n),
            weights.chain[n * n + 2 * n :],
        )

    def emission(self, token, slot):
        return sum(value * self.state.get((name, slot), 0) for name, value in token.items())

    def score(self, x, y):
        if self.allowed and not self.allowed(y):
            return -np.inf
        if self.weights.structure.max_length:
            return self._segment_score(x, y)
        ids = [self.classes.index(label) for label in y]
        total = self.ends[0, ids[0]] + self.ends[1, ids[-1]] + sum(map(self.emission, x, y))
        if sign := self.weights.structure.label_parts:
            for token, label in zip(x, y, strict=True):
                parts = set(label.split(sign))
                total += sum(self.emission(token, f"{part}, part") for part in parts)
        for t in range(1, len(y)):
            total += self.weights.transitions[ids[t - 1], ids[t]]
            total += sum(v * self.edge.get((name, (y[t - 1], y[t])), 0) for name, v in x[t].items())
        ngrams = self.weights.structure.ngrams
        for row, weight in zip([] if ngrams is None else ngrams.tolist(), self.own, strict=True):
            run = [label for label in row if label >= 0]
            total += (
                weight * sum(ids[t : t + len(run)] == run for t in range(len(ids))) * (len(run) > 2)
            )
        if self.initial:
            return total + np.log(self.initial[y[0]]) if y[0] in self.initial else -np.inf
        return total

    def _segment_score(self, x, y):
        longest = self.weights.structure.max_length
        from seqeval.metrics.sequence_labeling import get_entities  # only some tests need it

        spans = [(first, last + 1, kind) for kind, first, last in get_entities(list(y))]
        if any(y[a][0] != "B" or b - a > longest for a, b, _ in spans):
            return -np.inf
        kinds = list(dict.fromkeys(label.split("-")[-1] for label in self.classes))
        total, before = 0, None
        for a, b, kind in sorted(spans + [(t, t + 1, "O") for t in range(len(y)) if y[t] == "O"]):
            leader = [label.split("-")[-1] for label in self.classes].index(kind)
            total += self.ends[0, leader] if a == 0 else self.weights.transitions[before, leader]
            total += sum(self.emission(token, kind) for token in x[a:b])
            total += self.emission(x[a], f"{kind}, first") + self.emission(
                x[b - 1], f"{kind}, last"
            )
            total += self.own[kinds.index(kind) * longest + b - a - 1]
            if self.segment_features:  # one weight for all lengths: read the one for length 1
                found = self.segment_features(x, a, b)
                total += self.emission(
                    {f"segment of 1:{k}": v for k, v in found.items()}, f"{kind}, 1 long"
                )
            before = leader
        return total + self.ends[1, before]

    def scores(self, x, known=None):
        """Return the score of each allowed labelling that fits what is known."""
        choices = [
            self.classes if k is None else sorted(k) if isinstance(k, set) else [k]
            for k in known or [None] * len(x)
        ]
        scores = {y: self.score(x, y) for y in itertools.product(*choices)}
        return {y: score for y, score in scores.items() if score > -np.inf}

    def log_z(self, x, known=None):
        return logsumexp(list(self.scores(x, known).values()))

    def probabilities(self, x, known=None):
        log_z = self.log_z(x, known)
        return {y: np.exp(score - log_z) for y, score in self.scores(x, known).items()}
