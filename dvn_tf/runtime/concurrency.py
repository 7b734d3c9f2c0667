"""What a runtime needs to be safe in threads, signal handlers and forked children.

A handler runs on top of the code that it interrupted, and a child inherits the locks of threads
that it does not have. Neither can wait for the holder, so nothing here waits without a limit.
"""

import contextlib
import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")

TURN_SECONDS = 2.0


class Turns:
    """Has threads take turns at costly work. It saves memory and time, and is no exclusion:

    a handler enters during its own thread's turn, and anyone does after `TURN_SECONDS`.
    """

    def __init__(self) -> None:
        self._locks: dict[int, threading.RLock] = {}  # by process

    @contextlib.contextmanager
    def take(self) -> Iterator[None]:
        """Waits for this thread's turn, and holds it."""
        lock = self._locks.setdefault(os.getpid(), threading.RLock())
        taken = lock.acquire(timeout=TURN_SECONDS)
        try:
            yield
        finally:
            if taken:
                lock.release()


class PerProcess(Generic[T]):
    """A value that owns threads, which a fork does not copy. A child makes its own.

    The child never destroys the inherited one, since that would wait for the missing threads.
    """

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._values: dict[int, T] = {}

    def __call__(self) -> T:
        """This process's value."""
        if (process := os.getpid()) not in self._values:
            self._values.setdefault(process, self._make())
        return self._values[process]

    def __del__(self) -> None:
        for process, value in self._values.items():
            if process != os.getpid():
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(value))
