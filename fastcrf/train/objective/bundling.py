"""Sorts sequences into bundles of like length, whose gradient is worked out in lockstep."""

from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, starts_of, take_runs
from fastcrf.jit.threads import balanced_cuts
from fastcrf.kernels.chain.lockstep import BUNDLE, PAIR_LANES, SPARE_STEPS
from fastcrf.kernels.chain.transitions import SharedMatrix, Transitions
from fastcrf.kernels.learn.bundle_gradient import Bundles, PlainChain, Room, sum_bundles
from fastcrf.kernels.learn.potentials import Channel, Packed
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan, Store
from fastcrf.train.problem.table_layout import Allocator

_MOST_CELLS = 1 << 22  # of one bundle's scores, or of its pair sums
_FREE_SLOTS = 4096  # padding that costs too little to count
_WEIGHT_RANGE = 1e9  # of sequences, either way from 1: alpha times more could leave float32


def _by_length(part: Part) -> tuple[Array, Array]:
    """Return the non-empty sequences, longest first, and their lengths as (bundles, 16)."""
    lengths = np.diff(part.tokens.sequence_starts)
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    return order, np.pad(lengths[order], (0, -len(order) % BUNDLE)).reshape(-1, BUNDLE)


def suits_bundles(plan: PackingPlan, parts: list[Part]) -> bool:
    """Say if the model is a plain chain, and the lanes would be at least half full."""
    shape, topology = plan.shape, plan.shape.topology
    is_plain = topology.slots is None and topology.height and not topology.per_step
    if not is_plain or shape.is_partial or topology.dtype != np.float32 or not parts:
        return False
    weights = np.concatenate([part.weights[part.weights > 0] for part in parts])
    if (np.abs(np.log(weights)) > np.log(_WEIGHT_RANGE)).any():
        return False
    steps = np.concatenate([_by_length(part)[1][:, 0] for part in parts])
    cells = max(steps.max(initial=0) * BUNDLE * topology.width, topology.n_cells * PAIR_LANES)
    n_tokens = sum(len(part.labels) for part in parts)
    return bool(cells <= _MOST_CELLS and BUNDLE * steps.sum() <= 2 * n_tokens + _FREE_SLOTS)


class _Bundled(NamedTuple):
    part: Part
    order: Array  # the sequence in each lane of each bundle
    cuts: Array  # per chunk, in bundles
    packed: Packed
    bundles: Bundles


def _bundled(part: Part, plan: PackingPlan, allocate: Allocator, n_chunks: int) -> _Bundled:
    order, lengths = _by_length(part)
    starts, tokens = take_runs(part.tokens.sequence_starts, order)
    step_starts, token_starts = starts_of(lengths[:, 0]), starts_of(lengths.sum(axis=1))
    sequence = np.repeat(np.arange(len(order)), np.diff(starts))
    bundle, lane = np.divmod(sequence, BUNDLE)
    slots = (step_starts[bundle] + np.arange(len(tokens)) - starts[sequence]) * BUNDLE + lane
    # Loops over a token's attributes end where the processor expects if like counts come together.
    counts = plan.layouts[0].hot_counts(part.tokens)[tokens]
    by_count = np.argsort(bundle * (counts.max(initial=0) + 1) + counts, kind="stable")
    tokens, slots = tokens[by_count], slots[by_count]

    rows, labels = allocate([(int(step_starts[-1]) * BUNDLE, np.int32)] * 2)
    rows[:] = np.repeat(np.diff(token_starts), lengths[:, 0] * BUNDLE)
    rows[slots], labels[slots] = np.arange(len(tokens)) - token_starts[bundle], part.labels[tokens]
    weights = np.zeros(lengths.shape, np.float32)
    weights.flat[: len(order)] = part.weights[order]
    bundles = Bundles(
        step_starts,
        rows.reshape(-1, BUNDLE),
        labels.reshape(-1, BUNDLE),
        lengths.astype(np.float32),
        weights,
        np.zeros(lengths.shape),
    )
    packed = plan.layouts[0].pack(
        part.tokens, plan.entries_in(part), allocate, token_starts, tokens
    )
    cuts = balanced_cuts(token_starts + BUNDLE * step_starts, n_chunks)
    return _Bundled(part, order, cuts, packed, bundles)


def _has_ends(plan: PackingPlan) -> bool:
    topology = plan.shape.topology
    weights, cells = topology.links.T
    fixed = topology.fixed[topology.n_cells :].reshape(2, -1)[:, : topology.n_states]
    return bool(
        fixed.any() or np.isin(weights[cells >= topology.n_cells], plan.weight_set.chain).any()
    )


class BundledData:
    """Parts in bundles. Their gradient goes to the store's buffers, and to `sums`."""

    def __init__(
        self,
        plan: PackingPlan,
        parts: list[Part],
        allocate: Allocator,
        store: Store,
        transitions: Transitions,
        sums: Array,
    ) -> None:
        topology, n_chunks = plan.shape.topology, len(sums)
        self._lanes, self._store, self._bias = topology.lanes, store, plan.state_bias()
        self._data = [_bundled(part, plan, allocate, n_chunks) for part in parts]
        longest = np.zeros(n_chunks, np.int64)
        for own in self._data:  # a chunk's first bundle is its longest
            longest = np.maximum(longest, np.append(np.diff(own.bundles.starts), 0)[own.cuts[:-1]])
        bounds, width = starts_of(longest + SPARE_STEPS), topology.width
        self._room = Room(
            bounds,
            aligned_zeros((int(bounds[-1]) * BUNDLE, width), np.float32),
            aligned_zeros((2, int(bounds[-1]), width + 1, BUNDLE), np.float32),
            aligned_zeros((n_chunks, topology.height, width, PAIR_LANES), np.float32),
        )
        assert isinstance(transitions.form, SharedMatrix)
        self._chain = PlainChain(
            transitions.form,
            transitions.scores,
            transitions.top,
            sums,
            topology.n_states,
            _has_ends(plan),
        )

    def add_gradient(self) -> tuple[float, dict[int, Array]]:
        """Return the loss and, by the number of their part, the sequences left out as unsafe."""
        loss, unsafe = 0.0, {}
        for number, (part, order, cuts, packed, bundles) in enumerate(self._data):
            states = Channel(packed, self._bias, *self._store)
            sum_bundles(len(cuts) - 1, cuts, states, bundles, self._chain, self._room, self._lanes)
            losses = bundles.losses.ravel()[: len(order)] * part.weights[order]
            if (is_unsafe := np.isnan(losses)).any():
                unsafe[number] = order[is_unsafe]
            loss += losses.sum(where=~is_unsafe)
        return float(loss), unsafe
