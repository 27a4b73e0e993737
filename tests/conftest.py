import gc
import os
import re
import runpy
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from fastcrf import CRF
from fastcrf.jit import waiting
from tests.support import ROOT, tagged_words

IS_WINE = runpy.run_path(str(ROOT / "tests/wine/sitecustomize.py"))["IS_WINE"]
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,  # a first example compiles
    max_examples=60,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
waiting.silence()  # or whichever test first compiles would find the notice on stderr


# Peers and extras. `make test` installs them all, but some have no build for every platform.
OPTIONAL = {"dask", "distributed", "eli5", "gensim", "matplotlib", "nltk", "pandas", "pyarrow"}
OPTIONAL |= {"pycrfsuite", "seqeval", "sklearn_crfsuite", "torch", "torchcrf", "usaddress"}
OPTIONAL |= {"accelerate", "huggingface_hub", "onnx", "onnxruntime", "onnxscript", "transformers"}
OPTIONAL |= {"spacy"}
if IS_WINE:  # Wine 8 lacks bcryptprimitives.dll, which every extension in Rust loads.
    OPTIONAL.add("sentencex")
# Where the set-up has installed some of them, their tests must not be lost in silence.
OPTIONAL -= set(os.environ.get("FASTCRF_REQUIRED", "").split())


def _skip_without_an_optional_package(report):
    errors = "ModuleNotFoundError: No module named '|ImportError: DLL load failed while importing "
    missing = re.findall(rf"E +(?:{errors})(\w+)", report.longreprtext)
    if report.failed and missing and missing[-1] in OPTIONAL:
        report.outcome, report.longrepr = "skipped", (report.fspath, 0, f"needs {missing[-1]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _skip_without_an_optional_package((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _skip_without_an_optional_package((yield))


def pytest_collection_finish():
    """The collector would scan all of PyTorch and spaCy again and again while kernels compile."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)


def pytest_itemcollected(item):
    if "data_folder" in item.fixturenames:
        item.add_marker("corpus")


@pytest.fixture(autouse=True)
def keeps_the_thread_limit():
    """Fail a test that leaves OMP_NUM_THREADS changed: later fits would use other threads."""
    before = os.environ.get("OMP_NUM_THREADS")
    yield
    assert os.environ.get("OMP_NUM_THREADS") == before


@pytest.fixture(scope="session")
def data_folder():
    if "FASTCRF_DATA" not in os.environ:
        pytest.skip("set FASTCRF_DATA to the folder of the public corpora")
    return Path(os.environ["FASTCRF_DATA"])


@pytest.fixture(scope="session")
def words():
    return tagged_words(60)


@pytest.fixture(scope="session")
def fitted(words):
    """Shared: do not change it."""
    return CRF(c2=0.1).fit(*words)
