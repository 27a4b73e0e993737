"""The parts of CPython's stable C API that kernels use. Objects are their addresses."""

import platform
import sysconfig

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step
from fastcrf.jit.primitives import c_function, get, word_at

# Without a GIL, another thread could change a container in the middle of the walk.
AVAILABLE = (
    platform.python_implementation() == "CPython"
    and not sysconfig.get_config_var("Py_GIL_DISABLED")
    and object.__basicsize__ == 16  # a reference count, then the type
)

list_size = c_function("PyList_Size", "intp(intp)")
list_item = c_function("PyList_GetItem", "intp(intp, intp)")
tuple_size = c_function("PyTuple_Size", "intp(intp)")
tuple_item = c_function("PyTuple_GetItem", "intp(intp, intp)")
dict_next = c_function("PyDict_Next", "int32(intp, intp, intp, intp)")
as_utf8 = c_function("PyUnicode_AsUTF8AndSize", "intp(intp, intp)")
as_double = c_function("PyFloat_AsDouble", "float64(intp)")
get_buffer = c_function("PyObject_GetBuffer", "int32(intp, intp, int32)")
release_buffer = c_function("PyBuffer_Release", "void(intp)")
error_occurred = c_function("PyErr_Occurred", "intp()")
clear_error = c_function("PyErr_Clear", "void()")
new_object = c_function("PyType_GenericAlloc", "intp(intp, intp)")  # of a list type: an empty one
append = c_function("PyList_Append", "int32(intp, intp)")
set_list_item = c_function("PyList_SetItem", "int32(intp, intp, intp)")  # takes the reference
copy_dict = c_function("PyDict_Copy", "intp(intp)")
dict_item = c_function("PyDict_GetItem", "intp(intp, intp)")  # borrowed, or 0; never raises
as_integer = c_function("PyLong_AsSsize_t", "intp(intp)")
set_dict_item = c_function("PyDict_SetItem", "int32(intp, intp, intp)")
new_float = c_function("PyFloat_FromDouble", "intp(float64)")
drop_reference = c_function("Py_DecRef", "void(intp)")  # of an object, or of 0

# The size of a Py_buffer struct and the offsets of its fields, in 8-byte words, and the flags that
# ask for a C-contiguous buffer with its format.
BUFFER_WORDS = 10
BUFFER_DATA, BUFFER_BYTES, BUFFER_NDIM, BUFFER_FORMAT = 0, 2, 4, 5
CONTIGUOUS_WITH_FORMAT = 0x3C

OTHER, TEXT, NUMBER, DICT, LIST, TUPLE, ARRAY = range(7)

# Exact types, commonest first. A subclass may override anything, so Python handles it.
_KINDS = {str: TEXT, bool: NUMBER, float: NUMBER, dict: DICT, list: LIST, int: NUMBER}
_KINDS |= {tuple: TUPLE, np.ndarray: ARRAY, np.str_: TEXT}
_KINDS |= dict.fromkeys((np.float64, np.float32, np.bool_, np.int64, np.int32), NUMBER)
# Rows of (address of a type, its kind). Addresses differ between processes, so kernels take them
# as an argument and not as constants. The last row holds the address of the object True.
TYPE_TABLE = np.array(
    [*((id(known), kind) for known, kind in _KINDS.items()), (id(True), OTHER)], np.intp
)
_BOOL_ROW = list(_KINDS).index(bool)


@inline_step
def kind_of(thing: int, type_table: Array) -> int:
    """Return TEXT, NUMBER and so on by an object's exact type, whose address is 8 bytes in."""
    its_type = word_at(thing + 8)
    if its_type == get(type_table, (0, 0)):  # outside the loop, which costs more than this test
        return TEXT
    for i in range(1, len(type_table)):
        if get(type_table, (i, 0)) == its_type:
            return int(get(type_table, (i, 1)))
    return OTHER


@inline_step
def is_bool(thing: int, type_table: Array) -> bool:
    return bool(word_at(thing + 8) == get(type_table, (_BOOL_ROW, 0)))


@inline_step
def true_object(type_table: Array) -> int:
    return int(get(type_table, (len(type_table) - 1, 0)))


@inline_step
def size_of(items: int, kind: int) -> int:
    """Return the length of a list or tuple."""
    return int(list_size(items) if kind == LIST else tuple_size(items))


@inline_step
def item_of(items: int, kind: int, index: int) -> int:
    """Return a borrowed item of a list or tuple. The index must be in range."""
    return int(list_item(items, index) if kind == LIST else tuple_item(items, index))
