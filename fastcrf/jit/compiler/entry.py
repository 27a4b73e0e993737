"""Emits the C function that Python calls for a kernel. `signatures.py` describes it."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.registry import cpu_target

from fastcrf.jit.compiler.launcher import LAUNCH, TASK, WORD, word_of
from fastcrf.jit.signatures import (
    LOOP,
    OUT_OF_BOUNDS,
    SCALARS,
    WRONG_TYPES,
    ArrayType,
    Mode,
    Signature,
    TupleType,
    known_objects,
)

_BYTE, _INT, _DOUBLE = ir.IntType(8), ir.IntType(32), ir.DoubleType()
_SCALAR_TYPES = {
    "none": types.none,
    "bool": types.boolean,
    "int": types.int64,
    "float": types.float64,
}

# A Python object is handled as its address, a 64-bit word. These are the offsets in bytes of the
# fields of an object and of an array, which are the same in NumPy 1 and 2.
_HEAD = object.__basicsize__
_TYPE = _HEAD - 8
_DATA, _NDIM, _SHAPE, _STRIDES, _, _DESCRIPTOR, _FLAGS = range(_HEAD, _HEAD + 56, 8)
_BYTE_ORDER, _TYPE_NUMBER = _HEAD + 10, _HEAD + 12  # in a descriptor
_C_CONTIGUOUS = 1


def numba_type(signature: Signature) -> Any:
    if isinstance(signature, ArrayType):
        layout = "C" if signature.is_contiguous else "A"
        return types.Array(from_dtype(np.dtype(signature.dtype)), signature.ndim, layout)
    if isinstance(signature, TupleType):
        return types.BaseTuple.from_types(list(map(numba_type, signature.items)), signature.kind)
    return _SCALAR_TYPES[signature]


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    if function.ftype != kind:  # the kernel's own code declared it with other types
        function = builder.bitcast(function, kind.as_pointer())
    return builder.call(function, arguments)


def _field(builder: Any, address: Any, offset: int, kind: Any = WORD) -> Any:
    """Emit a load from address + offset."""
    return builder.load(builder.inttoptr(builder.add(address, WORD(offset)), kind.as_pointer()))


def _is_instance(builder: Any, thing: Any, kind: Any) -> Any:
    found = _call(builder, "PyType_IsSubtype", _INT, _field(builder, thing, _TYPE), kind)
    return builder.icmp_signed("!=", found, _INT(0))


def _private(module: Any, name: str, kind: Any) -> Any:
    function = ir.Function(module, kind, name)
    function.linkage = "internal"
    function.attributes.add("noinline")
    return function


def _emit_array_test(module: Any) -> Any:
    """Emit f(object, ndarray, a bit per type number, ndim, contiguous), which says if all fit."""
    function = _private(module, "is_such_an_array", ir.FunctionType(ir.IntType(1), [WORD] * 5))
    builder = ir.IRBuilder(function.append_basic_block())
    thing, ndarray, type_numbers, ndim, contiguous = function.args
    with builder.if_then(builder.not_(_is_instance(builder, thing, ndarray))):
        builder.ret(cgutils.false_bit)

    def word(address: Any, offset: int, kind: Any) -> Any:
        return builder.zext(_field(builder, address, offset, kind), WORD)

    descriptor = _field(builder, thing, _DESCRIPTOR)
    number = word(descriptor, _TYPE_NUMBER, _INT)
    swapped = ord("><"[not np.little_endian])
    with builder.if_then(builder.icmp_unsigned(">=", number, WORD(64))):
        builder.ret(cgutils.false_bit)
    fits = builder.trunc(builder.lshr(type_numbers, number), ir.IntType(1))
    for relation, found, wanted in (
        ("!=", word(descriptor, _BYTE_ORDER, _BYTE), WORD(swapped)),
        ("==", word(thing, _NDIM, _INT), ndim),
        ("==", builder.and_(word(thing, _FLAGS, _INT), WORD(_C_CONTIGUOUS)), contiguous),
    ):
        fits = builder.and_(fits, builder.icmp_unsigned(relation, found, wanted))
    builder.ret(fits)
    return function


class _Entry:
    """Builds the entry function: it checks and unpacks arguments, and packs the result."""

    def __init__(self, module: Any, name: str, signature: Signature) -> None:
        self._context, self._objects = cpu_target.target_context, known_objects(signature)
        self._is_such_an_array = _emit_array_test(module)
        function = ir.Function(module, ir.FunctionType(WORD, [WORD] * 3), name)
        self._known, given, _ = function.args
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.arguments, *numbers = (_field(self.builder, given, at) for at in (0, 8, 16))
        self.launcher, self.n_chunks = (
            _call(self.builder, "PyLong_AsLongLong", WORD, number) for number in numbers
        )
        self._ndarray, self._wrong_types = self.known(np.ndarray), function.append_basic_block()
        with self.builder.goto_block(self._wrong_types):
            self.builder.ret(self.owned(WRONG_TYPES))

    def _item(self, items: Any, index: int) -> Any:
        return _call(self.builder, "PyTuple_GetItem", WORD, items, WORD(index))

    def known(self, thing: Any) -> Any:
        """Emit a borrowed reference to one of the `known_objects`."""
        return self._item(self._known, self._objects.index(thing))

    def owned(self, thing: Any) -> Any:
        """Emit a new reference to one of the `known_objects`."""
        _call(self.builder, "Py_IncRef", ir.VoidType(), found := self.known(thing))
        return found

    def _require(self, condition: Any) -> None:
        onward = self.builder.append_basic_block()
        self.builder.cbranch(condition, onward, self._wrong_types)
        self.builder.position_at_end(onward)

    def unpacked(self, thing: Any, signature: Signature) -> Any:
        """Return an object as Numba's value, leaving the function if it is of another type."""
        if isinstance(signature, ArrayType):
            return self._array(thing, signature)
        if not isinstance(signature, TupleType):
            return self._scalar(thing, signature)
        builder, kind = self.builder, self.known(signature.kind)
        self._require(builder.icmp_signed("==", _field(builder, thing, _TYPE), kind))
        size = _call(builder, "PyTuple_Size", WORD, thing)
        self._require(builder.icmp_signed("==", size, WORD(len(signature.items))))
        items = [
            self.unpacked(self._item(thing, k), item) for k, item in enumerate(signature.items)
        ]
        return self._context.make_tuple(builder, numba_type(signature), items)

    def _array(self, thing: Any, signature: ArrayType) -> Any:
        builder, dtype = self.builder, np.dtype(signature.dtype)
        numbers = {np.dtype(code).num for code in np.typecodes["All"] if np.dtype(code) == dtype}
        wanted = sum(1 << number for number in numbers), signature.ndim, signature.is_contiguous
        constants = [WORD(int(number)) for number in wanted]
        self._require(builder.call(self._is_such_an_array, [thing, self._ndarray, *constants]))
        shape, strides = (
            [_field(builder, _field(builder, thing, at), 8 * k) for k in range(signature.ndim)]
            for at in (_SHAPE, _STRIDES)
        )
        # Built in registers: Numba's `populate_array` goes through memory, which compiles slowly.
        model = self._context.data_model_manager[numba_type(signature)]
        size = WORD(1)
        for length in shape:
            size = builder.mul(size, length)
        array = ir.Constant(model.get_value_type(), None)
        for name, value in {
            "nitems": size,
            "itemsize": WORD(dtype.itemsize),
            "data": _field(
                builder, thing, _DATA, self._context.get_value_type(model.get_type("data"))
            ),
            "shape": cgutils.pack_array(builder, shape, WORD),
            "strides": cgutils.pack_array(builder, strides, WORD),
        }.items():
            array = model.set(builder, array, value, name)
        return array

    def _scalar(self, thing: Any, name: str) -> Any:
        builder, fits = self.builder, cgutils.false_bit
        for kind in SCALARS[name]:
            fits = builder.or_(fits, _is_instance(builder, thing, self.known(kind)))
        self._require(fits)
        if name == "none":
            return self._context.get_dummy_value()
        if name == "bool":
            return builder.trunc(_call(builder, "PyObject_IsTrue", _INT, thing), ir.IntType(1))
        if name == "float":
            return _call(builder, "PyFloat_AsDouble", _DOUBLE, thing)
        self._require(builder.not_(_is_instance(builder, thing, self.known(bool))))
        return _call(builder, "PyLong_AsLongLong", WORD, thing)

    def packed(self, value: Any, kind: Any) -> Any:
        """Return a new reference to a kernel's result."""
        builder, kind = self.builder, types.unliteral(kind)
        if kind == types.none:
            return self.owned(None)
        if isinstance(kind, types.BaseTuple):
            items = _call(builder, "PyTuple_New", WORD, WORD(len(kind)))
            for k, item_type in enumerate(kind):
                item = self.packed(builder.extract_value(value, k), item_type)
                _call(builder, "PyTuple_SetItem", _INT, items, WORD(k), item)
            return items
        maker, wide = "PyLong_FromLongLong", types.int64
        if isinstance(kind, types.Float):
            maker, wide = "PyFloat_FromDouble", types.float64
        elif kind == types.boolean:
            maker = "PyBool_FromLong"
        return _call(builder, maker, WORD, self._context.cast(builder, value, kind, wide))


