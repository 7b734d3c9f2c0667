"""usage: dvn info MODEL [--json]

Lists the units, parameters, multiply-adds and bytes of every (task, level). The bytes are its
weights, and activation_bytes is the peak of its maps for one image. Both are in float32.
MODEL is a run folder, a .keras file or a bundle.
"""

from collections.abc import Sequence

from absl import flags

from dvn_tf.cli import arguments, console
from dvn_tf.spec import words


def define(values: flags.FlagValues) -> None:
    arguments.define_json(values)


def run(values: flags.FlagValues, positional: Sequence[str]) -> None:
    from dvn_tf.api.info import info

    rows = info(arguments.one_model(positional))
    console.print_rows(rows, values.json, {"activation_bytes": words.size})
