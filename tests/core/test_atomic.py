import os
import subprocess
import sys

from fastcrf.core.atomic import atomic_file, write_atomically
from tests.support import ROOT

KILLED_SAVE = """
import os, sys
from fastcrf.core.atomic import atomic_file
with atomic_file(sys.argv[1]) as stream:
    stream.write(b"half")
    os._exit(1)
"""


def test_the_next_save_clears_what_a_killed_one_left(tmp_path):
    for name in ("model", "other"):
        subprocess.run([sys.executable, "-c", KILLED_SAVE, tmp_path / name], cwd=ROOT, check=False)
    assert len(list(tmp_path.glob(".*.part"))) == 2
    write_atomically(tmp_path / "model", b"whole")
    (others,) = tmp_path.glob(".*.part")
    (users := tmp_path / ".download.part").touch()
    for path in (others, users):
        os.utime(path, (0, 0))
    write_atomically(tmp_path / "model", b"whole")
    assert set(tmp_path.iterdir()) == {tmp_path / "model", users}


def test_a_draft_in_use_is_left_alone(tmp_path):
    with atomic_file(tmp_path / "model") as stream:
        stream.write(b"slow")
        write_atomically(tmp_path / "model", b"quick")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"slow"]
