r"""Says in Wapiti's macros, which work on bytes, what ours say on characters.

A probe is one of its macros. "Our macro gives this value" is written as a sum of terms, each a
number times "these probes give these values". A weight is then spread over those terms.

- An affix of k characters is an affix of as many bytes as its value has.
- Wapiti lowers only ASCII, so a value in lower case stands for each way to write the rest.
- A class is its ASCII part or one of its other members, so an expression is a union of several.
  It fails just if all of them do, which is one term. ^\u*$ matches just if \U fails.

The other members are taken from an alphabet, so this is exact for text that keeps to it.
"""

import math
from collections.abc import Callable
from itertools import groupby, product

from fastcrf.features.extractors.template import WAPITI_REACH, Macro
from fastcrf.features.extractors.wapiti_regex import Regex, compile_regex, is_class, parsed

Term = tuple[float, tuple[tuple[str, str], ...]]  # a factor, and probes with their values
Terms = Callable[[str], list[Term]]  # for each value of one of our macros

_MOST_PROBES, _MOST_SPELLINGS = 2000, 256
_MARKERS = {f"_B{sign}{n}": f"_x{sign}{n}" for sign in "-+" for n in range(1, WAPITI_REACH)}
_ASCII_PARTS = {r"\u": "A", r"\l": "a", r"\d": "0", r"\p": "."}  # each with one of its members


def same_terms(macro: Macro) -> Terms:
    """A macro from one of Wapiti's own models is its own probe."""
    command, source = macro.view
    probe = f"%{command}[{macro.place}" + ("]" if source is None else f',"{source}"]')
    return lambda value: [(1, ((probe, value),))]


def terms_for(macro: Macro, alphabet: frozenset[str]) -> Terms:
    """`alphabet` has the characters beyond ASCII. Raise ValueError if there are no such terms."""
    (command, source), place = macro.view, macro.place
    if abs(int(place.lstrip("@").partition(",")[0])) >= WAPITI_REACH:
        raise ValueError(
            f"it looks {WAPITI_REACH} or more tokens away, where Wapiti has one name for all places"
        )
    cell = f"%{'X' if command.isupper() else 'x'}[{place}]"

    def spellings(value: str) -> list[str]:
        return _spellings(value) if command.isupper() else [value]

    if command == "x":
        return lambda value: [(1, ((cell, _MARKERS.get(value, value)),))]
    if source is None:
        return lambda value: [(1, ((cell, spelt),)) for spelt in spellings(value)]
    regex = parsed(source)
    if command in "tT":
        true = _matches(regex, place, alphabet)
        return {"true": true, "false": _negated(true)}.__getitem__
    is_affix = regex.is_at_start != regex.is_at_end and all(
        a == "." and r != "*" for a, r in regex.items
    )
    if not (is_affix and regex.items):
        _check_match(regex, alphabet)
        probe = f'%{command}[{place},"{source}"]'
        return lambda value: [(1, ((probe, spelt),)) for spelt in spellings(value)]
    n_least = sum(not repeat for _, repeat in regex.items)
    shortest = regex._replace(items=((".", ""),) * n_least)
    too_short = _negated(_matches(shortest, place, alphabet)) if n_least > 1 else []

    def affix(value: str) -> Term:
        dots = _written(regex._replace(items=((".", ""),) * len(value.encode())))
        is_whole_cell = len(value) < len(regex.items)
        return 1, ((cell if is_whole_cell else f'%{command}[{place},"{dots}"]', value),)

    return lambda value: list(map(affix, spellings(value))) if value else too_short


def _spellings(value: str) -> list[str]:
    """Return what Wapiti may make of the cells that we lower to this value."""
    if value.isascii():
        return [value]
    value_with_dots = value.replace("i\u0307", "\u0130")  # the one capital that lowers to two
    choices = [
        sorted({c, *(u for u in (c.upper(), c.title()) if len(u) == 1 and not u.isascii())})
        for c in value_with_dots
    ]
    if math.prod(map(len, choices)) > _MOST_SPELLINGS:
        raise ValueError(f"Wapiti lowers only ASCII, and {value!r} has too many other letters")
    return [spelt for spelt in map("".join, product(*choices)) if spelt.lower() == value]


