"""Imports the packages that only an extra installs."""

import importlib
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {module}: run pip install '.[{extra}]' in a clone of fastcrf",
            name=error.name,
        ) from error
