"""Between the weights' labels, called slots, and the lattice's states.

In a first-order chain they are the same, and `slots` is None. Otherwise it is a list of
(state, slot): a state's emission score is the sum of its slots' scores.
"""

import math

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, kernel, step
from fastcrf.jit.primitives import Lanes, get, put
from fastcrf.kernels.learn.potentials import Channel, add_expected_counts, emission_scores


@step
def _sum_along_links(source: Array, links: Array, side: int, target: Array, padding: float) -> None:
    """Set target[t, a] to the sum of source[t, b] over the links between a and b.

    A link is (state, slot), and `side` says which the target's columns are: 0 for states and 1 for
    slots. The columns after the last linked one get `padding`.
    """
    n_linked = 0
    for n in range(len(links)):
        n_linked = max(n_linked, links[n, side] + 1)
    for t in range(len(source)):
        for j in range(target.shape[1]):
            put(target, (t, j), 0 if j < n_linked else padding)
        for n in range(len(links)):
            place = t, get(links, (n, side))
            put(target, place, get(target, place) + get(source, (t, get(links, (n, 1 - side)))))


@kernel
def spread_to_states(slot_scores: Array, slots: Array, scores: Array) -> None:
    """Set each state's score to the sum of its slots' scores."""
    _sum_along_links(slot_scores, slots, 0, scores, -math.inf)


@inline_step
def state_scores(
    channel: Channel,
    slots: Array | None,
    s: int,
    scale: float,
    spare: Array,
    scores: Array,
    lanes: Lanes,
) -> None:
    """Fill the states' emission scores for sequence s. `spare` is scratch for those of slots."""
    if slots is None:
        emission_scores(channel, s, scale, scores, lanes)
    else:
        emission_scores(channel, s, scale, spare, lanes)
        _sum_along_links(spare, slots, 0, scores, -math.inf)


@inline_step
def add_slot_residuals(
    channel: Channel,
    slots: Array | None,
    chunk: int,
    s: int,
    residuals: Array,
    spare: Array,
    lanes: Lanes,
) -> None:
    """Sum the states' residuals by slot, and add the weights' gradient to the chunk's buffer."""
    if slots is not None:
        _sum_along_links(residuals, slots, 1, spare, 0.0)
        residuals = spare
    add_expected_counts(channel.data, s, residuals, channel.buffers[chunk], channel.exists, lanes)
