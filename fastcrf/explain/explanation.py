"""Why each token got its label, as text and as HTML."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from fastcrf.explain import markup
from fastcrf.results import Span

_SHOWN = 6


class TokenExplanation(NamedTuple):
    """The best labelling against the best one that gives this token another label.

    `contributions` are (name, amount), the largest in size first, and add up to `margin`, the
    difference between the two scores. They are this token's attributes, "(transitions)", and
    "(other tokens)" for the attributes of any others whose labels change too.
    """

    token: str
    label: Any
    probability: float
    runner_up: Any  # None if no other label is allowed
    margin: float
    contributions: list[tuple[str, float]]


def _shown(token: TokenExplanation) -> list[tuple[str, float]]:
    """Return the largest contributions, and one more item for the sum of any others."""
    rest = token.contributions[_SHOWN:]
    summed = [(f"({len(rest)} more)", sum(amount for _, amount in rest))] if rest else []
    return token.contributions[:_SHOWN] + summed


@dataclass(frozen=True, repr=False)
class Explanation:
    """Print it, or show it in a notebook."""

    tokens: list[TokenExplanation]
    spans: list[Span]

    def __repr__(self) -> str:
        lines = []
        for token in self.tokens:
            against = (
                ""
                if token.runner_up is None
                else f", ahead of {token.runner_up} by {token.margin:.2f}"
            )
            lines.append(f"{token.token}: {token.label} (p = {token.probability:.2f}){against}")
            lines += [f"  {amount:+7.2f}  {name}" for name, amount in _shown(token)]
        for start, end, label, probability in self.spans:
            words = " ".join(token.token for token in self.tokens[start:end])
            lines.append(f"span {label} (p = {probability:.2f}): {words}")
        return "\n".join(map(markup.printable, lines))

    def _repr_html_(self) -> str:
        words = [markup.text(token.token) for token in self.tokens]
        for start, end, label, probability in reversed(self.spans):  # inner ones close first
            words[start] = "<mark>" + words[start]
            words[end - 1] += f" <small>{markup.text(label)} {probability:.2f}</small></mark>"
        largest = max((abs(a) for token in self.tokens for _, a in token.contributions), default=0)
        rows = (
            [
                *(
                    markup.text(cell)
                    for cell in (token.token, token.label, f"{token.probability:.2f}")
                ),
                "" if token.runner_up is None else markup.text(token.runner_up),
                f"{token.margin:.2f}",
                markup.weighted(_shown(token), largest),
            ]
            for token in self.tokens
        )
        titles = "token", "label", "p", "runner-up", "margin", "made up of"
        sentence = f'<p class="sentence">{" ".join(words)}</p>'
        return f'{markup.STYLE}<div class="fastcrf">{sentence}{markup.table(rows, titles)}</div>'
