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
        "Starts from ImageNet's weights, and its backbone: mobilenetv2, mobilenetv3-small, "
        "mobilenetv3-large or efficientnet-b0. Or one of those, or a ResNet-18, 34 or 50, by its "
        "Hugging Face name, such as timm/resnet18.a1_in1k, or as timm's safetensors file."
    )
    flags.DEFINE_string("pretrained", None, text, flag_values=values)
    training_flags.define_method(values, "train")
    text = (
        "How many units, and so levels. By default the number of tasks, but from 2 to 4; "
        "3 on a pretrained trunk."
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
