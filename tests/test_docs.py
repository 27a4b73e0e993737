"""Runs the examples of the README and the manual."""

import importlib
import io
import re
import runpy
import shutil
import sys
from unittest import mock

import matplotlib
import pytest

import fastcrf
from fastcrf.cli.main import main
from tests.support import ROOT, needs_the_hub, run_shell

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(
        r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    shutil.copytree(ROOT / "examples", "examples")

    def run_program(command, data):
        streams = io.BufferedReader(io.BytesIO(data)), io.BytesIO()
        stdin, stdout = (io.TextIOWrapper(stream, "utf-8") for stream in streams)
        with mock.patch.multiple(sys, argv=command[1:], stdin=stdin, stdout=stdout):
            if command[0] == "python":
                runpy.run_path(command[1], run_name="__main__")
            else:
                assert command[0] == "fastcrf" and main(command[1:]) == 0
        stdout.flush()
        return streams[1].getvalue()

    for seed, name in enumerate(("train.txt", "test.txt")):
        run_shell(f"python examples/addresses.py 30 {seed} > {name}", run_program)
    names = {}
    for language, code in blocks(page):
        if "transformer" in code:
            needs_the_hub()
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            run_shell(code, run_program)


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    modules = [importlib.import_module(name) for name in re.findall(r"\| `(fastcrf\.\w+)`", text)]
    names = [name for module in (fastcrf, *modules) for name in module.__all__]
    names += [name for name in dir(fastcrf.Model) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]+)(?:#([^)]+))?\)", page.read_text("utf-8")):
        assert (page.parent / path).exists()
        if anchor:
            headings = re.findall("^#+ (.*)", (page.parent / path).read_text("utf-8"), re.MULTILINE)
            plain = (re.sub(r"[^\w -]", "", heading.lower()) for heading in headings)
            assert anchor in [heading.replace(" ", "-") for heading in plain]