def _emit_chunks(entry: _Entry, body: Any, arguments: Any) -> Any:
    """Call ``body(chunk, *arguments)`` per chunk, in turn if there is no launcher.

    Returns whether one of them failed.
    """
    builder, context = entry.builder, cpu_target.target_context
    contents = cgutils.make_anonymous_struct(builder, [WORD(0), arguments])
    task = _private(builder.module, "task", TASK)
    inner = ir.IRBuilder(task.append_basic_block())
    task_frame = inner.inttoptr(task.args[0], contents.type.as_pointer())
    stored = cgutils.unpack_tuple(inner, inner.load(cgutils.gep(inner, task_frame, 0, 1)))
    status, _ = context.call_internal_no_propagate(
        inner, body.fndesc, body.signature, [task.args[1], *stored]
    )
    with inner.if_then(status.is_error):
        inner.store(WORD(1), cgutils.gep(inner, task_frame, 0, 0))
    inner.ret_void()

    frame = cgutils.alloca_once_value(builder, contents)
    address = builder.ptrtoint(frame, WORD)
    with builder.if_else(cgutils.is_null(builder, entry.launcher)) as (serial, threaded):
        with serial, cgutils.for_range(builder, entry.n_chunks) as loop:
            builder.call(task, [address, loop.index])
        with threaded:
            loop_address = builder.load(word_of(builder, entry.launcher, LOOP))
            builder.call(
                builder.inttoptr(loop_address, LAUNCH.as_pointer()),
                [entry.launcher, builder.ptrtoint(task, WORD), address, entry.n_chunks],
            )
    return cgutils.is_not_null(builder, builder.load(cgutils.gep(builder, frame, 0, 0)))


