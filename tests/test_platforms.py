"""What differs between operating systems and processors. Each test runs on all of them."""

import os
import platform
import subprocess
import sys
import threading

import numpy as np
import pytest

from fastcrf import CRF, Corpus, load
from fastcrf.jit import dispatch, linking, targets
from fastcrf.jit.compiler.symbols import undefined_symbols
from fastcrf.jit.threads import balanced_cuts
from tests.support import ROOT, run_python

CALLS_EXP = """
declare double @llvm.exp.f64(double)
declare double @absent_function(double)
define double @entry(double %x) {
  %y = call double @llvm.exp.f64(double %x)
  %z = call double @absent_function(double %y)
  ret double %z
}"""


def object_code(source, triple=None):
    llvm = targets.llvm()
    target = llvm.Target.from_triple(triple or llvm.get_process_triple())
    return target.create_target_machine(jit=True).emit_object(llvm.parse_assembly(source))


@pytest.mark.parametrize("system", ["unknown-linux-gnu", "apple-macosx11"])
def test_symbols_that_only_the_machine_code_has_are_listed(system):
    triple = f"{targets.llvm().get_process_triple().partition('-')[0]}-{system}"
    found = set(undefined_symbols(object_code(CALLS_EXP, triple))) - {"_GLOBAL_OFFSET_TABLE_"}
    assert found == {"exp", "absent_function"}


def test_a_missing_symbol_does_not_end_the_process():
    data = object_code(CALLS_EXP)
    with dispatch.no_fork:
        code = linking.ObjectCode("entry", undefined_symbols(data), data)
        assert linking.link(code, lambda _: None) is None


def test_exp_is_the_c_librarys_whatever_numba_has_registered():
    code = """
        import ctypes, math
        from fastcrf.jit import linking, targets
        from tests.test_platforms import CALLS_EXP, object_code, undefined_symbols

        same = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(lambda x: x)
        address = ctypes.cast(same, ctypes.c_void_p).value
        targets.llvm().add_symbol("exp", address)
        data = object_code(CALLS_EXP)
        code = linking.ObjectCode("entry", undefined_symbols(data), data)
        entry = type(same)(linking.link(code, lambda _: address))
        print(entry(0.3) == math.exp(0.3), targets.llvm().address_of_symbol("exp") == address)
    """
    assert run_python(code) == "True True"


def test_a_processor_that_does_not_fit_is_ignored(tmp_path):
    other = "neoverse-n1" if platform.machine().lower() in ("x86_64", "amd64") else "x86-64-v3"
    (tmp_path / "probe.py").write_text(
        "from fastcrf.jit.decorators import kernel\n@kernel\ndef half(x): return x / 2\n"
    )
    code = """
        import warnings, probe
        with warnings.catch_warnings(record=True) as caught:
            print(probe.half(3.0), *(warning.message for warning in caught))
    """
    printed = run_python(code, tmp_path, NUMBA_CPU_NAME=other, NUMBA_CACHE_DIR=str(tmp_path))
    assert printed.startswith(f"1.5 fastcrf ignores NUMBA_CPU_NAME={other}")


def test_cuts_of_billions_of_tokens():
    assert balanced_cuts(np.arange(9, dtype=np.int64) * 2**27, 4).tolist() == [0, 2, 4, 6, 8]


def test_a_corpus_is_built_again_while_the_old_one_is_held(words, tmp_path):
    old = Corpus.build(*words, path=tmp_path)
    new = Corpus.build(words[0][:9], words[1][:9], path=tmp_path)
    assert (old.y, new.y, Corpus.open(tmp_path).y) == (words[1], words[1][:9], words[1][:9])
    del old, new
    Corpus.build(*words, path=tmp_path)
    assert len(os.listdir(tmp_path)) == 2


def test_saving_waits_for_a_reader(fitted, tmp_path):
    (tmp_path / "model").touch()
    with open(tmp_path / "model", "rb") as reader:
        (timer := threading.Timer(0.3, reader.close)).start()
        fitted.save(tmp_path / "model")
        timer.join()
    assert list(load(tmp_path / "model").classes_) == list(fitted.classes_)


@pytest.mark.skipif(sys.platform != "win32", reason="other systems replace an open file")
def test_saving_says_why_it_gives_up(fitted, tmp_path):
    (tmp_path / "model").touch()
    with open(tmp_path / "model", "rb"), pytest.raises(PermissionError, match="open in another"):
        fitted.save(tmp_path / "model")
    assert os.listdir(tmp_path) == ["model"]


def test_pipes_and_wildcards(tmp_path):
    CRF(features="text").fit([["a", "b"]], [["B-地名", "O"]]).save(tmp_path / "m")
    for name in ("1.txt", "2.txt"):
        (tmp_path / name).write_bytes("a B-地名\nb O\n\n".encode() * 50_000)
    options = {"cwd": ROOT, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    options["env"] = os.environ | {"PYTHONIOENCODING": "cp1252"}
    program, files = [sys.executable, "-m", "fastcrf"], ["-m", tmp_path / "m", tmp_path / "*.txt"]
    scores = subprocess.run([*program, "eval", *files], check=True, **options).stdout.decode()
    assert "地名" in scores and scores.split()[:2] == ["sequences", "100000"]
    with subprocess.Popen([*program, "tag", *files], **options) as process:
        process.stdout.read(1)
        process.stdout.close()
        assert b"error" not in process.stderr.read().lower()
    assert process.returncode == 141
