"""HTML pieces. Every text that comes from data goes through `text`."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

_BLUE, _RED = "33,102,172", "178,24,43"

STYLE = """<style>
.fastcrf { font: 14px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; padding: 8px; }
.fastcrf table { border-collapse: collapse; }
.fastcrf td, .fastcrf th { padding: 2px 8px; text-align: left; vertical-align: top; }
.fastcrf .rows tr { border-top: 1px solid #ddd; }
.fastcrf .rows td:not(:last-child), .fastcrf .rows th { white-space: nowrap; }
.fastcrf .weight { display: inline-block; margin: 1px 2px; padding: 0 5px; border-radius: 3px;
  overflow-wrap: anywhere; }
.fastcrf .sentence { line-height: 2.1; }
.fastcrf mark { background: #fdebc0; padding: 3px 5px; border-radius: 4px; }
.fastcrf small { color: #555; }
.fastcrf .matrix { font-size: 11px; }
.fastcrf .matrix td { padding: 1px 2px; min-width: 20px; text-align: center;
  border: 1px solid #f2f2f2; }
.fastcrf .matrix th { padding: 1px 4px; white-space: nowrap; vertical-align: bottom; }
.fastcrf .upright { writing-mode: vertical-rl; transform: rotate(180deg); }
</style>"""


def printable(value: Any) -> str:
    """Spell out control characters, so that data cannot steer a terminal or hide itself."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def text(value: Any) -> str:
    # Notebooks run MathJax over their output, and it skips a dollar sign that stands alone.
    return html.escape(printable(value)).replace("$", "<span>$</span>")


def tint(weight: float, largest: float) -> str:
    """Return a background: blue for a positive weight, red for a negative one."""
    strength = 0.55 * min(abs(weight) / largest, 1) if largest else 0
    return f"background:rgba({_BLUE if weight > 0 else _RED},{strength:.2f})"


def weighted(items: Iterable[tuple[Any, float]], largest: float) -> str:
    """Show (name, weight) pairs, tinted by the size of each weight relative to `largest`."""
    return " ".join(
        f'<span class="weight" style="{tint(weight, largest)}">'
        f"{text(name)} <b>{weight:+.2f}</b></span>"
        for name, weight in items
    )


def table(rows: Iterable[Sequence[str]], titles: Sequence[str] = ()) -> str:
    """Lay out cells that are HTML already."""
    head = "<tr>" + "".join(f"<th>{title}</th>" for title in titles) + "</tr>" if titles else ""
    body = "".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>" for row in rows)
    return f'<table class="rows">{head}{body}</table>'
