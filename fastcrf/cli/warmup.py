"""fastcrf warmup: runs each kernel once, on made-up data, so that its machine code is cached."""

import contextlib
import sys
import tempfile
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastcrf.cli.inputs import Piece, read_pieces
from fastcrf.features.recipes.base import PatternRecipe
from fastcrf.io.readers.batch import MAX_COLUMNS, Added
from fastcrf.jit import pool, waiting
from fastcrf.jit.primitives import choose_lanes
from fastcrf.jit.store import writable_folder
from fastcrf.lattice.lattice import NoPathError
from fastcrf.model import Model, load
from fastcrf.predict.predictor import weights_of
from fastcrf.train.fitter import Fitter

_ONE_PER_PANEL_SIZE = (8, 16, 24, 32, 48)


def run(args: Namespace) -> None:
    folder = writable_folder()
    if folder is None:
        raise ValueError("there is nowhere to keep the kernels; set NUMBA_CACHE_DIR to a folder")
    waiting.silence()
    if args.model:
        model = load(args.model)
        _tag_with(model, weights_of(model).input_width)
    counts = args.labels or (() if args.model else _ONE_PER_PANEL_SIZE)
    for size in sorted({8 * len(choose_lanes(count, np.float32)[0]) for count in counts}):
        print(f"Compiling for rows of {size} labels.", file=sys.stderr)
        X, y = [[[f"w{j}"] for j in range(size)]] * 1000, [list(range(size))] * 1000
        Fitter({"max_iterations": 1}).fit(([X[0] * 100], [y[0] * 100]))  # too few to bundle
        for algorithm in ("l2sgd", "ap", "lbfgs"):
            outcome = Fitter({"algorithm": algorithm, "max_iterations": 2}).fit((X, y))
        _tag_with(Model(outcome.weights), None)
    _tag_a_file()
    with pool.threads(2):
        pass
    print(f"The kernels are in {folder}.", file=sys.stderr)


def _tag_with(model: Model, width: int | None) -> None:
    weights = weights_of(model)
    samples: list[Any] = [[["w0"]] * 2, np.ones((1, width or 1))]
    if isinstance(weights.recipe, PatternRecipe):
        samples = [[("w0",) * (width or weights.recipe.layout.n_inputs or MAX_COLUMNS)] * 2]
    for own in (model, Model(replace(weights, dtype="float64"))):  # the second is the fallback
        for sample in samples:
            with contextlib.suppress(NoPathError):
                own.predict_proba([sample] * 2)
                own.predict([sample])
                own.predict_single(sample)


def _tag_a_file() -> None:
    outcome = Fitter({"features": "text", "max_iterations": 0}).fit(([["a"]], [["A"]]))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sample")
        path.write_text("a\n")
        flags = Namespace(format=None, encoding=None, label_column=None)
        piece: Piece = next(read_pieces([str(path)], flags, outcome.weights, False))
    assert piece.batch.write is not None
    piece.batch.write(Added([""], [[""]], np.zeros(1, np.int32)))