def _negated(terms: list[Term]) -> list[Term]:
    opposite = [(-factor, probes) for factor, probes in terms]
    return [term for term in opposite if term[1]] if (1, ()) in terms else [(1, ()), *opposite]


def _written(regex: Regex) -> str:
    return "^" * regex.is_at_start + "".join(map("".join, regex.items)) + "$" * regex.is_at_end


def _is_bytewise(item: tuple[str, str], alphabet: frozenset[str]) -> bool:
    """Say if an item means the same on bytes."""
    atom, repeat = item
    if atom == "." or is_class(atom):
        return item == (".", "*") or not any(map(compile_regex(atom).match, alphabet))
    return atom.isascii() or not repeat


def _check_match(regex: Regex, alphabet: frozenset[str]) -> None:
    repeats = "".join(repeat or "1" for _, repeat in regex.items)
    if repeats.partition("?")[2].strip("?"):
        raise ValueError("Wapiti miscounts the length of a match in which something follows a ?")
    if not all(_is_bytewise(item, alphabet) for item in regex.items):
        raise ValueError("Wapiti's %m goes by bytes, which differs beyond ASCII but for affixes")


def _matches(regex: Regex, place: str, alphabet: frozenset[str]) -> list[Term]:
    def all_fail(*regexes: Regex) -> tuple[tuple[str, str], ...]:
        return tuple((f'%t[{place},"{s}"]', "false") for r in regexes for s in _union(r, alphabet))

    head, (atom, repeat) = regex.items[:-1], (regex.items or (("", ""),))[-1]
    is_plain = all(_is_bytewise(item, alphabet) for item in regex.items)
    is_run = regex.is_at_start and regex.is_at_end and repeat == "*" and is_class(atom)
    if is_plain or not is_run or [r for _, r in head] not in ([], [""]):
        return [(1, ()), (-1, all_fail(regex))]
    other = Regex(False, (*[(".", "")] * len(head), (atom.swapcase(), "")), False)
    without_head = [(-1.0, all_fail(other, Regex(True, head, False)))] if head else []
    return [(1, all_fail(other)), *without_head]


def _union(regex: Regex, alphabet: frozenset[str]) -> list[str]:
    """Return expressions on bytes, one of which matches just if this one does."""
    items = list(regex.items)
    for side, is_fixed in (0, regex.is_at_start), (-1, regex.is_at_end):
        while items and items[side][1] and not is_fixed:  # what may be empty there changes nothing
            items.pop(side)
    choices = []
    for k, (atom, repeat) in enumerate(items):
        is_at_free_end = (k == 0 and not regex.is_at_start) or (
            k == len(items) - 1 and not regex.is_at_end
        )
        is_beside_a_character = len(items) == 1 or any(
            a != "." and not r for a, r in items[max(k - 1, 0) : k + 2]
        )
        if _is_bytewise((atom, repeat), alphabet) or (
            atom == "." and is_at_free_end and is_beside_a_character
        ):
            choices.append([atom + repeat])
        elif repeat == "*":
            raise ValueError(f"Wapiti's {atom}* goes by bytes, which differs beyond ASCII")
        else:
            choices.append(_alternatives(atom, alphabet) + [""] * bool(repeat))
    if math.prod(map(len, choices)) > _MOST_PROBES:
        raise ValueError("its classes would take too many of Wapiti's, which have only ASCII")
    return [_written(regex._replace(items=(("".join(c), ""),))) for c in product(*choices)]


def _alternatives(atom: str, alphabet: frozenset[str]) -> list[str]:
    match = compile_regex(atom).match
    found = [part for part, member in _ASCII_PARTS.items() if match(member)]
    found = (
        [atom] if is_class(atom) and atom[1].islower() else [r"\w", r"\p"] if atom == "." else found
    )
    for lead, group in groupby(sorted(alphabet), lambda character: character.encode()[:1]):
        characters = list(group)
        if all(map(match, characters)):  # its first byte says enough
            found.append(
                lead.decode(errors="surrogateescape") + "." * (len(characters[0].encode()) - 1)
            )
        else:
            found += filter(match, characters)
    return found
