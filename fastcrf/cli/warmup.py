"""`fastcrf warmup`: compiles and caches kernels, so that later commands need not wait."""

import sys
from argparse import Namespace

from fastcrf.cli.main import main
from fastcrf.jit import dispatch, store, waiting
from fastcrf.model import load
from fastcrf.precompile import workloads


def run(args: Namespace) -> None:
    folder = store.writable_folder()
    if folder is None:
        raise ValueError("there is nowhere to keep the kernels; set NUMBA_CACHE_DIR to a folder")
    waiting.silence()
    if args.model:
        workloads.tag_with(load(args.model))
    counts = args.labels or (() if args.model else workloads.ANY_COUNT)
    for n_labels in workloads.one_per_row_size(counts):
        print(f"Preparing for models of about {n_labels} labels.", file=sys.stderr)
        for work in (workloads.fit_plain, workloads.tag_plain, workloads.fit_others):
            work(n_labels)
    workloads.run_commands(main)
    print(f"Compiled {len(dispatch.compiled)} kernels into {folder}.", file=sys.stderr)
