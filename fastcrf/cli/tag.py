"""fastcrf tag"""

import json
import os
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from fastcrf.cli.inputs import Piece, read_pieces
from fastcrf.io.readers.batch import Added
from fastcrf.kernels.threads import thread_count
from fastcrf.model import Model, load


def run(args: Namespace) -> None:
    paths, n_threads = args.data or ["-"], thread_count(args.n_jobs)
    model = load(
        args.model, n_jobs=1
    )  # whole batches go to threads, with their reading and writing
    pieces = read_pieces(paths, args, model._scorer.weights.recipe, labelled=False)
    if not all(path != "-" and os.path.isfile(path) for path in paths):
        n_threads = 1  # whoever writes to a pipe may be waiting for each answer
    for output in _in_order(lambda piece: _tagged(model, piece, args), pieces, n_threads):
        sys.stdout.buffer.write(output)
        sys.stdout.buffer.flush()


def _in_order(
    work: Callable[[Piece], bytes], pieces: Iterable[Piece], n_threads: int
) -> Iterator[bytes]:
    """Map on threads, holding only a few batches at a time."""
    if n_threads == 1:
        yield from map(work, pieces)
        return
    running: deque[Future[bytes]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        for piece in pieces:
            running.append(pool.submit(work, piece))
            if len(running) > 2 * n_threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)


def _tagged(model: Model, piece: Piece, args: Namespace) -> bytes:
    with piece.blamed():
        if args.jsonl or piece.batch.write is None:
            return _as_json(model, piece, args)
        return piece.batch.write(_columns(model, piece, args))


def _columns(model: Model, piece: Piece, args: Namespace) -> Added:
    names, ids = list(map(str, model.classes_)), model._label_numbers(piece.batch.X)[0]
    if not args.marginals:
        return Added(["predicted"], [[name] for name in names], ids)
    proba = np.concatenate(model.predict_proba(piece.batch.X))
    chosen = zip(ids.tolist(), proba[np.arange(len(ids)), ids].tolist(), strict=True)
    rows = [[names[label], f"{probability:.6f}"] for label, probability in chosen]
    return Added(["predicted", "probability"], rows, np.arange(len(ids)))


def _as_json(model: Model, piece: Piece, args: Namespace) -> bytes:
    batch = piece.batch
    records = batch.records or [{"tokens": tokens} for tokens in batch.sequences()]
    added: dict[str, list[Any]] = {"predicted": model.predict(batch.X)}
    if args.marginals:
        added["marginals"] = model.predict_marginals(batch.X)
    lines = (
        json.dumps(record | {key: values[s] for key, values in added.items()}, ensure_ascii=False)
        for s, record in enumerate(records)
    )
    return "".join(line + "\n" for line in lines).encode(errors="backslashreplace")
