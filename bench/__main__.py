"""Runs fastcrf and sklearn-crfsuite side by side, each measurement in a process of its own."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from bench import report
from bench.corpora import WHERE_TO_GET
from bench.workloads import MAIN, WORKLOADS
from fastcrf.io.atomic import atomic_file


def in_new_process(module: str, *arguments: Any, **environment: str) -> Any:
    """Run a module on JSON arguments, and return the JSON that it prints."""
    command = [sys.executable, "-m", module, json.dumps(arguments)]
    root = Path(__file__).parent.parent
    return json.loads(subprocess.check_output(command, cwd=root, env=os.environ | environment))


def run_workload(name: str, data: Path) -> dict[str, Any]:
    def run(library: str, n_jobs: int | None) -> Any:
        print(f"{name}: {library}, n_jobs={n_jobs}", file=sys.stderr)
        return in_new_process("bench.measure", library, name, str(data.resolve()), n_jobs)

    run("fastcrf", 2)  # fills the cache
    return {
        "sklearn_crfsuite": run("sklearn_crfsuite", None),
        "fastcrf, 2 threads": run("fastcrf", 2),
        "fastcrf, 1 thread": run("fastcrf", 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"workloads, of: {', '.join(WORKLOADS)}")
    parser.add_argument("--data", type=Path, help="the folder that holds conll2000 and conll2002")
    parser.add_argument("--json", type=Path, default="bench.json", help="default: %(default)s")
    args = parser.parse_args()
    has_data = args.data and all((args.data / f"conll{year}").is_dir() for year in (2000, 2002))
    names = args.names or (MAIN if has_data else ["synthetic"])
    for name in names:
        if name not in WORKLOADS:
            parser.error(f"there is no workload {name!r}")
        if WORKLOADS[name].needs_data and not has_data:
            parser.error(f"{name} needs --data. {WHERE_TO_GET}")
    if not has_data:
        print(f"No corpora found, so the data is synthetic. {WHERE_TO_GET}\n")

    results: dict[str, Any] = {"hardware": report.hardware(), "workloads": {}}
    print(", ".join(f"{key} {value}" for key, value in results["hardware"].items()), end="\n\n")
    for name in names:
        results["workloads"][name] = run_workload(name, args.data or Path())
        print(report.workload_table(name, results["workloads"][name]), end="\n\n", flush=True)
    with tempfile.TemporaryDirectory() as empty:
        results["first_run_seconds"] = in_new_process("bench.cold_start", NUMBA_CACHE_DIR=empty)
    print(f"First run ever, compiling for fit and predict: {results['first_run_seconds']:.1f} s")
    with atomic_file(args.json) as stream:
        stream.write(json.dumps(results, indent=1).encode())


if __name__ == "__main__":
    main()
