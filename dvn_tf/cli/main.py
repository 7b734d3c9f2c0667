"""Finds the command, parses its flags, and turns a user's mistake into a short message."""

import importlib
import io
import os
import sys
from collections.abc import Sequence
from types import ModuleType

from absl import app, flags, logging
from PIL import Image

import dvn_tf
from dvn_tf.cli import console
from dvn_tf.errors import DvnError, Stopped
from dvn_tf.images.pixels import MAX_PIXELS
from dvn_tf.spec.tasks import either
from dvn_tf.spec.words import printable

COMMANDS = {
    "demo": "train two small tasks on a sample that ships with the package",
    "train": "train one network on several tasks",
    "extend": "teach a trained network a new task, without the old tasks' data",
    "info": "list the units and cost of every (task, level)",
    "evaluate": "score a model, bundle or export on images that it did not train on",
    "predict": "classify images",
    "export": "write SavedModel, Keras, LiteRT or ONNX files, or a bundle",
    "profile": "measure latency and memory on this machine",
    "plan": "choose the best levels within a memory budget",
    "report": "write a page about one run, or compare several",
}
_HELP = {"-h", "-help", "--help", "--helpshort", "--helpfull"}


def main() -> None:
    """The entry point."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may be in any script.
    Image.MAX_IMAGE_PIXELS = MAX_PIXELS  # Pillow's default refuses a 200-megapixel phone's photos.
    app.run(lambda argv: dispatch(argv[1:]), flags_parser=_leave_to_the_command)


def _leave_to_the_command(argv: list[str]) -> list[str]:
    flags.FLAGS.mark_as_parsed()
    logging.set_verbosity(logging.WARNING)  # absl would show other libraries' every note.
    return argv


def dispatch(arguments: Sequence[str]) -> int:
    """Runs one command line, and returns its exit status."""
    try:
        with console.showing_logs():
            _run(list(arguments))
    except (DvnError, flags.Error) as error:
        print(f"dvn: {printable(str(error))}", file=sys.stderr)
        return 2
    except Stopped as stop:
        print(f"dvn: {stop}", file=sys.stderr)
        return stop.status
    except KeyboardInterrupt:
        print("dvn: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def _run(arguments: list[str]) -> None:
    if arguments[:1] == ["help"]:
        arguments = [*arguments[1:], "--help"]
    if not arguments or arguments[0] in _HELP:
        print("usage: dvn COMMAND [FLAGS]\n\nOne network for several image tasks and budgets.\n")
        print("\n".join(f"  {name:<10}{summary}" for name, summary in COMMANDS.items()))
        print("\n`dvn COMMAND --help` lists a command's flags.")
        return
    name, *rest = arguments
    if name == "--version":
        print(f"dvn-tf {dvn_tf.__version__}")
        return
    if name not in COMMANDS:
        raise DvnError(f"the command must be {either(list(COMMANDS))}; got {name!r}")
    command = importlib.import_module(f"dvn_tf.cli.{name}")
    values = flags.FlagValues()
    command.define(values)
    if _HELP & set(rest):
        print(_help(command, values))
        return
    try:
        positional = values([name, *rest])[1:]
    except flags.Error as error:
        raise DvnError(f"{error}\n`dvn {name} --help` lists the flags.") from error
    command.run(values, positional)


def _help(command: ModuleType, values: flags.FlagValues) -> str:
    lines = [str(command.__doc__).strip(), "", "flags:"]
    for flag in (values[name] for name in values):
        text = flag.help.split(";\n")[0]
        if flag.default not in (None, False, []) or flag.default_as_str == "'0'":
            text += f" (default: {flag.default})"
        lines += [f"  --{flag.name}", flags.text_wrap(text, 96, indent=" " * 6)]
    return "\n".join([*lines, "  --flagfile", "      Reads more flags from a file, one a line."])
