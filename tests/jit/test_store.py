import compileall
import os
import shutil

import pytest

from tests.support import GOLDEN, ROOT, run_python

HASH_A_NAME = """
    import numpy as np
    from fastcrf.features.vocabulary import Vocabulary
    print(Vocabulary(np.array([97], np.uint8), np.array([0, 1])).hashes[0])
"""


@pytest.fixture
def install(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__", "shipped")
    shutil.copytree(ROOT / "fastcrf", tmp_path / "fastcrf", ignore=ignore)
    return tmp_path


def test_a_cache_is_reused_until_a_callee_in_another_file_changes(install):
    def run():
        output = run_python(HASH_A_NAME, install, NUMBA_CACHE_DIR="")
        return output, {path: path.stat().st_ino for path in install.rglob("*.kernel")}

    first = run()
    assert first[1] and run() == first
    for path in first[1]:  # a damaged cache is only a miss
        path.write_bytes(path.read_bytes()[:999])
    assert run()[0] == first[0]
    one, other = first[1]  # and so is a whole file under another's name
    one.write_bytes(other.read_bytes())
    assert run()[0] == first[0]
    for path in first[1]:
        os.utime(path, (0, 0))

    callee = install / "fastcrf" / "jit" / "compiler" / "memory.py"
    zero = "context.get_constant(kind, 0)"
    callee.write_text(callee.read_text().replace("builder.load(pointer, align=1)", zero))
    changed = run()
    assert changed[0] != first[0] and len(changed[1]) == len(first[1])


def test_predicting_works_with_nowhere_to_write_and_without_scikit_learn(install):
    # Permissions do not stop root, but a file in a folder's place does.
    (install / "fastcrf" / "jit" / "__pycache__").touch()
    (install / "home").touch()
    code = f"""
        import sys, fastcrf
        model = fastcrf.load({str(GOLDEN / "model-1.fcrf")!r})
        print(*model.predict_single([{{"w": "the"}}, {{"w": "café"}}]), "sklearn" in sys.modules)
    """
    nowhere = {"HOME": str(install / "home"), "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": ""}
    assert run_python(code, install, **nowhere) == "DET NOUN False"
    assert not list(install.rglob("*.kernel"))


def test_a_program_without_its_source_compiles_and_keeps_nothing(install):
    compileall.compile_dir(install / "fastcrf", quiet=1, legacy=True)
    for path in list(install.rglob("*.py")):
        path.unlink()
    assert run_python(HASH_A_NAME, install, NUMBA_CACHE_DIR="") == run_python(HASH_A_NAME)
    assert not list(install.rglob("*.kernel"))


@pytest.mark.parametrize("changed", ["kernels/probe.py", "jit/compiler/memory.py"])
def test_an_upgrade_under_a_running_process_mixes_no_kernels(install, changed):
    (install / "fastcrf/kernels/probe.py").write_text(
        "from fastcrf.jit.decorators import kernel\n@kernel\ndef version(): return 100\n"
    )
    code = f"""
        import pathlib, subprocess, sys
        from fastcrf.kernels import probe

        path = pathlib.Path("fastcrf/{changed}")
        path.write_text(path.read_text().replace("return 100", "return 200") + "# new")
        fresh = [sys.executable, "-Bc", "from fastcrf.kernels.probe import *; print(version())"]
        subprocess.run(fresh)
        print(probe.version(), flush=True)
        subprocess.run(fresh)
    """
    new = "200" if "probe" in changed else "100"
    assert run_python(code, install, NUMBA_CACHE_DIR="").split() == [new, "100", new]
    assert len(list(install.rglob("*.kernel"))) == 1
