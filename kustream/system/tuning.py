"""Settings of the interpreter and the allocator, for processes that are kustream's own. The Python API sets none."""

import atexit
import ctypes
import gc
from contextlib import suppress

_USUAL_THRESHOLD = gc.get_threshold()
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def collect_seldom() -> None:
    """For a command's start and end. Searching all that it imports for garbage takes a fifth of its start-up time."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def collect_as_usual() -> None:
    """For a process that has imported what it needs, and may now run for long."""
    gc.freeze()
    gc.set_threshold(*_USUAL_THRESHOLD)


def reuse_memory(*, is_brief: bool) -> None:
    """Have glibc keep the memory of one batch for the next. Getting it anew costs a page fault for every 4 kB.

    A process that `is_brief` also gets its first memory in huge pages. One that runs for long would only hold more.
    """
    import numpy as np

    with suppress(AttributeError, OSError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        if is_brief:
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            np.empty(31 << 20, np.uint8)  # NumPy asks for huge pages under a large array, and the heap keeps them.
        mallopt(_M_MMAP_THRESHOLD, 4 << 20)  # A product's file would leave holes in the heap as it grows.


def share_one_heap() -> None:
    """For a service. glibc would give its threads a heap each, and each heap would grow to its own peak."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def release_memory() -> None:
    """Have glibc give back what is free. By itself it keeps all that lies below the highest block in use."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
