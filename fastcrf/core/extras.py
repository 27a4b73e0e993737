"""Imports the packages that only an extra installs."""

import importlib
from typing import Any

# The message names the packages themselves, because `pip install fastcrf[extra]` would need the
# place that fastcrf was installed from.
_REQUIREMENTS = {
    "dask": '"dask[distributed]"',
    "parquet": "pyarrow",
    "plot": "matplotlib",
    "torch": "torch",
    "transformer": "torch transformers",
}


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {module}, of fastcrf's extra [{extra}]: "
            f"run pip install {_REQUIREMENTS[extra]}",
            name=error.name,
        ) from error
