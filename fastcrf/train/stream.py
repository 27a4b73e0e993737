"""partial_fit: one pass of SGD over a batch, going on from the model so far."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fastcrf.core.pairs import Pairs
from fastcrf.features.encoded import EncodedCorpus
from fastcrf.features.labels import LabelNumbering
from fastcrf.features.recipes.token_table import padded_text
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.kernels.learn.sgd import Schedule
from fastcrf.lattice.weights import Weights
from fastcrf.train.loop import Outcome
from fastcrf.train.problem.counts import Counts, union
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.problem import Problem, count_here
from fastcrf.train.problem.shape import ModelShape
from fastcrf.train.problem.warm_start import starting_vector
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.iteration import record_of, shuffled
from fastcrf.train.solvers.sgd import Descent

_STEADY_SEQUENCES = 2000  # the step size also falls as 1 / sqrt(1 + sequences seen / this)


def _joined(batch: EncodedCorpus, earlier: Weights) -> EncodedCorpus:
    """Return the batch in the model's columns and labels, followed by its own new ones."""
    batch.check_recipe(earlier.recipe)
    columns, own, labels = earlier.columns, batch.schema.columns, batch.labels
    if earlier.input_width not in (None, batch.schema.input_width or earlier.input_width):
        raise ValueError(
            f"the batch has {batch.schema.input_width} input columns, and the model "
            f"{earlier.input_width}"
        )
    if isinstance(columns, Vocabulary) and isinstance(own, Vocabulary):
        columns = columns.copy()
        columns.add(own.names._replace(text=padded_text(own.names.text)))
    numbering, batch = LabelNumbering(earlier.classes), batch.in_columns(columns)
    return batch if labels is None else batch.with_labels(numbering.labels(numbering.merge(labels)))


def _counts_with(earlier: Weights, parts: list[Part], shape: ModelShape) -> Counts:
    """Count a batch, and count the model's weights as seen too."""
    counts, n_old, n_new = (
        count_here(parts, shape),
        len(earlier.classes),
        len(shape.labels.classes),
    )

    def seen(old: Pairs | None, new: Pairs) -> Pairs:
        return (
            new
            if old is None
            else union(old.widened(shape.n_columns)._replace(values=np.ones(old.size)), new)
        )

    edges = earlier.edges and earlier.edges._replace(
        labels=earlier.edges.labels // n_old * n_new + earlier.edges.labels % n_old
    )
    return counts._replace(
        states=seen(earlier.states, counts.states), edges=seen(edges, counts.edges)
    )


def learn_batch(
    batch: EncodedCorpus,
    sample_weight: Any,
    settings: Settings,
    earlier: Weights | None,
    history: list[dict[str, Any]],
    seed: int,
) -> Outcome:
    """The penalties are spread over all sequences seen so far, as if those were the corpus."""
    if settings.order > 1 or (earlier and earlier.space.slots is not None):
        raise ValueError("partial_fit needs a first-order chain; use fit, with warm_start")
    if isinstance(settings.class_weight, str):
        raise ValueError("partial_fit cannot balance labels that it has yet to see; pass a dict")
    # What one batch lacks, the next may have: so keep all it brings, and learn every transition.
    settings = replace(settings, min_freq=0.0, is_stream=True)
    if earlier is None:
        problem = Problem(batch, sample_weight, settings)
        start = problem.zeros()
    else:
        problem = Problem(
            _joined(batch, earlier),
            sample_weight,
            settings,
            lambda *given: _counts_with(earlier, *given),
            keeps_labels=True,
        )
        start = starting_vector(problem, earlier)

    last = history[-1] if history else {}
    seen, descent = last.get("sequences", 0), Descent(problem, np.ones(problem.columns.size), 1)
    total = seen + len(problem.corpus)
    share = 0 if earlier and not seen else 1 / total  # a loaded model's corpus is unknown
    schedule = Schedule(0.0, 2 * settings.c2 * share, settings.c1 * share, 0, 1)
    # Calibrate until a batch has been seen that is large enough to tell by.
    is_settled = "eta" in last and seen >= settings.calibration_samples
    eta = last["eta"] if is_settled else descent.calibrate(start, schedule, seed)
    descent.load({"tables": start})
    rate = eta / (1 + eta * schedule.shrinkage * seen) / math.sqrt(1 + seen / _STEADY_SEQUENCES)
    result = descent.run(
        shuffled(descent.sizes, seed, len(history) + 1), schedule._replace(eta=rate)
    )
    record = record_of(len(history) + 1, result._replace(evaluations=len(history) + 1))
    record |= {"seconds": last.get("seconds", 0.0), "sequences": total, "eta": eta}
    weights = problem.weights_of(result.weights).without_zeros()
    return Outcome(weights, result.loss, [*history, record], len(history) + 1, result.weights)
