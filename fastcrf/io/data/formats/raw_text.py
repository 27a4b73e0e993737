"""Raw text, in which each line is a text, or the whole file is one."""

from collections.abc import Iterator

from fastcrf.core.text_files import read_document
from fastcrf.io.data.batch import Batch
from fastcrf.io.data.data_file import DataFile, Sign
from fastcrf.io.data.formats import offsets
from fastcrf.io.data.formats.annotations import Annotated
from fastcrf.io.data.formats.table import WHOLE_FILE
from fastcrf.io.data.layout.request import Flaw, Layout


def sign(file: DataFile) -> Sign:
    """Any file could be raw text, so that is never guessed."""
    return Sign.NONE


def read(file: DataFile) -> Iterator[Batch]:
    """A blank line is a text too, so that the output keeps in step."""
    request = file.request
    groups = (
        (block.lines() for block in file.blocks()) if request.format != WHOLE_FILE else _whole(file)
    )
    texts = ([(line, Annotated({}, text, None, None)) for line, text in group] for group in groups)
    for batch in offsets.read(texts, Layout(is_one_text=request.format == WHOLE_FILE), request):
        batch.records = None
        yield batch


def _whole(file: DataFile) -> Iterator[list[tuple[int, str]]]:
    path, request = file.source.path, file.request
    try:
        yield [(1, read_document(path, request.encoding).removeprefix("\ufeff"))]
    except ValueError as error:  # a folder of documents may hold a picture too
        if not request.skip_bad:
            raise ValueError(f"{error}. --skip-bad leaves such files out") from None
        request.flaws.append(Flaw(str(error), 1, path))
