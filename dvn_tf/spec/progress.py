"""How the library tells a caller about long work. Notes and warnings go to `logging`."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with what is being done, the amount done, and the total."""


def silent(label: str, done: int, total: int) -> None:
    """The default `Progress`, which shows nothing."""
