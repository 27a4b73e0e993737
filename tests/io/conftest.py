import warnings

import pytest

from fastcrf import read


@pytest.fixture
def read_files(tmp_path, monkeypatch):
    """Write some files, and read the first or `path`. The warnings are left in ``.warned``."""
    monkeypatch.chdir(tmp_path)

    def write_and_read(files, path=None, **options):
        files = files if isinstance(files, dict) else {"data": files}
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = read(path or next(iter(files)), **options)
        write_and_read.warned = "\n".join(str(warning.message) for warning in caught)
        return result

    return write_and_read
