"""Runs one of the benchmark's further sections, and prints its rows as JSON."""

import importlib
import json
import sys
from pathlib import Path

if __name__ == "__main__":
    name, data = json.loads(sys.argv[1])
    print(json.dumps(importlib.import_module(f"bench.{name}").run(Path(data))))
