"""fastcrf warmup: runs each kernel once, on made-up data, so that its machine code is cached."""

import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from fastcrf.cli.inputs import Piece, read_pieces
from fastcrf.io.readers.batch import Added
from fastcrf.kernels.cache import writable_folder
from fastcrf.kernels.simd import choose_lanes
from fastcrf.model import Model, load
from fastcrf.train.session import Session

_ONE_PER_PANEL_SIZE = (8, 16, 24, 32, 48)


def run(args: Namespace) -> None:
    folder = writable_folder()
    if folder is None:
        raise ValueError("there is nowhere to keep the kernels; set NUMBA_CACHE_DIR to a folder")
    counts = [len(load(args.model).classes_)] if args.model else args.labels or _ONE_PER_PANEL_SIZE
    algorithms = ["lbfgs"] if args.model else ["l2sgd", "ap", "lbfgs"]
    for size in sorted({8 * len(choose_lanes(count, np.float32)[0]) for count in counts}):
        print(f"Compiling for rows of {size} labels.", file=sys.stderr)
        X, y = [[[f"w{j}"] for j in range(size)]] * 1000, [list(range(size))] * 1000
        for algorithm in algorithms:
            outcome = Session({"algorithm": algorithm, "max_iterations": 2}).fit((X, y))
        model = Model(outcome.weights)
        for sample in (X, [[{"w0": 1e9}]], [np.ones((1, 1))]):  # the last two: float64, matrices
            model.predict(sample)
            model.predict_proba(sample)
    _tag_a_file()
    print(f"The kernels are in {folder}.", file=sys.stderr)


def _tag_a_file() -> None:
    outcome = Session({"features": "text", "max_iterations": 0}).fit(([["a"]], [["A"]]))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sample")
        path.write_text("a\n")
        flags = Namespace(format=None, encoding=None, label_column=None)
        piece: Piece = next(read_pieces([str(path)], flags, outcome.weights.recipe, False))
    assert piece.batch.write is not None
    piece.batch.write(Added([""], [[""]], np.zeros(1, np.int32)))
