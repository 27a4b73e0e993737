"""Runs fastcrf and sklearn-crfsuite side by side, each measurement in a process of its own."""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from bench import chart, report
from bench.corpora import WHERE_TO_GET
from bench.measure import in_new_process
from bench.workloads import MAIN, WORKLOADS
from fastcrf.core.atomic import write_atomically

# Further sections, each a module here with a `run(data)`, and whether it needs the corpora.
SECTIONS = {
    "grid": True,
    "many_labels": True,
    "wapiti_defaults": True,
    "dense": False,
    "busy_cores": True,
    "per_request": False,
    "first_run": True,
    "lbfgs_to_loss": True,
    "phases": True,
    "command_line": True,
    "feature_sources": True,
    "transformer": True,
    "raw_text": True,
    "documents": True,
    "model_size": True,
    "extensions": True,
    "python_crfsuite": True,
    "tuning": True,
    "tuning_documents": True,
    "vector_width": True,
    "sgd_to_loss": True,
    "dual_copies": True,
    "cluster": False,
    "scale": False,
    "growth": False,
    "long_sequence": False,
    "torch_layer": False,
}
DEFAULT = [*MAIN, "first_run", "lbfgs_to_loss", "phases", "command_line"]


def run_workload(name: str, data: Path) -> dict[str, Any]:
    def run(library: str, n_jobs: int | None) -> Any:
        return in_new_process("bench.measure", library, name, str(data), n_jobs)

    return {
        report.PEER: run("sklearn_crfsuite", None),
        report.TWO_THREADS: run("fastcrf", 2),
        report.ONE_THREAD: run("fastcrf", 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    needs_data = {name: workload.needs_data for name, workload in WORKLOADS.items()} | SECTIONS
    parser.add_argument("names", nargs="*", help=f"all, or some of: {', '.join(needs_data)}")
    parser.add_argument("--data", type=Path, help="the folder that holds the corpora")
    parser.add_argument("--json", type=Path, default="bench.json", help="default: %(default)s")
    parser.add_argument("--chart", type=Path, help="draw the ratios to this image file")
    args = parser.parse_args()
    has_data = args.data and all((args.data / f"conll{year}").is_dir() for year in (2000, 2002))
    names = args.names or (DEFAULT if has_data else ["synthetic"])
    if names == ["all"]:
        names = [name for name, needed in needs_data.items() if has_data or not needed]
    for name in names:
        if name not in needs_data:
            parser.error(f"there is no workload {name!r}")
        if needs_data[name] and not has_data:
            parser.error(f"{name} needs --data. {WHERE_TO_GET}")
    if not has_data:
        print(f"No corpora found, so the data is synthetic. {WHERE_TO_GET}\n")

    results: dict[str, Any] = {"hardware": report.hardware(), "workloads": {}, "sections": {}}
    print(", ".join(f"{key} {value}" for key, value in results["hardware"].items()), end="\n\n")
    data, failed = (args.data or Path()).resolve(), []
    for name in names:
        print(f"{time.strftime('%X')} {name}", file=sys.stderr)
        try:
            if name in SECTIONS:
                rows = results["sections"][name] = in_new_process("bench.section", name, str(data))
                print(report.section_table(name, rows), end="\n\n", flush=True)
            else:
                results["workloads"][name] = run_workload(name, data)
        except subprocess.CalledProcessError:  # it has said why; keep the rest of a long run
            failed.append(name)
        write_atomically(args.json, json.dumps(results, indent=1).encode())
    for is_main in (True, False):
        own = {n: runs for n, runs in results["workloads"].items() if (n in MAIN) == is_main}
        if own:
            print(report.workloads_table(own, by_column=is_main), end="\n\n")
    if args.chart:
        chart.draw(results, args.chart)
    if failed:
        sys.exit(f"these failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
