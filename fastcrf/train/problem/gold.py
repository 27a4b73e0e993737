"""The labels of some sequences, as states and steps of the lattice."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, starts_of
from fastcrf.core.errors import (
    SequenceValueError,
)
from fastcrf.core.tokens import Tokens, slice_sequences
from fastcrf.jit.threads import balanced_cuts
from fastcrf.kernels.learn.gradient import Gold
from fastcrf.lattice.lattice import Lattice, NoPathError, add_ends
from fastcrf.train.problem.shape import ModelShape

_BATCH_CELLS = 1 << 22  # about how many scores `_fitting_path` holds at once


class Part(NamedTuple):
    """Labelled sequences: a shard of the corpus, or a piece of one."""

    tokens: Tokens
    labels: Array
    weights: Array  # per sequence
    first: int  # the index in the corpus of its first sequence

    def cut(self, first: int, last: int) -> "Part":
        """Return sequences first..last - 1."""
        token_range = slice(*self.tokens.sequence_starts[[first, last]])
        tokens = slice_sequences(self.tokens, first, last)
        return Part(tokens, self.labels[token_range], self.weights[first:last], self.first + first)


def gold_of(part: Part, shape: ModelShape) -> Gold:
    """Check the labels against the lattice, and find their path through it."""
    topology, starts, ids = shape.topology, part.tokens.sequence_starts, part.labels
    masks, states = None, ids
    limits = shape.structure.fixed, shape.structure.ngrams, shape.structure.max_length
    if shape.is_partial or any(limit is not None for limit in limits):
        masks = topology.state_masks(shape.labels.permitted(shape.labels.classes))
        states = _fitting_path(part, masks, shape)
    cells = np.zeros(len(ids), np.int32)
    cells[1:] = topology.cells_of(states[:-1], states[1:])
    if masks is None or not shape.is_partial:
        return Gold(states, cells, None, part.weights)
    n_unsure = np.diff(starts_of(ids < 0)[starts])
    states = np.where(np.repeat(n_unsure > 0, np.diff(starts)), ~(ids % len(masks)), states)
    return Gold(states.astype(np.int32), cells, masks, part.weights)


def _fitting_path(part: Part, masks: Array, shape: ModelShape) -> Array:
    """Return a path that fits the labels, which is the only one if they are all known."""
    topology, starts = shape.topology, part.tokens.sequence_starts
    transitions = topology.set_weights(topology.new_transitions(), np.zeros(topology.n_weights))
    transition_scores, ends = np.split(transitions.scores, [topology.n_cells])
    paths, n_batches = [], int(starts[-1]) * topology.width // _BATCH_CELLS + 1
    for first, last in pairwise(balanced_cuts(starts, n_batches)):
        batch_starts = starts[first : last + 1] - starts[first]
        scores = masks[part.labels[starts[first] : starts[last]]]
        add_ends(scores, batch_starts, ends.reshape(2, -1))
        lattice = Lattice(
            batch_starts,
            scores,
            transition_scores[np.newaxis],
            transitions,
            topology,
            balanced_cuts(batch_starts, 1),
        )
        try:
            paths.append(lattice.best_states()[0])
        except NoPathError as error:
            raise _forbidden_label_error(part, first + error.sequence, error.token, shape) from None
    return np.concatenate(paths)


def _forbidden_label_error(part: Part, s: int, t: int, shape: ModelShape) -> ValueError:
    entries, token = shape.labels.entries(), part.tokens.sequence_starts[s] + t
    label = entries[part.labels[token]]
    where = f"after {entries[part.labels[token - 1]]!r}" if t else "at the start"
    if token + 1 == part.tokens.sequence_starts[s + 1]:
        where += ", as the last token"
    rule = "the constraints" if shape.structure.max_length is None else "the segments' scheme"
    message = f"{label!r} {where} breaks {rule}"
    if isinstance(scheme := shape.settings.constraints, str):
        message += (
            ". The usual cause is data in IOB1, where spans may start with I-: convert it with "
            f"fastcrf.relabel(y, {scheme!r}), or --relabel {scheme}"
        )
    return SequenceValueError(part.first + s, t, message)
