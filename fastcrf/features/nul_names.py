"""CRFsuite ends an attribute's name at its first NUL character, and its files can hold no other.

fastcrf keeps whole names, except when it trains for such a file. A model that knows no name with
a NUL looks one up as CRFsuite would.
"""

from dataclasses import replace

import numpy as np

from fastcrf.core.arrays import Array, starts_of
from fastcrf.core.tokens import renumbered
from fastcrf.features.encoded import EncodedCorpus, Shard
from fastcrf.features.vocabulary import Columns, Vocabulary
from fastcrf.kernels.text.hashing import TEXT_SLACK, Names


def has_nul(names: Names) -> bool:
    return bool(np.count_nonzero(names.text[: names.starts[-1]]) < names.starts[-1])


def looks_up_cut_names(columns: Columns) -> bool:
    return isinstance(columns, Vocabulary) and not has_nul(columns.names)


def cut_at_nul(names: Names) -> Names:
    text, starts = names.text[: names.starts[-1]], names.starts
    nuls_before: Array = starts_of(text == 0)
    is_kept = nuls_before[1:] == np.repeat(nuls_before[starts[:-1]], np.diff(starts))
    return Names(np.pad(text[is_kept], (0, TEXT_SLACK)), starts_of(is_kept)[starts])


def with_cut_names(corpus: EncodedCorpus) -> EncodedCorpus:
    """Return the corpus as CRFsuite would have read it."""
    columns = corpus.schema.columns
    if not isinstance(columns, Vocabulary) or not has_nul(columns.names):
        return corpus
    cut = Vocabulary()
    places = cut.add(cut_at_nul(columns.names))
    shards = [Shard(renumbered(tokens, places), labels) for tokens, labels in corpus.shards]
    return replace(corpus, shards=shards, schema=corpus.schema._replace(columns=cut), folder=None)
