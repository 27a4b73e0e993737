"""The progress bar."""

import contextlib
from collections.abc import Callable, Iterator

from fastcrf.train.settings import Settings
from fastcrf.train.solvers.iteration import Record


@contextlib.contextmanager
def progress_bar(settings: Settings, verbose: bool) -> Iterator[Callable[[Record], None]]:
    """Give a function that shows an iteration on stderr, or that does nothing."""
    if not verbose:
        yield lambda record: None
        return
    from tqdm import tqdm  # slow to import, and most runs are quiet

    with tqdm(desc=settings.algorithm, total=settings.max_iterations or None) as bar:

        def show(record: Record) -> None:
            shown = {key: f"{record[key]:.4f}" for key in ("loss", "dev_accuracy") if key in record}
            bar.set_postfix(shown, refresh=False)
            bar.update()

        yield show
