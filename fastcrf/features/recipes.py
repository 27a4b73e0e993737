"""Makes recipes from what a model file stores."""

from typing import Any

from fastcrf.features.recipe import FileLayout, Recipe
from fastcrf.features.template import Template
from fastcrf.features.text import TextFeatures


def recipe_from_spec(spec: Any) -> Recipe | None:
    match spec:
        case None:
            return None
        case {"version": 1, "n_inputs": int() | None, "label_column": int() | str() | None}:
            layout = FileLayout(spec["n_inputs"], spec["label_column"])
            if spec.get("kind") == "text":
                return TextFeatures(layout)
            if spec.get("kind") == "template" and isinstance(spec.get("text"), str):
                return Template(spec["text"], "the model's template", layout)
    raise ValueError("it holds a feature recipe that this release does not know; upgrade fastcrf")
