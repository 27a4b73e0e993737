"""Applies --split: cuts each text of a batch into sequences."""

from bisect import bisect_right
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fastcrf.core.arrays import starts_of
from fastcrf.features.extractors.splitting import Split, cuts_in
from fastcrf.features.extractors.token_table import Table
from fastcrf.io.data.batch import Batch, RawText


def in_pieces(batch: Batch, split: Split, spares_spans: bool) -> Batch:
    """Training spares the annotated spans. Scoring must not, since tagging cannot know them."""
    if not (batch.texts and isinstance(batch.X, Table)):
        return batch
    texts = list[RawText]()
    for raw in batch.texts:
        cuts = cuts_in(raw.text, raw.bounds, split, f"{batch.name}, line {raw.line}")
        made = _outside_spans(cuts, raw) if spares_spans else cuts
        spared = sorted(raw.bounds[cut][0] for cut in set(cuts).difference(made))
        texts += _pieces(raw._replace(spared_cuts=spared), made)
    starts = starts_of([len(raw.bounds) for raw in texts])
    return replace(batch, X=batch.X._replace(starts=starts), texts=texts)


def _outside_spans(cuts: list[int], raw: RawText) -> list[int]:
    """A cut is inside a span that starts before the token before it ends, and ends after it."""
    if not (cuts and raw.spans):
        return cuts
    starts, ends = np.array([span[:2] for span in raw.spans]).T  # sorted by their starts
    reach = np.append(0, np.maximum.accumulate(ends))
    n_begun = np.searchsorted(starts, [raw.bounds[cut - 1][1] for cut in cuts])
    return [cut for cut, end in zip(cuts, reach[n_begun], strict=True) if end <= raw.bounds[cut][0]]


def _pieces(raw: RawText, cuts: list[int]) -> list[RawText]:
    """Each span goes with the piece that it starts in."""
    ends = [raw.bounds[cut - 1][1] for cut in cuts]
    pieces = [
        raw._replace(bounds=raw.bounds[first:last], spans=[], is_continued=first > 0)
        for first, last in pairwise([0, *cuts, len(raw.bounds)])
    ]
    for span in raw.spans:
        pieces[bisect_right(ends, span[0])].spans.append(span)
    return pieces
