"""Which sequences each fit of a search learns from, and which it is scored on."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, int64_range, starts_of
from fastcrf.core.spans import TokenSpan
from fastcrf.features.encoded import EncodedCorpus

_N_FOLDS = 5
_TOKENS_FOR_THREE, _TOKENS_FOR_ONE = 100_000, 1_000_000

# Per sequence: its spans as they were annotated, some of which its labels may not hold.
Annotated = list[list[TokenSpan]]


@dataclass(frozen=True, eq=False)
class Fold:
    training_weights: Array  # per sequence of the whole corpus; 0 leaves it out
    held_out: EncodedCorpus
    held_out_weights: Array
    annotated: Annotated | None = None  # of the held-out sequences


def dev_fold(
    corpus: EncodedCorpus, weights: Array, dev: EncodedCorpus, annotated: Annotated | None = None
) -> Fold:
    if not _labelled_tokens(dev).any():
        raise ValueError("there are no labelled tokens in the held-out data")
    assert corpus.schema.labels and dev.schema.labels
    if not set(classes := dev.schema.labels.classes) & set(corpus.schema.labels.classes):
        raise ValueError(
            f"the held-out data has none of the training labels, only others such as {classes[0]!r}"
        )
    return Fold(weights, dev, np.ones(len(dev)), annotated)


def cross_validation_folds(
    corpus: EncodedCorpus, weights: Array, cv: Any, groups: Any, annotated: Annotated | None = None
) -> list[Fold]:
    """Cut a corpus as `cv` says: None, a number of folds, a splitter, or (train, test) indices."""
    sizes = _labelled_tokens(corpus) * (weights > 0)
    if groups is not None and len(groups := list(groups)) != len(corpus):
        raise ValueError(
            f"groups has {len(groups)} items, but there are {len(corpus)} sequences; "
            "give one group per sequence"
        )
    if cv is None or isinstance(cv, numbers.Integral):
        splits = _contiguous(sizes, None if cv is None else int(cv), groups)
    elif isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise TypeError(f"cv must be a number, a splitter or (train, test) indices, not {cv!r}")
    else:
        splits = cv.split(np.zeros((len(corpus), 1)), None, groups) if hasattr(cv, "split") else cv
    folds = []
    for number, split in enumerate(splits):
        train, test = _indices(split, number, len(corpus))
        for picks, purpose in ((train, "train on"), (test, "score")):
            if not sizes[picks].any():
                raise ValueError(f"fold {number} of cv has no labelled tokens to {purpose}")
        test = test[sizes[test] > 0]
        repeats = np.bincount(train, minlength=len(corpus))
        spans = annotated and [annotated[s] for s in test.tolist()]
        folds.append(Fold(weights * repeats, corpus.take(test), weights[test], spans))
    if not folds:
        raise ValueError(
            "cv gives no folds; if it is a generator that was used before, pass a list"
        )
    return folds


def by_document(documents: list[Any], cv: Any) -> list[Any] | None:
    """Return each sequence's document as its group, unless they are too few for the folds."""
    n_folds = _N_FOLDS if cv is None else cv
    is_enough = isinstance(n_folds, numbers.Integral) and len(set(documents)) >= int(n_folds)
    return documents if is_enough and None not in documents else None


def _labelled_tokens(corpus: EncodedCorpus) -> Array:
    """Count, for each sequence, the tokens of whose label something is known."""
    if (labels := corpus.labels) is None:
        return np.zeros(len(corpus), np.int64)
    return np.diff(starts_of(labels.ids != -1)[corpus.starts])


def _contiguous(sizes: Array, n_folds: int | None, groups: list[Any] | None) -> Any:
    """Hold out runs of neighbours: a document's names then seldom stand on both sides."""
    if n_folds is not None and n_folds < 2:
        raise ValueError(f"cv must be at least 2, not {n_folds}")
    units, scored = int64_range(len(sizes)), sizes > 0
    if groups is not None:
        places: dict[Any, int] = {}
        units = np.array([places.setdefault(group, len(places)) for group in groups], np.int64)
    present, counts = np.unique(units[scored], return_counts=True)
    if len(present) < (n_folds or 2):
        raise ValueError(
            f"{n_folds or 2} folds need as many labelled {'groups' if groups else 'sequences'}, "
            f"and there are {len(present)}; split the data into more, or give held-out data"
        )
    n_tokens = sizes.sum()
    by_size = 3 if _TOKENS_FOR_THREE <= n_tokens < _TOKENS_FOR_ONE else _N_FOLDS
    runs = np.split(present, _even_cuts(counts, n_folds or min(by_size, len(present))))
    if n_folds is None and n_tokens >= _TOKENS_FOR_ONE:
        runs = runs[-1:]
    masks = (np.isin(units, run) for run in runs)
    return [(np.flatnonzero(~held), np.flatnonzero(held)) for held in masks]


def _even_cuts(counts: Array, n_runs: int) -> list[int]:
    """Cut into runs that are not empty, each taking its share of the sum that is left."""
    sums, cuts = starts_of(counts), [0]
    for n_left in range(n_runs, 1, -1):
        done = sums[cuts[-1]]
        cut = int(np.searchsorted(sums, done + (sums[-1] - done) / n_left))
        cuts.append(min(cut, len(counts) - n_left + 1))
    return cuts[1:]


def _indices(split: Any, number: int, n_sequences: int) -> tuple[Array, Array]:
    everything = int64_range(n_sequences)
    try:
        train, test = (everything[list(side)].ravel() for side in split)
    except (TypeError, ValueError, IndexError):
        raise ValueError(
            f"fold {number} of cv is not a pair (train, test) of indices below {n_sequences}"
        ) from None
    return train, test
