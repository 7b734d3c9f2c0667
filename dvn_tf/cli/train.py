"""usage: dvn train --task=NAME=SOURCE... --run_dir=DIR

Trains one network on several tasks. The same command again continues a run that was stopped.
"""

from absl import flags

import dvn_tf
from dvn_tf.cli import arguments, console, training_flags


def define(values: flags.FlagValues) -> None:
    """Adds this command's flags."""
    training_flags.define_tasks(values)
    text = "wrn-DEPTH-WIDTH, resnet-DEPTH[-WIDTH] or classic-DEPTH[-WIDTH]. By default wrn-14-2."
    flags.DEFINE_string("backbone", None, text, flag_values=values)
    text = (
        "Starts from timm's ResNet-18, 34 or 50: a Hugging Face name such as "
        "timm/resnet18.a1_in1k, or a safetensors file. It decides the backbone."
    )
    flags.DEFINE_string("pretrained", None, text, flag_values=values)
    training_flags.define_method(values, "train")
    text = (
        "How many units, and so levels. By default the number of tasks, but from 2 to 4; "
        "with pretrained weights, 2."
    )
    flags.DEFINE_integer("units", None, text, flag_values=values)
    training_flags.define(values)


def run(values: flags.FlagValues, positional: list[str]) -> None:
    """Trains, and prints the results."""
    arguments.none_left(positional)
    tasks, options = arguments.task_sources(values.task), training_flags.options(values)
    options |= {name: values[name].value for name in ("backbone", "pretrained", "method", "units")}
    console.load_tensorflow()
    with console.progress() as progress:
        rows = dvn_tf.train(tasks, values.run_dir, progress=progress, **options)
    training_flags.print_results(rows, values)
