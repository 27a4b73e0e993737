"""Makes recipes from an estimator's parameters, and from what a model file stores."""

from typing import Any

from fastcrf.features.recipe import Recipe


def recipe_from_spec(spec: dict[str, Any] | None) -> Recipe | None:
    if spec is None:
        return None
    raise ValueError("it holds a feature recipe that this release does not know; upgrade fastcrf")
