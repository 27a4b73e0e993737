"""Builds a wheel, installs it outside the checkout, and uses it as a newcomer would."""

import os
import platform
import re
import shutil
import subprocess
import sys

import pytest

from fastcrf.jit import store
from fastcrf.jit.waiting import NOTICE
from tests.support import GOLDEN, ROOT, run_python, run_shell

DEBUGGING = ("NUMBA_BOUNDSCHECK", "NUMBA_OPT", "NUMBA_CPU_NAME", "FASTCRF_PRECOMPILE")
PLAIN = {name: value for name, value in os.environ.items() if name not in DEBUGGING}

README = (ROOT / "README.md").read_text("utf-8")
TAG_A_SENTENCE = f"""
import sys, fastcrf
model = fastcrf.load({str(GOLDEN / "model-1.fcrf")!r})
x = [{{"w": "the"}}, {{"w": "café"}}]
print(model.predict_single(x), model.predict([x] * 20)[0], model.predict_marginals([x]))
"""


def install(folder, **environment):
    sources, pip = folder / "sources", [sys.executable, "-m", "pip", "--quiet"]
    left_out = shutil.ignore_patterns(
        ".*", "__pycache__", "shipped", "build", "dist", "*.egg-info", "tests"
    )
    shutil.copytree(ROOT, sources, ignore=left_out)
    environment["PYTHONPATH"] = str(ROOT / "tests" / "wine")
    for command in (
        ["wheel", "--no-build-isolation", "--wheel-dir", folder, sources],
        ["install", "--find-links", folder, "--target", folder / "site", "fastcrf"],
    ):
        subprocess.run(
            [*pip, *command, "--no-deps", "--no-index"], env=PLAIN | environment, check=True
        )
    shutil.rmtree(sources)
    return folder / "site"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """To save a minute, the build may reuse the kernels of an editable install."""
    cache = tmp_path_factory.mktemp("cache")
    for shipped in store.SHIPPED.glob("*"):
        shutil.copytree(shipped, cache / "fastcrf", dirs_exist_ok=True)
    return install(tmp_path_factory.mktemp("install"), NUMBA_CACHE_DIR=str(cache))


class Newcomer:
    """Has an empty cache, and a home that cannot be written to."""

    def __init__(self, site, folder, **environment):
        self.folder = folder
        shutil.copytree(ROOT / "examples", folder / "examples")
        (folder / "home").touch()  # permissions do not stop root, but a file in its place does
        self.environment = PLAIN | environment
        self.environment |= {
            "PYTHONPATH": str(site),
            "HOME": str(folder / "home"),
            "NUMBA_CACHE_DIR": str(folder / "cache"),
        }

    def _run(self, command, data=b""):
        program = [sys.executable, "-m", "fastcrf"][: 3 if command[0] == "fastcrf" else 1]
        options = {"cwd": self.folder, "env": self.environment, "capture_output": True}
        done = subprocess.run([*program, *command[1:]], input=data, **options)
        assert done.returncode == 0, done.stderr
        self.stderr = done.stderr.decode().strip()
        return done.stdout

    def runs(self, language, code):
        """Return what the code prints."""
        if language == "python":
            return self._run(["python", "-c", code]).decode().replace("\r\n", "\n")
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(self.folder)
            return run_shell(code, self._run)

    def compiled(self):
        return sorted(path.name.partition("-")[0] for path in self.folder.rglob("*.kernel"))


def test_the_readme_compiles_nothing(site, tmp_path):
    user = Newcomer(site, tmp_path)
    examples = re.findall(r"^```(python|sh)\n(.*?)^```", README, re.MULTILINE | re.DOTALL)
    assert {language for language, _ in examples} == {"python", "sh"}
    printed = {language: user.runs(language, code) for language, code in examples}
    (shown,) = re.findall(r"^```text\n(.*?)^```", README, re.MULTILINE | re.DOTALL)
    expected = [line.split("\t") for line in shown.splitlines()]
    tagged = [line.split("\t") for line in printed["sh"].rstrip().splitlines()[-len(expected) :]]
    assert [row[:2] for row in tagged] == [row[:2] for row in expected]  # of the piped command
    assert [float(row[2]) for row in tagged] == pytest.approx(
        [float(row[2]) for row in expected], abs=1e-3
    )
    assert user.runs("python", "import fastcrf; print(fastcrf.__file__)").startswith(str(site))
    assert user.compiled() == [] and list(site.glob("*/fastcrf*"))  # the command


def test_the_wheel_has_a_tag_that_pypi_takes(site):
    (wheel,) = site.parent.glob("*.whl")
    assert re.fullmatch(r"fastcrf-[\d.]+-py3-none-(manylinux|macosx|win).*", wheel.name)


