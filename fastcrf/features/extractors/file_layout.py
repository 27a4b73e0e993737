"""What a model remembers of how its training file was read, to read other files like it."""

from typing import Any, NamedTuple

from fastcrf.features.extractors.splitting import BY_FUNCTION, SPLITS
from fastcrf.features.extractors.tokeniser import ORDINARY, VERSIONS

LAYOUT_KEYS = ("n_inputs", "label_column", "reading")  # in an extractor's spec
_LEAST_AGREEMENT = 0.9  # CoNLL's English and Spanish have 0.95 or more


class Field(NamedTuple):
    """A column, or with a `key` the value that its cells give it, as in ``a=1|key=value``."""

    column: int
    key: str = ""


class Roles(NamedTuple):
    """What each column of a file is for. The keys of records count as columns."""

    format: str = ""
    width: int = 0  # 0 if the places of the inputs are not known
    titles: tuple[str, ...] = ()  # of all columns, if they have any
    inputs: tuple[int, ...] = ()  # the word's column first
    labels: tuple[Field, ...] = ()  # several are joined into one label
    is_numbered: bool = False  # does the first column count rows or sequences?
    has_label_last: bool = False  # may rows have further cells before the label?
    span_keys: tuple[str, ...] = ()  # as --span-keys gives them

    @property
    def label(self) -> int | None:
        """The first column of the labels."""
        return self.labels[0].column if self.labels else None

    def flag_for(self, field: Field) -> str:
        """Return what --label-column calls a field."""
        column = self.titles[field.column] if self.titles else ""
        return (column or str(field.column)) + (field.key and f".{field.key}")


class FileLayout(NamedTuple):
    """Version 1 stores only the first two fields. Versions 2 and 3 are read as version 4."""

    n_inputs: int | None = None  # how many cells of a token features are made from
    label_column: int | str | None = None  # its place or title, if the user chose it
    version: int = 4
    roles: Roles = Roles()
    label_names: tuple[str, ...] = ()  # of integer labels
    tokeniser: int = ORDINARY  # the version that cuts raw text
    agreement: float | None = None  # the share of the training tokens that it would cut just so
    # If the tokens were cut anew by it: the characters that counted as blanks inside them.
    retokenised_at: str | None = None
    split: str | None = None  # how documents were cut into sequences, if that was chosen
    longest: int | None = None  # the most tokens in a training sequence
    is_nested: bool = False  # were the labels made into stacks, by --nested?
    is_from_texts: bool = False  # were the labels made from spans in raw text?
    is_tokeniser_chosen: bool = (
        False  # by the user. It matters only while fitting: it is not stored
    )

    @property
    def suits_raw_text(self) -> bool:
        """Say if the tokeniser cuts text much as the training tokens were cut, if that is known."""
        return self.agreement is None or self.agreement >= _LEAST_AGREEMENT

    @property
    def template_columns(self) -> tuple[int, ...]:
        """The inputs' numbers in a template, if those count the columns of a CoNLL file."""
        return self.roles.inputs if self.roles.format == "conll" else ()

    @property
    def label_place(self) -> int | None:
        """The label's number in a template. With titles, it comes after the inputs."""
        if self.template_columns:
            return self.roles.label
        return self.label_column if isinstance(self.label_column, int) else self.n_inputs

    @property
    def spec(self) -> dict[str, Any]:
        reading = _as_json(self._asdict() | {"roles": self.roles._asdict()})
        del reading["is_tokeniser_chosen"]
        first = {key: reading.pop(key) for key in LAYOUT_KEYS[:2]}
        return first if self.version == 1 else first | {"reading": reading}

    @classmethod
    def from_spec(cls, spec: dict[str, Any]) -> "FileLayout | None":
        """Return the layout that an extractor stores, or None if this release does not know it."""
        n_inputs, label = spec["n_inputs"], spec["label_column"]
        if (reading := spec.get("reading")) is None:
            return cls(n_inputs, label, 1, _roles_of_version_1(n_inputs, label))
        match cls._field_defaults | {"version": None} | reading:
            case {
                "version": 2 | 3 | 4 as version,
                "label_names": list(names),
                "tokeniser": int(tokeniser),
                "agreement": float() | None as agreement,
                "retokenised_at": str() | None as blanks,
                "split": str() | None as split,
                "longest": int() | None as longest,
                "is_nested": bool(is_nested),
                "is_from_texts": bool(is_from_texts),
            } if (
                tokeniser in VERSIONS and _are(str, names) and split in (None, BY_FUNCTION, *SPLITS)
            ):
                stored = reading.get("roles") if version == 4 else _migrated(label, reading)
                if (roles := _checked(stored)) is not None:
                    cutting = tokeniser, agreement, blanks, split, longest
                    spans = is_nested, is_from_texts
                    return cls(n_inputs, label, 4, roles, tuple(names), *cutting, *spans)
        return None


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    return list(map(_as_json, value)) if isinstance(value, tuple) else value


def _are(kind: type, items: list[Any]) -> bool:
    return all(isinstance(item, kind) for item in items)


def _checked(stored: Any) -> Roles | None:
    match stored:
        case {
            "format": str(format),
            "width": int(width),
            "titles": list(titles),
            "inputs": list(inputs),
            "labels": list(labels),
            "is_numbered": bool(is_numbered),
            "has_label_last": bool(has_label_last),
            "span_keys": list(span_keys),
        } if (
            _are(str, titles + span_keys)
            and _are(list, labels)
            and all(list(map(type, field)) == [int, str] for field in labels)
            and _are(int, inputs)
        ):
            fields = tuple(Field(*field) for field in labels)
            places, size = [*inputs, *(field.column for field in fields)], len(titles) or width
            if all(0 <= place < size for place in places) or not (size or inputs):
                rest = is_numbered, has_label_last, tuple(span_keys)
                return Roles(format, width, tuple(titles), tuple(inputs), fields, *rest)
    return None


def _roles_of_version_1(n_inputs: int | None, label: int | str | None) -> Roles:
    """The label is the last column, or the chosen one, and all others are inputs."""
    if isinstance(label, str):
        return Roles(titles=(label,), labels=(Field(0),))
    if n_inputs is None or n_inputs < 1:
        return Roles()
    place = (-1 if label is None else label) % (n_inputs + 1)
    inputs = tuple(column for column in range(n_inputs + 1) if column != place)
    return Roles(width=n_inputs + 1, inputs=inputs, labels=(Field(place),))


def _migrated(label: int | str | None, reading: dict[str, Any]) -> dict[str, Any] | None:
    """Versions 2 and 3 have places only for CoNLL, and titles only for the columns in use."""
    match reading:
        case {
            "width": int(width),
            "columns": [*columns],
            "titles": [*titles],
            "label_title": title,
        }:
            place = label if isinstance(label, int) else width - 1
            named = dict(zip([*columns, place], [*titles, title or ""], strict=False))
            titles = [named.get(c, "") for c in range(min(width, 1 << 16))] if titles else []
            roles = Roles("conll", width, tuple(titles), tuple(columns), (Field(place),))
        case {"titles": [*titles], "label_title": title} if title or isinstance(label, str):
            inputs, labels = tuple(range(len(titles))), (Field(len(titles)),)
            roles = Roles("", 0, (*titles, title or str(label)), inputs, labels)
        case {"titles": []}:
            roles = Roles(labels=(Field(label),) if isinstance(label, int) else ())
        case _:
            return None
    flags = {
        "is_numbered": reading.get("is_numbered"),
        "has_label_last": reading.get("is_ragged", False),
    }
    return dict(_as_json(roles._asdict() | flags))
