"""Shows training as it goes: a bar for a person, and a few plain lines for a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from fastcrf.train.settings import Settings
from fastcrf.train.solvers.contract import Record

_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 300.0  # seconds between lines; each pause doubles


@contextlib.contextmanager
def progress_bar(settings: Settings, verbose: bool) -> Iterator[Callable[[Record], None]]:
    """Give a function that shows an iteration on stderr, or that does nothing."""
    if not verbose or sys.stderr is None:
        yield lambda record: None
        return
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    with (_bar if is_watched else _plain_lines)(settings) as show:
        yield show


def _figures(record: Record) -> dict[str, str]:
    return {key: f"{record[key]:.4f}" for key in ("loss", "dev_accuracy") if key in record}


@contextlib.contextmanager
def _bar(settings: Settings) -> Iterator[Callable[[Record], None]]:
    from tqdm import tqdm  # slow to import, and most runs are quiet

    with tqdm(desc=settings.algorithm, total=settings.max_iterations or None) as bar:

        def show(record: Record) -> None:
            bar.set_postfix(_figures(record), refresh=False)
            bar.update()

        yield show


@contextlib.contextmanager
def _plain_lines(settings: Settings) -> Iterator[Callable[[Record], None]]:
    """Write the first iteration, the last, and between them fewer and fewer."""
    total = f"/{settings.max_iterations}" if settings.max_iterations else ""
    due, pause, unwritten = 0.0, _FIRST_PAUSE, ""

    def show(record: Record) -> None:
        nonlocal due, pause, unwritten
        figures = ", ".join(map(" ".join, _figures(record).items()))
        unwritten = f"{settings.algorithm}, iteration {record['iteration']}{total}: {figures}\n"
        if time.monotonic() >= due:
            print(unwritten, end="", file=sys.stderr, flush=True)
            due, pause, unwritten = time.monotonic() + pause, min(2 * pause, _LONGEST_PAUSE), ""

    yield show
    print(unwritten, end="", file=sys.stderr, flush=True)
