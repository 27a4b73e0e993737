"""A labelled corpus made ready for any trainer."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, starts_of
from fastcrf.core.scratch import on_disk
from fastcrf.features.encoded import CorpusBase, EncodedCorpus, unwrapped
from fastcrf.features.labels import sequence_weights
from fastcrf.io.stored.crfsuite_file import check_fits
from fastcrf.lattice.weights import Weights
from fastcrf.train.problem.counts import Counts, count_here
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan
from fastcrf.train.problem.segments import input_scheme, with_segment_labels
from fastcrf.train.problem.shape import ModelShape, model_shape
from fastcrf.train.problem.table_layout import Allocator, in_memory
from fastcrf.train.problem.weight_set import choose_weights
from fastcrf.train.settings import Settings

Counter = Callable[[list[Part], ModelShape], Counts]


class Problem:
    """The data in parts, and the plan of the weights to learn from it."""

    is_restricted = False  # to a working set

    def __init__(
        self,
        data: EncodedCorpus | CorpusBase,
        sample_weight: Any,
        settings: Settings,
        count: Counter = count_here,
        keeps_labels: bool = False,
    ) -> None:
        corpus: EncodedCorpus = unwrapped(data)
        weights = sequence_weights(sample_weight, len(corpus))
        if not weights.all():  # a weight of 0 is the same as leaving the sequence out
            corpus, extractor = corpus.emptied(weights > 0), corpus.schema.extractor
            # An earlier model, and feature functions, go by the labels' numbers.
            if not (keeps_labels or (extractor and extractor.functions)):
                corpus = corpus.renumbered()
        if corpus.starts[-1] == 0:
            raise ValueError("there is no data to train on: X is empty, or all its sequences are")
        if corpus.schema.labels is None or not corpus.schema.labels.classes:
            raise ValueError("training needs labels: pass y, or a corpus built with y")
        max_length = self.input_scheme = None
        if settings.is_segmented:
            written, max_length = with_segment_labels(corpus, settings.max_length)
            corpus, self.input_scheme = written, input_scheme(corpus, written)
        firsts = starts_of([shard.n_sequences for shard in corpus.shards]).tolist()
        self.parts = [
            Part(shard.tokens, shard.labels, weights[first : first + shard.n_sequences], first)
            for shard, first in zip(corpus.shards, firsts, strict=False)
            if shard.labels is not None
        ]
        self.shape = model_shape(corpus, weights, settings, max_length)
        if self.shape.is_partial:  # the loss is not convex, so its gradient bounds nothing
            settings = replace(settings, stops_on_bound=False)
        self.mean_weight = float(np.average(weights, weights=np.diff(corpus.starts)))  # of a token
        if not settings.has_chosen_epsilon:
            settings = replace(settings, epsilon_factor=min(1.0, self.mean_weight))
        self.corpus, self.settings = corpus, settings
        self.measured: dict[str, Any] = {}  # what solvers have worked out of the data
        counts = count(self.parts, self.shape)
        self.weight_set, self.columns = choose_weights(counts, self.shape, corpus.schema)
        del counts
        self.plan = PackingPlan(self.shape, self.weight_set)

    @property
    def allocate(self) -> Allocator:
        """Where packed tokens go: beside the corpus if that is on disk."""
        folder = self.corpus.folder
        return in_memory if folder is None else functools.partial(on_disk, folder)

    @property
    def n_parameters(self) -> int:
        ties = self.weight_set.ties
        return self.weight_set.size if ties is None else int(ties.max(initial=-1)) + 1

    def weights_of(self, parameters: Array) -> Weights:
        """Return the model that an optimiser's vector stands for."""
        ties, schema, shape = self.weight_set.ties, self.corpus.schema, self.shape
        states, edges, chain = self.plan.unpack(parameters if ties is None else parameters[ties])
        return Weights(
            shape.labels.classes,
            self.columns,
            states,
            chain,
            edges,
            shape.structure,
            self.settings.dtype,
            schema.input_width,
            schema.extractor,
            self.input_scheme,
            schema.input_columns,
        )

    def plan_in(self, dtype: str) -> PackingPlan:
        """Return the plan for the same weights in some precision."""
        if dtype == self.shape.dtype:
            return self.plan
        return PackingPlan(replace(self.shape, dtype=dtype), self.weight_set)

    def restricted_to(self, members: Array) -> "Problem":
        """Return the problem in which only the weights at these places may be other than 0."""
        part = copy.copy(self)
        part.weight_set, part.is_restricted = self.weight_set.only(members), True
        part.plan = PackingPlan(self.shape, part.weight_set)
        return part

    def zeros(self) -> Array:
        return np.zeros(self.n_parameters, self.shape.dtype)

    def check_fits_crfsuite(self) -> None:
        """Raise ValueError if CRFsuite's format could not hold the model."""
        check_fits(self.weights_of(self.zeros() + 1))
