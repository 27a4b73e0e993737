"""Works around two ways in which Wine 8 differs from Windows, in the tests and their children."""

import ctypes
import os
import sys
import time


def coarse(clock):
    return lambda: clock() // (1 / 64) / 64


IS_WINE = sys.platform == "win32" and hasattr(ctypes.WinDLL("ntdll"), "wine_get_version")
if IS_WINE:
    import _winapi

    # Wine aborts in this function, which `shutil` uses from Python 3.12 on if it is there.
    vars(_winapi).pop("CopyFile2", None)
    # Dask waits for five equal readings of the clock, which on Windows ticks 64 times a second.
    time.time, time.monotonic = coarse(time.time), coarse(time.monotonic)
    folders = os.path.dirname(__file__), os.environ.get("PYTHONPATH")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
