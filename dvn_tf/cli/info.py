"""usage: dvn info MODEL [--json]

Lists the units, parameters, multiply-adds and bytes of every (task, level).
MODEL is a run folder, a .keras file or a bundle.
"""

from collections.abc import Sequence

from absl import flags

from dvn_tf.cli import arguments, console


def define(values: flags.FlagValues) -> None:
    arguments.define_json(values)


def run(values: flags.FlagValues, positional: Sequence[str]) -> None:
    from dvn_tf.api.info import info

    console.print_rows(info(arguments.one_model(positional)), values.json)
