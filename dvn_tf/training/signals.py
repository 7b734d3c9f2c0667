"""Holds Ctrl-C and SIGTERM back until the step under way is done and saved."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass
class Caught:
    """The number of the signal that came, or 0."""

    number: int = 0


@contextlib.contextmanager
def caught_signals() -> Iterator[Caught]:
    """Notes a signal instead of acting on it. A second Ctrl-C acts at once."""
    caught = Caught()

    def note(number: int, frame: object) -> None:
        if caught.number == number == signal.SIGINT:
            raise KeyboardInterrupt
        caught.number = number

    # Python lets only the main thread handle signals.
    on_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if on_main else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
