"""The envelope of fastcrf's own files: versioned, checksummed JSON and arrays, and never code.

The layout is described in docs/file-formats.md.
"""

import hashlib
import io
import json
import math
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, round_up
from fastcrf.core.memory_maps import map_file

_FIELDS = struct.Struct("<8sIQQ")  # magic, version, file size, JSON size
_PREAMBLE_SIZE = _FIELDS.size + 4  # and their CRC-32
_DIGEST_SIZE = 32
_ADVICE = "copy or save it again"
_ARRAY_TYPES = ("|u1", "<i4", "<i8", "<f4", "<f8")


class Format(NamedTuple):
    name: str
    magic: bytes
    version: int  # the newest that this release reads


class Contents(NamedTuple):
    version: int
    header: dict[str, Any]
    arrays: dict[str, Array]


def write(stream: BinaryIO, kind: Format, contents: Contents) -> str:
    """Write a file, and return its digest."""
    listing = [[name, array.dtype.str, array.shape] for name, array in contents.arrays.items()]
    text = json.dumps({"header": contents.header, "arrays": listing}, allow_nan=False).encode()
    parts: list[Any] = [
        text,
        *(np.ravel(array).view(np.uint8) for array in contents.arrays.values()),
    ]
    size = _PREAMBLE_SIZE + sum(round_up(len(part), 8) for part in parts) + _DIGEST_SIZE
    fields = _FIELDS.pack(kind.magic, contents.version, size, len(text))
    digest = hashlib.sha256()
    for part in (fields + struct.pack("<I", zlib.crc32(fields)), *parts):
        for piece in (part, bytes(-len(part) % 8)):
            stream.write(piece)
            digest.update(piece)
    stream.write(digest.digest())
    return digest.hexdigest()


def encode(kind: Format, contents: Contents) -> bytes:
    stream = io.BytesIO()
    write(stream, kind, contents)
    return stream.getvalue()


def decode(kind: Format, data: bytes | Array, source: str, is_fresh: bool = False) -> Contents:
    """Check and unpack a file, which errors name as `source`. Mapped bytes are not copied.

    `is_fresh` says that the caller has just written the file, and skips the SHA-256 check.
    """
    raw = data if isinstance(data, np.ndarray) else np.frombuffer(data, np.uint8)
    version, text_size = _check_envelope(kind, raw.data, source)
    if not is_fresh and hashlib.sha256(raw.data[:-_DIGEST_SIZE]).hexdigest() != digest_of(raw):
        raise ValueError(f"{source} is altered or corrupt: its checksum fails; {_ADVICE}")
    try:
        text = json.loads(raw[_PREAMBLE_SIZE : _PREAMBLE_SIZE + text_size].tobytes())
        offset, arrays = _PREAMBLE_SIZE + round_up(text_size, 8), {}
        for name, dtype, shape in text["arrays"]:
            if dtype not in _ARRAY_TYPES or min(shape) < 0:
                raise ValueError(f"array {name!r} has a bad type or shape")
            size = math.prod(shape) * np.dtype(dtype).itemsize
            array = raw[offset : offset + size].view(dtype).reshape(shape)
            arrays[name] = array if array.flags.writeable else array.copy()
            offset += round_up(size, 8)
        return Contents(version, dict(text["header"]), arrays)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise ValueError(f"{source} is not a valid {kind.name}: {error}") from None


def header_of(kind: Format, path: Path) -> dict[str, Any]:
    """Read only a file's header, and without checking it against the digest."""
    with open(path, "rb") as stream:
        data = map_file(stream, writes_through=False).bytes()
    return decode(kind, data, str(path), is_fresh=True).header


def digest_of(data: Array) -> str:
    """Return the digest that a file ends with."""
    return data[-_DIGEST_SIZE:].tobytes().hex()


def _check_envelope(kind: Format, data: memoryview, source: str) -> tuple[int, int]:
    """Check a file's preamble and length. Return its version and the size of its JSON."""
    if len(data) < _PREAMBLE_SIZE and kind.magic.startswith(bytes(data[:8])):
        raise ValueError(f"{source} is truncated: it has only {len(data)} bytes; {_ADVICE}")
    if data[:8] != kind.magic:
        raise ValueError(f"{source} is not a {kind.name}, or its first bytes were altered")
    _, version, size, text_size = _FIELDS.unpack_from(data)
    if struct.pack("<I", zlib.crc32(data[: _FIELDS.size])) != data[_FIELDS.size : _PREAMBLE_SIZE]:
        raise ValueError(f"{source} is altered or corrupt: its header's checksum fails; {_ADVICE}")
    if version > kind.version:
        raise ValueError(
            f"{source} has format version {version}, newer than the {kind.version} that this "
            "release reads; upgrade fastcrf"
        )
    if len(data) < size:
        raise ValueError(f"{source} is truncated: it has {len(data)} of {size} bytes; {_ADVICE}")
    return version, text_size
