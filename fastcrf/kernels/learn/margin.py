"""The trainers that learn from the best path's mistakes.

With delta = features(gold) - features(best path), and loss = score(best) - score(gold) + margin:

    perceptron (Collins, 2002)                   w += delta
    passive-aggressive (Crammer et al., 2006)    w += min(cap, loss / (|delta|^2 + slack)) * delta
    AROW (Crammer et al., 2009)                  w += loss / (delta.V.delta + slack) * V * delta
                                                 1 / V += delta^2 / slack
"""

import math
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.core.pairs import Pairs
from fastcrf.core.tokens import DenseBlock, Tokens
from fastcrf.jit.decorators import inline_step, kernel, step
from fastcrf.jit.primitives import Lanes, get
from fastcrf.kernels.chain.viterbi import Steps, best_path
from fastcrf.kernels.chain.workspace import ALPHA, scratch
from fastcrf.kernels.csr import value_of
from fastcrf.kernels.learn.gradient import GradientJob, score_sequence
from fastcrf.kernels.linear import add_rows, clear

PERCEPTRON, PASSIVE_AGGRESSIVE, AROW = range(3)


class Rule(NamedTuple):
    """Which of the updates above to make, and its constants."""

    kind: int
    margin_power: float  # margin = mistakes ^ this
    cap: float
    slack: float


class Lookup(NamedTuple):
    """Finds the weights of a path's features, and their copies in the kernels' layout."""

    tokens: Tokens  # without their block
    block: DenseBlock  # which may have no columns
    states: Pairs
    weight_of_cell: Array  # per cell of the transitions' scores: an index into the vector, or -1
    cells_of: Array  # per weight: its cell in the table, or in the transitions' scores
    fixed: Array  # per cell of the transitions: its score without its weight


class Learner(NamedTuple):
    weights: Array  # float64
    lagged: Array  # the sum of step number * change, for averaging
    variances: Array  # V


class Delta(NamedTuple):
    """A sparse vector, all zeros between sequences."""

    values: Array
    listed: Array  # bool: is it in `indices`?
    indices: Array
    path: Array


@inline_step
def _add(delta: Delta, size: int, k: int, amount: float) -> int:
    """Add to item k of delta, which lists `size` items, unless k is -1. Return the new size."""
    if k < 0:
        return size
    delta.values[k] += amount
    if delta.listed[k]:
        return size
    delta.listed[k], delta.indices[size] = True, k
    return size + 1


@inline_step
def _state_weight(pairs: Pairs, column: int, label: int) -> int:
    """Return the index of the weight of (column, label), or -1, by binary search."""
    low, high = get(pairs.starts, column), get(pairs.starts, column + 1)
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if get(pairs.labels, middle) <= label else (low, middle)
    return low if low < high and get(pairs.labels, low) == label else -1


@step
def _add_row(delta: Delta, size: int, lookup: Lookup, token: int, label: int, sign: float) -> int:
    """Add a token's row of the dense block, as `_add` does."""
    columns, values = lookup.block
    for a in range(len(columns)):
        if get(values, (token, a)) != 0:
            weight = _state_weight(lookup.states, get(columns, a), label)
            size = _add(delta, size, weight, sign * get(values, (token, a)))
    return size


@step
def _compare(
    first: int, gold: Array, scores: Array, transition_scores: Array, lookup: Lookup, delta: Delta
) -> tuple[int, int, float]:
    """Fill delta. Return its size, the number of mistakes, and score(best) - score(gold)."""
    tokens, width, size, mistakes, gap = lookup.tokens, scores.shape[1], 0, 0, 0.0
    for t in range(len(gold)):
        wrong = gold[t] != delta.path[t]
        mistakes += wrong
        for sign in (1.0, -1.0):
            path = gold if sign > 0 else delta.path
            if t > 0 and (wrong or gold[t - 1] != delta.path[t - 1]):
                cell = path[t - 1] * width + path[t]
                gap -= sign * transition_scores[0, cell]
                size = _add(delta, size, lookup.weight_of_cell[cell], sign)
            if wrong:
                gap -= sign * scores[t, path[t]]
                for side in range(2):
                    if t == side * (len(gold) - 1):
                        cell = transition_scores.shape[1] + side * width + path[t]
                        size = _add(delta, size, lookup.weight_of_cell[cell], sign)
                for k in range(tokens.token_starts[first + t], tokens.token_starts[first + t + 1]):
                    if tokens.columns[k] >= 0:
                        weight = _state_weight(lookup.states, tokens.columns[k], path[t])
                        size = _add(delta, size, weight, sign * value_of(tokens, k))
                size = _add_row(delta, size, lookup, first + t, path[t], sign)
    return size, mistakes, gap


@step
def _update(
    job: GradientJob,
    rule: Rule,
    loss: float,
    weight: float,
    age: int,
    lookup: Lookup,
    learner: Learner,
    delta: Delta,
) -> None:
    """Update the weights along delta, and clear it. `delta.indices` has been cut to its size."""
    inner = weight if rule.kind == AROW else 1.0  # AROW weights delta, the others the step
    norm = rule.slack
    for k in delta.indices:
        norm += (inner * delta.values[k]) ** 2 * learner.variances[k]
    rate = 1.0 if rule.kind == PERCEPTRON else min(rule.cap, loss / norm) if norm > 0 else 0.0
    for k in delta.indices:
        change = weight * rate * learner.variances[k] * delta.values[k]
        learner.weights[k] += change
        learner.lagged[k] += age * change
        if rule.kind == AROW:
            precision = 1 / learner.variances[k] + (inner * delta.values[k]) ** 2 / rule.slack
            learner.variances[k] = 1 / precision
        cell = lookup.cells_of[k]
        if k < len(lookup.states.labels):
            job.states.table[cell] = learner.weights[k]
        else:
            job.transitions.scores[cell] = lookup.fixed[cell] + learner.weights[k]
        delta.values[k], delta.listed[k] = 0.0, False


@kernel
def learn_from_mistakes(
    job: GradientJob,
    order: Array,
    steps_done: int,
    rule: Rule,
    lookup: Lookup,
    learner: Learner,
    delta: Delta,
    lanes: Lanes,
) -> float:
    """Decode each sequence in `order` and correct the weights. Return the sum of the losses."""
    starts, total = job.states.data.starts, 0.0
    into, matrix = job.transitions.into, job.transitions.form.matrix  # type: ignore[union-attr]
    steps = Steps(into, len(matrix), into, matrix[:0])
    for n in range(len(order)):
        s = order[n]
        gold, weight = job.gold.states[starts[s] : starts[s + 1]], job.gold.weights[s]
        if len(gold) == 0:
            continue
        scores, transition_scores, _, _ = score_sequence(job, 0, s, 1.0, lanes)
        table = scratch(job.work.rows, ALPHA, 0, len(gold))
        clear(table)
        for t in range(len(gold)):
            add_rows(table, t, scores, t, 0)
        best_path(table, transition_scores, steps, delta.path, table[0], lanes)
        size, mistakes, gap = _compare(starts[s], gold, scores, transition_scores, lookup, delta)
        if mistakes:
            loss = gap + math.pow(mistakes, rule.margin_power)
            total += weight * (mistakes / len(gold) if rule.kind == PERCEPTRON else loss)
            cut = Delta(delta.values, delta.listed, delta.indices[:size], delta.path)
            _update(job, rule, loss, weight, steps_done + n + 1, lookup, learner, cut)
    return total
