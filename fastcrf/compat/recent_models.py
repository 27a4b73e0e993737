"""Keeps the models that were opened last, for libraries that open their model on every call.

A model is found by the whole contents of its file. So a changed file is always seen, whatever its
time stamp, and a damaged one is decoded and refused.
"""

from fastcrf.model import Model, model_from

_MOST_MODELS, _MOST_FILE_BYTES = 8, 64 << 20

_recent: tuple[tuple[bytes, Model], ...] = ()  # the last one opened first; replaced, never changed


def opened(data: bytes, source: str) -> Model:
    """Return the model with these file contents. Other callers may have it too."""
    global _recent
    entry = next((entry for entry in _recent if entry[0] == data), None)
    entry = entry or (data, model_from(data, source))
    if len(data) <= _MOST_FILE_BYTES:
        kept = [entry, *(other for other in _recent if other is not entry)][:_MOST_MODELS]
        while sum(len(contents) for contents, _ in kept) > _MOST_FILE_BYTES:
            kept.pop()
        _recent = tuple(kept)
    return entry[1]
