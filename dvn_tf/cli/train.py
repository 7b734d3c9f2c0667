"""usage: dvn train --task=NAME=SOURCE... --run_dir=DIR

Trains one network on several tasks. The same command again continues a run that was stopped.
"""

from absl import flags

import dvn_tf
from dvn_tf import methods
from dvn_tf.cli import arguments, console, training_flags
from dvn_tf.tasks import either


def define(values: flags.FlagValues) -> None:
    """Adds this command's flags."""
    training_flags.define_tasks(values)
    text = "wrn-DEPTH-WIDTH, resnet-DEPTH or resnet-DEPTH-WIDTH."
    flags.DEFINE_string("backbone", "wrn-14-2", text, flag_values=values)
    text = either(list(methods.available("train"))) + "."
    flags.DEFINE_string("method", "dvn", text, flag_values=values)
    text = "How many units, and so levels. By default the number of tasks, but from 2 to 4."
    flags.DEFINE_integer("units", None, text, flag_values=values)
    training_flags.define(values)


def run(values: flags.FlagValues, positional: list[str]) -> None:
    """Trains, and prints the results."""
    arguments.none_left(positional)
    tasks, options = arguments.task_sources(values.task), training_flags.options(values)
    options |= {name: values[name].value for name in ("backbone", "method", "units")}
    console.load_tensorflow()
    with console.progress() as progress:
        rows = dvn_tf.train(tasks, values.run_dir, progress=progress, **options)
    training_flags.print_results(rows, values)
