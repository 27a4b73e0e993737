"""The one table of formats. A new one is a module with `sign` and `read`, and a row here."""

import importlib
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from fastcrf.io.data.batch import Batch
    from fastcrf.io.data.data_file import DataFile, Sign

# What ends a sequence, where that can be found without reading from the start.
BLANK_LINE, LINE_END = re.compile(rb"\n[ \t]*\r?\n"), re.compile(rb"\n")
NEXT_RECORD = re.compile(rb"\}\s*\n(?=\{)")  # which cannot stand within a JSON value


class Format(NamedTuple):
    names: tuple[str, ...]  # for --format. The first is the one that models store
    module: str  # imported only when it is needed
    description: str
    suffixes: tuple[str, ...] = ()
    sequence_end: re.Pattern[bytes] | None = None
    is_sampled: bool = True  # is it known by its first lines?
    has_columns: bool = True  # for --columns to choose among

    @property
    def _module(self) -> Any:
        return importlib.import_module(f"fastcrf.io.data.formats.{self.module}")

    def sign(self, file: "DataFile") -> "Sign":
        sign: Sign = self._module.sign(file)
        return sign

    def read(self, file: "DataFile") -> Iterator["Batch"]:
        return iter(self._module.read(file))


_IN_BIO = "cut into tokens and labelled in BIO"
# In the order in which they are tried.
FORMATS = (
    Format(("text",), "raw_text", "raw text, a sequence per line", is_sampled=False),
    Format(("brat",), "brat", f"text with brat's annotations, {_IN_BIO}", is_sampled=False),
    Format(("parquet",), "parquet", "Parquet with a list of tokens per row", is_sampled=False),
    Format(
        ("jsonl", "json"),
        "json_values",
        "JSON with a list of tokens per record",
        (".jsonl", ".json"),
        NEXT_RECORD,
    ),
    Format(
        ("pubtator",),
        "pubtator",
        f"PubTator's articles, {_IN_BIO}",
        (),
        BLANK_LINE,
        has_columns=False,
    ),
    Format(("xml",), "inline_xml", f"text with fields between tags, {_IN_BIO}"),
    Format(("conllu",), "conllu", "CoNLL-U", (".conllu", ".conllup"), BLANK_LINE),
    Format(("parallel",), "parallel", "a sequence per line"),
    Format(
        ("crfsuite",),
        "attributes",
        "CRFsuite's attributes",
        (".crfsuite",),
        BLANK_LINE,
        has_columns=False,
    ),
    Format(
        ("wapiti",),
        "wapiti",
        "Wapiti's attributes, with the label last",
        (),
        BLANK_LINE,
        has_columns=False,
    ),
    Format(
        ("inline",),
        "inline",
        "a sequence per line, with the label after each word",
        (),
        LINE_END,
        has_columns=False,
    ),
    Format(("csv", "tsv"), "delimited", "CSV with a token per row", (".csv",)),
    Format(("conll",), "conll", "CoNLL columns", (), BLANK_LINE),
)
BY_NAME = {name: format for format in FORMATS for name in format.names}
WHOLE_FILE = "document"  # no value of --format, but raw text with a sequence per file
