"""The loss and gradient of sequences too long to hold whole, by checkpointed forward-backward."""

import functools

import numpy as np

from fastcrf.core.arrays import Array, take_runs
from fastcrf.core.pairs import Pairs
from fastcrf.core.tokens import Tokens, slice_tokens
from fastcrf.kernels.learn.counting import add_pair_sums
from fastcrf.lattice.lattice import Lattice
from fastcrf.lattice.long_lattice import LongLattice
from fastcrf.predict.weight_tables import Ends, WeightTables
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan


def add_long_gradients(
    plan: PackingPlan, parts: list[Part], weights: Array, gradient: Array
) -> float:
    """Add the gradient of parts that hold one sequence each, and return their loss."""
    topology, labels = plan.shape.topology, plan.shape.labels
    tables, sums, loss = WeightTables(topology, *plan.unpack(weights)), np.zeros(len(gradient)), 0.0
    masks = topology.state_masks(labels.permitted(labels.classes))
    for part in parts:
        free = LongLattice(len(part.labels), functools.partial(_block, plan, tables, part))
        # Observed counts are the expected ones among the paths that fit the labels.
        for sign, lattice in ((1, free), (-1, free.masked(lambda _: masks, part.labels))):
            weight = sign * part.weights[0]
            loss += weight * _add_expected_counts(plan, part, lattice, weight, sums)
    gradient += sums.astype(gradient.dtype)
    return float(loss)


def _block(plan: PackingPlan, tables: WeightTables, part: Part, first: int, last: int) -> Lattice:
    """Return the lattice of tokens first..last - 1 of the part's one sequence."""
    ends, topology = Ends(first == 0, last == len(part.labels)), tables.topology
    lattice, _ = tables.lattice(slice_tokens(part.tokens, first, last), 1, ends)
    lattice.scores[:, : topology.n_states] += plan.shape.offsets[topology.state_labels]
    return lattice


def _add_expected_counts(
    plan: PackingPlan, part: Part, lattice: LongLattice, weight: float, sums: Array
) -> float:
    """Add weight * the expected count of every feature to `sums`, and return log Z."""
    topology, chosen = plan.shape.topology, plan.weight_set
    states, edges, chain = chosen.sections(sums)
    cells, (log_z, blocks) = np.zeros(len(topology.fixed)), lattice.blocks()
    ends = cells[topology.n_cells :].reshape(2, -1)[:, : topology.n_states]
    for first, block in blocks:
        posterior = block.posterior(
            True, "token" if topology.per_step else "sequence", per_state=True
        )
        marginals, pairs = weight * posterior.marginals, weight * posterior.pairs
        last = first + len(marginals)
        marginals[0] *= first == 0  # the block before has this token too
        ends += marginals[0], marginals[-1] * (last == lattice.n_tokens)
        cells[: topology.n_cells] += pairs.sum(axis=0)
        tokens = slice_tokens(part.tokens, first, last)
        if topology.slots is not None:
            per_state, marginals = marginals, np.zeros((len(marginals), len(topology.slot_names)))
            np.add.at(marginals.T, topology.slots[:, 1], per_state.T[topology.slots[:, 0]])
        _add_sums(tokens, marginals, chosen.states._replace(values=states))
        if topology.per_step:
            _add_sums(tokens, pairs, topology.by_cell(chosen.edges)._replace(values=edges))
    chain += topology.per_weight(cells)[chosen.chain]
    return log_z


def _add_sums(tokens: Tokens, rows: Array, pairs: Pairs) -> None:
    """Add sum_t value[t, column] * rows[t, label] to each pair."""
    add_pair_sums(tokens.sparse, rows, pairs)
    if (block := tokens.dense) is not None:
        starts, picks = take_runs(pairs.starts, block.columns)
        sums = np.einsum("ta,tj->aj", block.values, rows)  # not BLAS: its threads linger
        places = np.repeat(np.arange(len(block.columns)), np.diff(starts))
        np.add.at(pairs.values, picks, sums[places, pairs.labels[picks]])
