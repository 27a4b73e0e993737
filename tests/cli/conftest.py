import pytest

from fastcrf.cli.main import main

TRAIN = "Anna N B-PER\nLee N I-PER\nwalked V O\n\nOmar N B-PER\ntalked V O\n\n" * 3


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Run a command in a folder that holds train.txt. Return its stdout, or its one-line error.

    Its stderr is left in ``cli.err``.
    """
    monkeypatch.chdir(tmp_path)
    (tmp_path / "train.txt").write_text(TRAIN)

    def run(command, fails=False, **files):
        for name, content in files.items():
            (tmp_path / name).write_bytes(content.encode())
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        out, err = capfd.readouterr()
        run.err = err
        assert bool(status) == fails, err
        assert not fails or (err.count("\n") == 1 and not out)
        return err if fails else out

    return run
