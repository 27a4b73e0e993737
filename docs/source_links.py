"""A hook for MkDocs: the site has no copy of the source, so a link to it becomes its path."""

import re
from typing import Any


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\[[^\]]+\]\(\.\./(fastcrf/[^)]+)\)", r"`\1`", markdown)
