"""Finds the model file inside a pickled estimator, without unpickling it.

The opcodes are followed on a stack of inert records: nothing that the pickle names is imported,
called or built. joblib's files are pickles too, perhaps compressed, in which the bytes of each
NumPy array follow the record that describes it.
"""

import io
import math
import pickletools
import re
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

MODEL_BYTES = "__FILE_RESOURCE_DATA__"  # where sklearn-crfsuite's `modelfile` keeps them

_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05", b"ccopy_reg\n")
_COMPRESSIONS = {
    "zlib": (b"x\x01", b"x^", b"x\x9c", b"x\xda", b"\x1f\x8b"),
    "bz2": (b"BZh",),
    "lzma": (b"\xfd7zXZ", b"]\x00\x00"),
}
_LZ4 = b"\x04\x22\x4d\x18"
_MOST_EXPANSION = 200  # a model compresses by less than 10


@dataclass(eq=False)
class _Object:
    """What the pickle would have built. For a class or function, only `name` is set."""

    name: str = "object"
    arguments: tuple[Any, ...] = ()
    state: Any = None
    items: dict[str, Any] = field(default_factory=dict)


def looks_like_pickle(data: bytes) -> bool:
    """Say if a file starts as a pickle does, or as one that joblib compressed."""
    return data.startswith((*_PICKLE_STARTS, _LZ4, *chain(*_COMPRESSIONS.values())))


def model_bytes(data: bytes, source: str) -> bytes:
    """Return the model file in a pickle of sklearn-crfsuite's estimator, or of ours."""
    data = _decompressed(data, source)
    if not data.startswith(_PICKLE_STARTS):
        raise ValueError(f"{source} is compressed, and is no pickle; decompress it first")
    try:
        root = _Reader(io.BytesIO(data)).read()
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        raise ValueError(f"{source} is a truncated or altered pickle; copy it again") from None
    crfsuite_state, fastcrf_state = _find(root, "modelfile"), _find(root, "attributes")
    for found in (
        _find(crfsuite_state, MODEL_BYTES),
        _find(fastcrf_state, "model_", "file"),
        _find(root, "file"),
    ):
        if (model := _as_bytes(found)) is not None:
            return model
    if isinstance(
        path := _find(crfsuite_state, "name") or _find(fastcrf_state, "model_filename"), str
    ):
        raise ValueError(f"{source} holds no model, only the name of its file: load {path!r}")
    if crfsuite_state is not None or fastcrf_state is not None:
        raise ValueError(f"{source} holds an estimator that was not fitted")
    kind = root.name if isinstance(root, _Object) else type(root).__name__
    raise ValueError(
        f"{source} is not a model: it is a pickle of {kind[:80]!r}, not of a CRF estimator. "
        "If that holds one, pickle the estimator alone"
    )


def _decompressed(data: bytes, source: str) -> bytes:
    if data.startswith(_LZ4):
        raise ValueError(f"{source} is compressed with LZ4; decompress it first, with lz4 -d")
    kind = next((kind for kind, starts in _COMPRESSIONS.items() if data.startswith(starts)), None)
    if kind is None:
        return data
    module = __import__(kind)  # late: some builds of Python lack bz2 and lzma
    if kind == "zlib":
        decompressor = module.decompressobj(module.MAX_WBITS | 32)  # with either header
    else:
        decompressor = module.BZ2Decompressor() if kind == "bz2" else module.LZMADecompressor()
    try:
        plain = decompressor.decompress(data, _MOST_EXPANSION * len(data) + (16 << 20))
    except Exception as error:  # each module has its own type of error
        raise ValueError(f"{source} is not a model, or is altered: {error}") from None
    if not decompressor.eof:
        raise ValueError(f"{source} is truncated, or expands far more than a model does")
    return plain


def _find(value: Any, *path: str) -> Any:
    """Follow keys of dicts, and names of attributes. Return None where there is no such thing."""
    for key in path:
        if isinstance(value, _Object) and value.state is not None:
            value = value.state
        value = value.items.get(key) if isinstance(value, _Object) else None
    return value