def test_plain_models_of_any_size_compile_nothing(site, tmp_path):
    code = """if True:
        import numpy as np, fastcrf
        random = np.random.default_rng(1)
        for n in (2, 9, 23, 29, 45, 70, 130, 420):
            rows = [random.integers(n, size=random.integers(1, 30)) for _ in range(900)]
            if n == 420:  # few pairs of labels
                rows = [(row[0] + np.cumsum(row % 3)) % n for row in rows[:200]]
            y = [[f"B-{k}" for k in row] for row in rows]
            X = [[{"w": f"{k + random.integers(3)}", "v": k / 7} for k in row] for row in rows]
            for params in ({}, {"c1": 0.1, "c2": 0.1}, {"c2": 0, "constraints": "BIO"}):
                crf = fastcrf.CRF(max_iterations=25 if n < 50 else 3, **params).fit(X, y)
                crf.score(X, y), crf.predict_single(X[0]), crf.predict_marginals_single(X[0])
                crf.predict_proba(X), crf.predict_spans(X[:9]), crf.log_likelihood(X[:9], y[:9])
        for width, dtype in ((5, "f8"), (50, "f4"), (50, "f8")):
            table = random.normal(size=(9000, width)).astype(dtype)
            table[:, 0], y = np.arange(9000) // 30, random.integers(4, size=9000)
            for c1 in (0, 1):
                fastcrf.CRFClassifier(0, c1=c1).fit(table, y).predict(table)
    """
    user = Newcomer(site, tmp_path)
    user.runs("python", code)
    assert user.compiled() == []


def test_tagging_needs_only_numpy_and_llvmlite(site, tmp_path):
    code = f"""
import importlib.metadata, sys
owners = importlib.metadata.packages_distributions()
sys.modules.update(dict.fromkeys(set(owners) - {{"fastcrf", "numpy", "llvmlite", *sys.modules}}))
{TAG_A_SENTENCE}
model.predict_proba([x] * 50_000)  # on threads
model = fastcrf.load({str(GOLDEN / "reading-4.fcrf")!r})
print(model.extract(["Anna left\\nAnna left"], split="lines")[0][1][:3], end="")
"""
    assert Newcomer(site, tmp_path).runs("python", code).endswith("(10, 14, 'PER')")


def test_tagging_imports_no_compiler_and_no_scikit_learn(site, tmp_path):
    code = f"""{TAG_A_SENTENCE}
fastcrf.load({str(GOLDEN / "text-1.fcrf")!r}).predict_spans([[("The", "DT"), ("café", "NN")]])
print(*sorted({{"numba", "scipy", "sklearn"}} & set(sys.modules)), end="!")
"""
    assert Newcomer(site, tmp_path).runs("python", code).endswith("\n!")


@pytest.mark.parametrize("harm", ["deleted", "damaged", "stale", "for another processor"])
def test_unfit_shipped_code_is_compiled_again_with_the_same_results(site, tmp_path, harm):
    copy = shutil.copytree(site, tmp_path / "site")
    user = Newcomer(copy, tmp_path)
    expected = user.runs("python", TAG_A_SENTENCE)
    (folder,) = (copy / "fastcrf/jit/shipped").iterdir()
    if harm == "deleted":
        shutil.rmtree(folder.parent)
    elif harm == "damaged":
        for path in folder.glob("tagging.*"):
            data = bytearray(path.read_bytes())
            data[len(data) // 2] ^= 1
            path.write_bytes(data)
    elif harm == "stale":
        with open(copy / "fastcrf/kernels/predict/tagging.py", "a") as source:
            source.write("# changed\n")
    else:
        folder.rename(folder.with_name("pwr9"))
        for path in folder.with_name("pwr9").iterdir():  # spare all but one kernel the compiling
            if not path.name.startswith("tagging."):
                (tmp_path / "cache/fastcrf").mkdir(parents=True, exist_ok=True)
                path.rename(tmp_path / "cache/fastcrf" / path.name)
    assert user.runs("python", TAG_A_SENTENCE) == expected
    assert list(tmp_path.glob("cache/fastcrf/tagging.*"))
    assert user.stderr in ("", NOTICE)


def test_the_build_step_can_be_skipped(tmp_path):
    site = install(tmp_path, FASTCRF_PRECOMPILE="0")
    assert (site / "fastcrf/jit/store.py").exists() and not list(site.rglob("*.kernel"))
    assert [path.name.endswith("-py3-none-any.whl") for path in tmp_path.glob("*.whl")] == [True]


@pytest.mark.exhaustive
@pytest.mark.skipif(platform.machine() != "x86_64", reason="release wheels are for x86-64")
def test_a_release_wheel_serves_each_level_that_this_processor_has(tmp_path):
    site = install(tmp_path, FASTCRF_PRECOMPILE="release")
    assert next(tmp_path.glob("*.whl")).stat().st_size < 10e6
    levels = run_python(
        "from fastcrf.jit import targets as l; print(*(t.cpu for t in l.supported_targets()))"
    )
    for level in levels.split():
        (tmp_path / level).mkdir()
        user = Newcomer(site, tmp_path / level, NUMBA_CPU_NAME=level)
        for example in re.findall(r"^```(python|sh)\n(.*?)^```", README, re.MULTILINE | re.DOTALL):
            user.runs(*example)
        assert user.compiled() == []
