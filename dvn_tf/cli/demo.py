"""usage: dvn demo [--run_dir=DIR]

Trains garments and accessories on a Fashion-MNIST sample that ships with the package: a WRN-8-1,
by default for 12 epochs in batches of 64. It needs no network.
"""

from absl import flags

import dvn_tf
from dvn_tf.cli import arguments, console, training_flags


def define(values: flags.FlagValues) -> None:
    """Adds this command's flags."""
    training_flags.define(values, run_dir="runs/demo")


def run(values: flags.FlagValues, positional: list[str]) -> None:
    """Trains, and prints the results."""
    arguments.none_left(positional)
    options = training_flags.options(values)
    console.load_tensorflow()
    with console.progress() as progress:
        rows = dvn_tf.demo(values.run_dir, progress=progress, **options)
    training_flags.print_results(rows, values)
