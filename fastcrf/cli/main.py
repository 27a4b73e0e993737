"""Runs a command, and turns a user's mistake into one line."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from fastcrf.cli.parser import make_parser

_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as shells report SIGINT and SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    args = make_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            # Imported late, so that --help and a mistyped flag do not wait for Numba.
            importlib.import_module(f"fastcrf.cli.{args.module}").run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes stdout at exit, which would fail again on the closed pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        _tell("interrupted")
        return _INTERRUPTED
    except OSError as error:
        _tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return 1
    except MemoryError:
        _tell("error: out of memory; try --n-features, --min-freq, or fastcrf encode")
        return 1
    except (ValueError, TypeError, ImportError) as error:
        _tell(f"error: {error}")
        return 1
    return 0


def _tell(message: str) -> None:
    print("fastcrf:", message.replace("\n", " "), file=sys.stderr)
