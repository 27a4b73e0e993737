"""Lists the symbols that an object file uses and does not define.

LLVM's IR does not show them all: making machine code adds calls such as `exp` and `memcpy`.
"""

import struct

_ELF_SYMBOL_TABLE, _MACH_O_SYMBOL_TABLE = 2, 2  # SHT_SYMTAB and LC_SYMTAB
_MACH_O_UNDEFINED = 1  # N_UNDF | N_EXT


def undefined_symbols(data: bytes) -> list[str]:
    """For code that is loaded in memory, LLVM writes Mach-O on macOS, and ELF even on Windows."""
    return _in_elf(data) if data.startswith(b"\x7fELF") else _in_mach_o(data)


def _name(data: bytes, offset: int) -> str:
    return data[offset : data.index(0, offset)].decode()


def _in_elf(data: bytes) -> list[str]:
    first, size, count = struct.unpack_from("<40xQ10xHH", data)
    # Of each section: its type, offset and size, and the section that has its strings.
    sections = [struct.unpack_from("<4xI16xQQI", data, first + k * size) for k in range(count)]
    return [
        _name(data, sections[strings][1] + name)
        for kind, offset, length, strings in sections
        if kind == _ELF_SYMBOL_TABLE
        for name, section in struct.iter_unpack("<I2xH16x", data[offset : offset + length])
        if name and not section
    ]


def _in_mach_o(data: bytes) -> list[str]:
    at = 32  # the load commands follow the header
    while (command := struct.unpack_from("<6I", data, at))[0] != _MACH_O_SYMBOL_TABLE:
        at += command[1]
    offset, count, strings = command[2:5]
    symbols = struct.iter_unpack("<IB11x", data[offset : offset + 16 * count])
    names = (_name(data, strings + name) for name, kind in symbols if kind == _MACH_O_UNDEFINED)
    return [name.removeprefix("_") for name in names]
