"""Lays a lattice out for lockstep: its edges in tiles, and its states by emitter.

`kernels.chain.tiles` explains tiles, senders and receivers, and `kernels.chain.lockstep` explains
emitters.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fastcrf.core.arrays import Array, int64_range, round_up, starts_of
from fastcrf.jit.primitives import FLOOR
from fastcrf.kernels.chain.lockstep import Groups, TiledChain
from fastcrf.kernels.chain.tiles import TILE, Tiles
from fastcrf.kernels.chain.transitions import (
    CELL,
    MOST_CANCELLATION,
    OTHER,
    OWNER,
    SOURCES,
    TARGETS,
)
from fastcrf.lattice.topology import Topology

_LONE_COST = 2.5  # of an edge outside a wide tile, in multiply-adds
_ENTRY_COST = 0.25  # of a sender to a wide tile, beyond its multiply-adds


def _groups(lists: Sequence[Sequence[int]]) -> Groups:
    members = [member for group in lists for member in group]
    return Groups(starts_of(list(map(len, lists))), np.array(members, np.int32))


def _choose_tiles(senders: list[list[int]]) -> tuple[list[list[int]], list[list[int]]]:
    """Return the receivers of each wide tile, and those that do better alone."""
    order = sorted(range(len(senders)), key=lambda j: (-len(senders[j]), senders[j]))
    # Dynamic programming over that order: costs[k] is the cost of the best tiling of order[k:], and
    # sizes[k] is the size of its first tile.
    costs = [0.0] * (len(order) + 1)
    sizes = [1] * len(order)
    for place in reversed(range(len(order))):
        union = set(senders[order[place]])
        costs[place] = _LONE_COST * len(union) + costs[place + 1]
        for size, j in enumerate(order[place + 1 : place + TILE], 2):
            if senders[j] != senders[order[place]]:
                union.update(senders[j])
            cost = (TILE + _ENTRY_COST) * len(union) + costs[place + size]
            if cost <= costs[place]:
                costs[place], sizes[place] = cost, size
    wide, lone, place = list[list[int]](), list[list[int]](), 0
    while place < len(order):
        (wide if sizes[place] > 1 else lone).append(order[place : place + sizes[place]])
        place += sizes[place]
    return wide, lone  # by their number of senders, so that the processor foresees each loop's end


def tiled(topology: Topology, side: int, left_out: Array) -> Tiles:
    """Group the edges into tiles, with the SOURCES or the TARGETS as senders.

    Skip the cells in `left_out`.
    """
    n_states, steps = topology.n_states, (topology.into, topology.out_of)[side]
    table = (topology.listed_into, topology.listed_out_of)[side].table
    hub_senders, hub_receivers = (np.flatnonzero(topology.block[k]) for k in (side, 1 - side))
    from_hub = np.broadcast_arrays(hub_receivers, n_states, topology.free_cell)
    table = np.vstack((table[~np.isin(table[:, CELL], left_out)], np.column_stack(from_hub)))
    table = table[np.argsort(table[:, OWNER], kind="stable")]
    others = table[:, OTHER].tolist()
    starts = starts_of(np.bincount(table[:, OWNER], minlength=n_states)).tolist()
    wide, lone = _choose_tiles([others[first:last] for first, last in pairwise(starts)])
    receivers = np.array([tile + [n_states] * (TILE - len(tile)) for tile in wide + lone], np.int32)

    places = np.zeros(n_states + 1, np.int64)
    places[receivers.ravel()] = int64_range(receivers.size)
    tiles, columns = np.divmod(places[table[:, OWNER]], TILE)
    keys, entries = np.unique(tiles * (n_states + 1) + table[:, OTHER], return_inverse=True)
    cells = np.full((len(keys), TILE), -1, np.int32)
    cells[entries, columns] = table[:, CELL]
    return Tiles(
        len(wide),
        np.searchsorted(keys, int64_range(len(receivers) + 1) * (n_states + 1)).astype(np.int64),
        receivers,
        (keys % (n_states + 1)).astype(np.int32),
        cells,
        np.zeros(cells.shape, np.float32),
        hub_senders,
        hub_receivers,
        steps,
        np.zeros(topology.n_cells + 1, np.float32),
    )


def slots_of_states(topology: Topology) -> Groups:
    if topology.slots is None:
        return Groups(int64_range(topology.n_states + 1), int64_range(topology.n_states))
    return Groups(starts_of(np.bincount(topology.slots[:, 0])), topology.slots[:, 1])


def has_one_slot_each(topology: Topology) -> bool:
    """Say if every state has one slot, so that a shift of all slots shifts all states alike."""
    return topology.slots is None or len(topology.slots) == topology.n_states


def tiled_chain(
    topology: Topology, columns: Array, width: int, permitted: Array, varying: Array
) -> TiledChain:
    """Return a chain whose potentials `with_potentials` has yet to fill.

    Slot s has the column columns[s], and scores 0 if that is `width`. `permitted` has a row of
    bools per kind of label. The cells in `varying` get no tiles.
    """
    starts, slots = slots_of_states(topology)
    of_state = [tuple(columns[slots[a:b]].tolist()) for a, b in pairwise(starts.tolist())]
    numbers = {state_columns: number for number, state_columns in enumerate(sorted(set(of_state)))}
    emitters = np.array([numbers[state_columns] for state_columns in of_state], np.int32)
    of_column: list[list[int]] = [[] for _ in columns]
    for state, state_columns in enumerate(of_state):
        for column in state_columns:
            of_column[column].append(state)
    sums_slots = not has_one_slot_each(topology)

    labels = np.zeros(len(numbers), np.int32)
    labels[emitters] = topology.state_labels
    masks = np.zeros((len(permitted), round_up(len(numbers), 8)), np.float32)
    masks[:, : len(numbers)][~permitted[:, labels]] = -np.inf
    return TiledChain(
        tiled(topology, SOURCES, varying),
        tiled(topology, TARGETS, varying),
        np.zeros((2, topology.n_states), np.float32),
        np.zeros(3),
        emitters,
        _groups(
            [[column for column in state_columns if column < width] for state_columns in numbers]
        ),
        sums_slots,
        _groups(of_column[:width] if sums_slots or len(numbers) < len(emitters) else []),
        masks,
    )


def with_potentials(chain: TiledChain, scores: Array, topology: Topology) -> TiledChain:
    """Fill a chain's potentials from the scores of the cells, starts and ends."""
    n_cells = topology.n_cells
    ends = scores[n_cells:].reshape(2, -1)[:, : chain.ends.shape[1]]
    chain.tops[:] = *ends.max(axis=1), scores[:n_cells].max()
    chain.tops[chain.tops == -np.inf] = 0  # no edge is allowed
    chain.ends[:] = np.maximum(np.exp(ends - chain.tops[:2, np.newaxis]), FLOOR)
    potentials = np.zeros(n_cells + 1, np.float32)  # the last is for the cell -1: no edge
    potentials[:-1] = np.maximum(np.exp(scores[:n_cells] - chain.tops[2]), FLOOR)
    excess, base, may_cancel = potentials, potentials[topology.free_cell], False
    if base:
        inside, excess = topology.block_cells, potentials.copy()
        excess[inside] -= base
        may_cancel = potentials[inside].min(initial=1) * MOST_CANCELLATION < base
    for tiles in (chain.into, chain.out_of):
        np.take(excess, tiles.cells, out=tiles.potentials, mode="wrap")
        tiles.cell_potentials[:-1], tiles.cell_potentials[-1] = potentials[:-1], base
    if may_cancel:
        return chain
    into, out_of = (t._replace(hub_receivers=t.hub_receivers[:0]) for t in chain[:2])
    return chain._replace(into=into, out_of=out_of)
