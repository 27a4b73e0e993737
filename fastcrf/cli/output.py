"""Writes a command's results, always in UTF-8: a pipe on Windows would get a legacy code page."""

import errno
import sys


def write(output: str | bytes) -> None:
    """Write to standard output at once. Raise BrokenPipeError if its reader has gone."""
    data = output.encode(errors="backslashreplace") if isinstance(output, str) else output
    try:
        if hasattr(sys.stdout, "buffer"):
            sys.stdout.buffer.write(data)
        else:  # a program has redirected it
            sys.stdout.write(data.decode())
        sys.stdout.flush()
    except OSError as error:
        if sys.platform == "win32" and error.errno == errno.EINVAL:
            raise BrokenPipeError from None
        raise