def emit_entry(module: Any, name: str, signature: Signature, mode: Mode, body: Any) -> None:
    """Add the entry function to an LLVM module. `body` is the translated kernel."""
    entry = _Entry(module, name, signature)
    builder, arguments = entry.builder, entry.unpacked(entry.arguments, signature)
    with builder.if_then(cgutils.is_not_null(builder, _call(builder, "PyErr_Occurred", WORD))):
        builder.ret(WORD(0))  # an integer was too large
    if mode != Mode.GIL:
        thread = _call(builder, "PyEval_SaveThread", WORD)
    if mode == Mode.CHUNKED:
        failed, result = _emit_chunks(entry, body, arguments), None
    else:
        status, result = cpu_target.target_context.call_internal_no_propagate(
            builder, body.fndesc, body.signature, cgutils.unpack_tuple(builder, arguments)
        )
        failed = status.is_error
    if mode != Mode.GIL:
        _call(builder, "PyEval_RestoreThread", ir.VoidType(), thread)
    with builder.if_then(failed):
        builder.ret(entry.owned(OUT_OF_BOUNDS))
    builder.ret(entry.packed(result, types.none if result is None else body.signature.return_type))


def emit_loop_entry(module: Any, name: str, body: Any) -> None:
    """Add a C function of the kind `LAUNCH`, which calls the translated loop `body`."""
    function = ir.Function(module, LAUNCH, name)
    builder = ir.IRBuilder(function.append_basic_block())
    cpu_target.target_context.call_internal_no_propagate(
        builder, body.fndesc, body.signature, function.args
    )
    builder.ret_void()
