"""Runs the examples of the README and the manual."""

import importlib
import io
import random
import re
import runpy
import shlex
import subprocess
import sys

import matplotlib
import pytest

import fastcrf
from fastcrf.cli.main import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    address, draw = (
        runpy.run_path(ROOT / "examples/addresses.py")["synthetic_address"],
        random.Random(0),
    )
    for name in ("train.txt", "test.txt"):
        rows = (map(" ".join, zip(*address(draw), strict=True)) for _ in range(30))
        (tmp_path / name).write_text("\n\n".join(map("\n".join, rows)))
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        commands = re.findall(r"^(?:([^#\n]*) \| )?fastcrf (.*)", code, re.MULTILINE)
        for producer, arguments in commands if language == "sh" else ():
            piped = subprocess.run(producer, shell=True, check=True, capture_output=True).stdout
            monkeypatch.setattr(
                sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(piped)))
            )
            assert main(shlex.split(arguments, comments=True)) == 0


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    modules = [importlib.import_module(name) for name in re.findall(r"\| `(fastcrf\.\w+)`", text)]
    names = [name for module in (fastcrf, *modules) for name in module.__all__]
    names += [name for name in dir(fastcrf.Model) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]+)(?:#([^)]+))?\)", page.read_text()):
        assert (page.parent / path).exists()
        if anchor:
            headings = re.findall("^#+ (.*)", (page.parent / path).read_text(), re.MULTILINE)
            plain = (re.sub(r"[^\w -]", "", heading.lower()) for heading in headings)
            assert anchor in [heading.replace(" ", "-") for heading in plain]
