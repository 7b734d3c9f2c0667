"""A task's present level, whose engine lives for as long as it is served or in use."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence

from dvn_tf.runtime.concurrency import Turns
from dvn_tf.runtime.engine import Engine, give_memory_back

DRAIN_SECONDS = 1.0
_POLL_SECONDS = 0.001


class ActiveLevel:
    """Loads its engine on first use, and lets it go once it is retired and its last user leaves."""

    def __init__(self, level: int, dense: bool, load: Callable[[], Engine]) -> None:
        self.level, self.dense = level, dense
        self._load, self._loading = load, Turns()
        self._engine: Engine | None = None
        self._users: set[tuple[int, int, object]] = set()  # process, thread, call
        self._retired = False

    @contextlib.contextmanager
    def use(self) -> Iterator[bool]:
        """Keeps the engine during the block. Gives False if the level has been retired."""
        user = os.getpid(), threading.get_ident(), object()
        try:
            # A user enters and then looks, and `retire` marks and then looks: one sees the other.
            self._users.add(user)
            yield not self._retired
        finally:
            self._users.discard(user)
            self._release_if_unused()

    @property
    def engine(self) -> Engine:
        """The engine, for those inside `use`."""
        if self._engine is None:
            with self._loading.take():
                self._engine = self._engine or self._load()
        return self._engine

    def load(self) -> None:
        """Readies the engine now, so that the first image need not wait for it."""
        with self.use() as served:
            if served:
                _ = self.engine

    def retire(self) -> None:
        """Admits no more users."""
        self._retired = True
        self._release_if_unused()

    def threads(self) -> set[int]:
        """This process's threads that are using the level."""
        here = os.getpid()
        return {thread for process, thread, _ in self._users.copy() if process == here}

    def _release_if_unused(self) -> None:
        if self._retired and self._engine is not None and not self.threads():
            self._engine = None
            give_memory_back()


def drain(retired: Sequence[ActiveLevel]) -> None:
    """Gives other threads up to `DRAIN_SECONDS` to finish with these levels.

    This thread's own prediction, under a signal handler, cannot finish until the handler has.
    """
    deadline, own = time.monotonic() + DRAIN_SECONDS, {threading.get_ident()}
    while any(old.threads() - own for old in retired) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    for old in retired:
        old.retire()  # The last user may have left, and not yet let go.
