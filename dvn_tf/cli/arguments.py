"""Flags and arguments that several commands share."""

from collections.abc import Sequence
from typing import Any

from absl import flags

from dvn_tf.errors import DvnError


def define_json(values: flags.FlagValues) -> None:
    """Adds `--json`."""
    flags.DEFINE_bool("json", False, "Prints the rows as a JSON list.", flag_values=values)


def define_skip_unreadable(values: flags.FlagValues) -> None:
    """Adds `--skip_unreadable`."""
    text = "Leaves unreadable files out, instead of stopping."
    flags.DEFINE_bool("skip_unreadable", False, text, flag_values=values)


def one_model(positional: Sequence[str]) -> str:
    """The MODEL of a command that takes nothing else."""
    if len(positional) != 1:
        raise DvnError(
            f"give one MODEL, a run folder or a .keras file; got {' '.join(positional) or 'none'}"
        )
    return positional[0]


def none_left(positional: Sequence[str]) -> None:
    """Refuses arguments where a command takes flags only."""
    if positional:
        raise DvnError(f"this command takes flags only, as --name=value; got {positional[0]!r}")


def task_reference(text: str | None) -> int | str | None:
    """A `--task` that names a task of a model, or gives its number."""
    return int(text) if text and text.isdecimal() else text


def model_sources(texts: Sequence[str] | None) -> dict[Any, str]:
    """Reads each `--task=NAME=SOURCE` for a trained model, whose tasks have numbers too."""
    return {task_reference(name): source for name, source in task_sources(texts).items()}


def task_sources(texts: Sequence[str] | None) -> dict[str, str]:
    """Reads each `--task=NAME=SOURCE`."""
    sources: dict[str, str] = {}
    for text in texts or ():
        name, _, source = text.partition("=")
        if not name or not source:
            raise DvnError(f"--task must be NAME=SOURCE, as in --task=pets=photos/; got {text!r}")
        if name in sources:
            raise DvnError(f'each task needs its own name; got "{name}" twice')
        sources[name] = source
    return sources
