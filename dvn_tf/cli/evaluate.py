"""usage: dvn evaluate MODEL [--task=NAME=SOURCE...]

Scores every (task, level) on the held-out parts of the run's own sources. Given a SOURCE, it
scores that one's held-out part, or all of it where it has none.
"""

from absl import flags

import dvn_tf
from dvn_tf.cli import arguments, console, training_flags


def define(values: flags.FlagValues) -> None:
    """Adds this command's flags."""
    training_flags.define_tasks(values)
    arguments.define_skip_unreadable(values)
    arguments.define_json(values)


def run(values: flags.FlagValues, positional: list[str]) -> None:
    """Prints the accuracies."""
    model, tasks = arguments.one_model(positional), arguments.model_sources(values.task)
    console.load_tensorflow()
    with console.progress() as progress:
        rows = dvn_tf.evaluate(
            model, tasks, skip_unreadable=values.skip_unreadable, progress=progress
        )
    console.print_rows(rows, values.json)
