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
def _carry_over(source: Array, links: Array, side: int, target: Array, padding: float) -> None:
    """Set each row of `target` to the sums of `source` along links, which end on this side."""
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
    _carry_over(slot_scores, slots, 0, scores, -math.inf)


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
    if slots is None:
        emission_scores(channel, s, scale, scores, lanes)
    else:
        emission_scores(channel, s, scale, spare, lanes)
        _carry_over(spare, slots, 0, scores, -math.inf)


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
    if slots is not None:
        _carry_over(residuals, slots, 1, spare, 0.0)
        residuals = spare
    add_expected_counts(channel.data, s, residuals, channel.buffers[chunk], channel.exists, lanes)
