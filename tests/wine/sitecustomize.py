"""Wine 8 aborts in CopyFile2, which `shutil` uses from Python 3.12 on if it is there."""

import ctypes
import sys

if sys.platform == "win32" and hasattr(ctypes.WinDLL("ntdll"), "wine_get_version"):
    import _winapi

    vars(_winapi).pop("CopyFile2", None)
