"""Returning freed memory to the system."""

import ctypes


def give_back() -> None:
    """The C library keeps what an upload or a refit has freed, and the next one may not find it in a usable shape."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
