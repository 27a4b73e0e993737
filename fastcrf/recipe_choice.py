"""Turns the `features` and `template` parameters into a recipe."""

import os
from typing import Any

from fastcrf.features.recipe import Recipe
from fastcrf.features.template import Template
from fastcrf.features.text import TextFeatures
from fastcrf.io.text import read_text


def choose_recipe(features: Any, template: Any) -> Recipe | None:
    if template is None:
        if features is None:
            return None
        if isinstance(features, str) and features == "text":
            return TextFeatures()
        raise ValueError(
            f"features must be 'text' or, for CRF alone, a list of functions, not {features!r}"
        )
    if features is not None:
        raise ValueError("give features or template, not both")
    if not isinstance(template, (str, os.PathLike)):
        raise TypeError(f"template must be a path or a template's text, not {template!r}")
    if (
        isinstance(template, str)
        and ("%" in template or "\n" in template)
        and not os.path.isfile(template)
    ):
        return Template(template)
    return Template(read_text(template), os.fspath(template))
