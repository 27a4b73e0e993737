"""fastcrf encode"""

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator

from fastcrf.cli.inputs import Piece, add_pieces, training_pieces
from fastcrf.features.building import Builder
from fastcrf.io import corpus_folder
from fastcrf.jit.threads import thread_count


def run(args: Namespace) -> None:
    recipe, pieces = training_pieces(args)
    builder = Builder(args.n_features, recipe, thread_count(args.n_jobs))
    corpus_folder.write(args.output, builder, add_pieces(builder, _unweighted(pieces)))
    if not args.quiet:
        print(
            f"Wrote {args.output}: {corpus_folder.read(args.output).describe()}.", file=sys.stderr
        )


def _unweighted(pieces: Iterable[Piece]) -> Iterator[Piece]:
    for piece in pieces:
        if set(piece.batch.sample_weight or ()) - {1}:
            raise piece.error("a corpus holds no @weight lines; train on the file itself")
        yield piece
