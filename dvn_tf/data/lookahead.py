"""Prefetching on a Python thread.

tf.data's own prefetch would call Python from a TensorFlow thread at any moment. A call that
comes while the interpreter shuts down never returns, and the process then hangs on its way out.
"""

import atexit
import contextlib
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

_DEPTH = 2
_QUIET_SECONDS = 0.3


class Lookahead:
    """A pure function of the step, computed a little before it is asked for."""

    busy_until = 0.0

    def __init__(self, function: Callable[[int], Any]) -> None:
        self._function = function
        self._pool = ThreadPoolExecutor(1, "dvn-batches")
        self._pending: dict[int, Future[Any]] = {}
        self._lock = threading.Lock()

    def get(self, step: Any) -> Any:
        Lookahead.busy_until = float("inf")
        step = int(step)
        try:
            with self._lock:
                ready = self._pending.pop(step, None)
                coming = range(step + 1, step + 1 + _DEPTH)
                for stale in self._pending.keys() - set(coming):
                    self._pending.pop(stale).cancel()
                with contextlib.suppress(RuntimeError):  # The pool takes no work during exit.
                    for later in coming:
                        if later not in self._pending:
                            self._pending[later] = self._pool.submit(self._function, later)
            return self._function(step) if ready is None else ready.result()
        finally:
            Lookahead.busy_until = time.monotonic() + _QUIET_SECONDS


@atexit.register
def _wait_for_prefetchers() -> None:
    """tf.distribute, or the caller, may prefetch all the same. Lets them fill up and rest."""
    deadline = time.monotonic() + 5
    while time.monotonic() < min(Lookahead.busy_until, deadline):
        time.sleep(0.02)