def _as_bytes(value: Any) -> bytes | None:
    """Before protocol 3, bytes are Latin-1 text: given to `encode`, or bare from Python 2."""
    if isinstance(value, _Object) and value.name == "_codecs.encode" and value.arguments:
        value = value.arguments[0]
    if isinstance(value, str):
        return value.encode("latin-1") if value.startswith(("lCRF", "fastcrfM")) else None
    return value if isinstance(value, bytes) else None


class _Reader:
    """Follows a pickle's opcodes, with an `_Object` in place of each thing it would build."""

    def __init__(self, stream: io.BytesIO) -> None:
        self._stream = stream
        self._stack: list[Any] = []
        self._marks: list[int] = []
        self._memo: dict[Any, Any] = {}

    def read(self) -> Any:
        for opcode, argument, _ in pickletools.genops(self._stream):
            name = opcode.name
            if name == "MARK":
                self._marks.append(len(self._stack))
            elif name == "MEMOIZE" or name.endswith("PUT"):
                self._memo[len(self._memo) if argument is None else argument] = self._stack[-1]
            elif name.endswith("GET"):
                self._stack.append(self._memo[argument])
            elif name == "POP" and self._marks[-1:] == [len(self._stack)]:
                self._marks.pop()
            elif name != "STOP":
                result = self._result(name, argument, self._operands(opcode))
                self._stack += [result] * len(opcode.stack_after)
        return self._stack.pop()

    def _operands(self, opcode: pickletools.OpcodeInfo) -> list[Any]:
        taken = opcode.stack_before
        if pickletools.markobject in taken:
            first = self._marks.pop() - taken.index(pickletools.markobject)
        else:
            first = len(self._stack) - len(taken)
        if not 0 <= first <= len(self._stack):
            raise ValueError("the stack is too short")
        operands = self._stack[first:]
        del self._stack[first:]
        return operands

    def _result(self, name: str, argument: Any, operands: list[Any]) -> Any:
        if name in ("GLOBAL", "STACK_GLOBAL"):
            return _Object(".".join(operands or argument.split(" ")))
        if name in ("REDUCE", "NEWOBJ", "NEWOBJ_EX"):
            maker, arguments = operands[0].name, operands[1]
            is_wrapped = maker == "copy_reg._reconstructor"
            return _Object(arguments[0].name if is_wrapped else maker, tuple(arguments))
        if "TUPLE" in name:
            return tuple(operands)
        if name in ("EMPTY_DICT", "DICT", "SETITEM", "SETITEMS"):
            target = _Object("dict") if name.endswith("DICT") else operands.pop(0)
            pairs = zip(operands[::2], operands[1::2], strict=True)
            target.items.update((key, value) for key, value in pairs if isinstance(key, str))
            return target
        if name == "BUILD":
            target, target.state = operands
            if target.name.endswith(".NumpyArrayWrapper"):
                self._skip_array(target)
            return target
        if name in ("APPEND", "APPENDS", "ADDITEMS", "DUP"):
            return operands[0]
        return _Object("list") if name.endswith("LIST") else argument

    def _skip_array(self, wrapper: _Object) -> None:
        """Move past the bytes of an array, which joblib writes in the midst of the pickle."""
        dtype, stream = _find(wrapper, "dtype"), self._stream
        ((kind, size),) = re.findall(r"^(\w)(\d+)$", dtype.arguments[0])
        if kind == "O":  # a pickle of its own
            _Reader(stream).read()
            return
        if _find(wrapper, "numpy_array_alignment_bytes") is not None:
            stream.seek(stream.read(1)[0], io.SEEK_CUR)
        count = math.prod(map(float, _find(wrapper, "shape")))
        stream.seek(max(int(count * int(size) * (4 if kind == "U" else 1)), 0), io.SEEK_CUR)
