"""fastcrf warmup"""

import sys
from argparse import Namespace

from fastcrf.cli import rehearsal
from fastcrf.jit import dispatch, store, waiting
from fastcrf.model import load


def run(args: Namespace) -> None:
    folder = store.writable_folder()
    if folder is None:
        raise ValueError("there is nowhere to keep the kernels; set NUMBA_CACHE_DIR to a folder")
    waiting.silence()
    if args.model:
        rehearsal.tag_with(load(args.model))
    counts = args.labels or (() if args.model else rehearsal.ANY_COUNT)
    for n_labels in rehearsal.one_per_row_size(counts):
        print(f"Preparing for models of about {n_labels} labels.", file=sys.stderr)
        for work in (rehearsal.fit_plain, rehearsal.tag_plain, rehearsal.fit_others):
            work(n_labels)
    rehearsal.run_commands()
    print(f"Compiled {len(dispatch.compiled)} kernels into {folder}.", file=sys.stderr)
