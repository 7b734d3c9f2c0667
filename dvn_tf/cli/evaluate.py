"""usage: dvn evaluate MODEL [--task=NAME=SOURCE...] [--by=class | --mistakes] [--run=RUN]

Scores every (task, level) on the held-out parts of the run's own sources. Given a SOURCE, it
scores that one's held-out part, or all of it where it has none. Images that the model trained on
are left out, and counted as seen.
MODEL is a run folder, a .keras file, a bundle, or an export: its folder, or one of its files.
"""

import sys

from absl import flags

import dvn_tf
from dvn_tf.cli import arguments, console, training_flags
from dvn_tf.runtime.bundle import is_bundle


def define(values: flags.FlagValues) -> None:
    """Adds this command's flags."""
    training_flags.define_tasks(values)
    flags.DEFINE_string("by", None, "class: each class's recall and precision.", flag_values=values)
    text = "Lists each level's wrong answers, its most confident first."
    flags.DEFINE_bool("mistakes", False, text, flag_values=values)
    text = "The run that a bundle or an export came from. It knows the sources and trained images."
    flags.DEFINE_string("run", None, text, flag_values=values)
    arguments.define_skip_unreadable(values)
    arguments.define_json(values)


def run(values: flags.FlagValues, positional: list[str]) -> None:
    """Prints the rows."""
    model, tasks = arguments.one_model(positional), arguments.model_sources(values.task)
    options = {name: values[name].value for name in ("by", "mistakes", "run", "skip_unreadable")}
    if not is_bundle(model):
        console.load_tensorflow()
    with console.progress() as progress:
        rows = dvn_tf.evaluate(model, tasks, progress=progress, **options)
    if rows or values.json:
        console.print_rows(rows, values.json)
    else:
        print("No image was answered wrongly.", file=sys.stderr)
