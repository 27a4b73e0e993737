"""Inference on a padded batch of scores with a mask: what the PyTorch layer does, in NumPy."""

from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range, locate, starts_of
from fastcrf.lattice.lattice import Lattice, NoPathError, add_ends
from fastcrf.lattice.topology import Topology


class Gradient(NamedTuple):
    """Of each sequence's log-likelihood."""

    tokens: Array  # (kept tokens, labels)
    pairs: Array  # (sequences, labels * labels)


def overflowed(emissions: Array, mask: Array, tags: Array | None) -> Array:
    """Say for each sequence if a kept position has NaN, +inf, or -inf for all tags it may have."""
    if np.isfinite(emissions).all():
        return np.zeros(len(mask), bool)
    is_possible = emissions > -np.inf
    if tags is not None:
        labels = int64_range(emissions.shape[2])
        wanted = tags if tags.ndim == 3 else tags[..., np.newaxis] == labels
        is_possible = is_possible & (wanted | ~wanted.any(axis=2, keepdims=True))
    is_sound = is_possible.any(axis=2) & (emissions < np.inf).all(axis=2)
    return np.asarray((mask & ~is_sound).any(axis=1))


class PaddedBatch:
    """The lattice of a padded batch. All work is on the calling thread.

    Positions that the mask drops are skipped: a transition joins each kept token to the next one.
    """

    def __init__(self, emissions: Array, mask: Array, chain: Array, topology: Topology) -> None:
        self.mask, self.starts, self.n_labels = mask, starts_of(mask.sum(axis=1)), topology.n_labels
        scores = np.full((self.starts[-1], topology.width), -np.inf, topology.dtype)
        scores[:, : self.n_labels] = emissions[mask]
        if not scores.max(initial=0) < np.inf:
            token = int(np.argmin(scores.max(axis=1) < np.inf))
            raise ValueError(
                f"{self.place(token)}: emissions hold NaN or +inf; only -inf may stand for "
                "'never'. If half precision overflowed, call the layer inside autocast"
            )
        if not chain.max() < np.inf:
            raise ValueError(
                "the transitions hold NaN or +inf; training has diverged, or on a first call they "
                "were left uninitialised, as from_pretrained may: then call reset_parameters()"
            )
        transitions = topology.set_weights(topology.new_transitions(), chain)
        transition_scores = transitions.scores[: topology.n_cells]
        ends = transitions.scores[topology.n_cells :]
        add_ends(scores, self.starts, ends.reshape(2, -1))
        cuts = np.array([0, len(mask)], np.int64)
        self.lattice = Lattice(
            self.starts, scores, transition_scores[np.newaxis], transitions, topology, cuts
        )

    def place(self, token: int) -> str:
        """Name a kept token by its position in the padded batch."""
        sequence, rank = locate(self.starts, token)
        return f"sequence {sequence}, position {np.flatnonzero(self.mask[sequence])[rank]}"

    def no_path(self, error: NoPathError) -> ValueError:
        place = self.place(self.starts[error.sequence] + error.token)
        return ValueError(
            f"{place}: no path is allowed up to here; the tags, the constraints or scores of "
            "-inf rule out every one"
        )

    def log_likelihood(self, tags: Array, with_gradient: bool) -> tuple[Array, Gradient]:
        """`tags` has a label per position, or bools per position and label for its candidates."""
        free = self.lattice.posterior(with_gradient, "sequence" if with_gradient else None)
        if tags.ndim == 3:
            masks = self.lattice.topology.state_masks(tags[self.mask])
            fitting = self.lattice._replace(scores=self.lattice.scores + masks)
            gold = fitting.posterior(with_gradient, "sequence" if with_gradient else None)
            return gold.log_z - free.log_z, Gradient(
                gold.marginals - free.marginals, gold.pairs - free.pairs
            )

        labels, n = tags[self.mask].astype(np.int64), self.n_labels
        if (unfit := (labels < 0) | (labels >= n)).any():
            token = int(unfit.argmax())
            raise ValueError(
                f"{self.place(token)}: the tag is {labels[token]}; tags run from 0 to "
                f"{n - 1}, so mask this position out"
            )
        tokens = int64_range(len(labels))
        owner = np.repeat(int64_range(len(self.mask)), np.diff(self.starts))
        later = np.flatnonzero(owner[1:] == owner[:-1]) + 1
        pairs = labels[later - 1] * n + labels[later]
        terms = self.lattice.scores[tokens, labels].astype(np.float64)
        terms[later] += self.lattice.transition_scores[
            0, self.lattice.topology.cells_of(labels[later - 1], labels[later])
        ]
        if terms.min(initial=0) == -np.inf:
            token = int(terms.argmin())
            raise ValueError(
                f"{self.place(token)}: the tag {labels[token]} breaks the constraints, or has "
                "a score of -inf"
            )
        gradient = Gradient(np.negative(free.marginals, out=free.marginals), -free.pairs)
        if with_gradient:
            gradient.tokens[tokens, labels] += 1
            gradient.pairs.reshape(-1)[:] += np.bincount(
                owner[later] * n * n + pairs, minlength=gradient.pairs.size
            )
        return np.bincount(owner, terms, len(self.mask)) - free.log_z, gradient

    def gradients(self, gradient: Gradient) -> tuple[Array, Array]:
        """Return each sequence's gradient: for its padded emissions, and for the chain weights."""
        filled = np.diff(self.starts) > 0
        ends = np.zeros((2, len(filled), self.n_labels), gradient.tokens.dtype)
        for end, at in zip(ends, (self.starts[:-1], self.starts[1:] - 1), strict=True):
            end[filled] = gradient.tokens[at[filled]]
        chain = np.concatenate((gradient.pairs, *ends), axis=1, dtype=ends.dtype)
        return self.padded(gradient.tokens), chain

    def padded(self, rows: Array) -> Array:
        """Put a row per kept token back in its place, with zeros elsewhere."""
        out = np.zeros((*self.mask.shape, self.n_labels), self.lattice.scores.dtype)
        out[self.mask] = rows
        return out
