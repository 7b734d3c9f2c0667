"""Figures as people write them, for the terminal and the report alike."""

from collections.abc import Iterable


def size(count: float) -> str:
    """Bytes, in powers of 1,000."""
    for unit in ("B", "kB", "MB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} GB"


def counted(count: int, noun: str) -> str:
    """A count with its noun, whose plural ends in s."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """A share of 1 as a percentage."""
    return f"{share:.1%}"


AGREEMENT = (
    "Agreement is how often the old and the new network give the same answer on the new task's "
    "images. It is not accuracy: that needs the old task's own images."
)


def some(names: Iterable[object], most: int = 8) -> str:
    """The first few names, quoted, for a message."""
    listed = list(names)
    text = ", ".join(f'"{name}"' for name in listed[:most]) or "none"
    return text + (f" and {len(listed) - most:,} more" if len(listed) > most else "")


def printable(text: str) -> str:
    """Spells out control characters, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
