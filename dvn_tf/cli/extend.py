"""usage: dvn extend MODEL --run_dir=DIR [--task=NAME=SOURCE...] [--replace | --add_classes]
                  [--drop=NAME...]

Teaches a trained network a new task, without the old tasks' data. MODEL is never changed.
The backbone and the units are MODEL's. A model on a pretrained trunk also takes several tasks at
once, trains one afresh, adds classes to one, or drops one. Its other tasks answer exactly as
before.
"""

from absl import flags

import dvn_tf
from dvn_tf import methods
from dvn_tf.cli import arguments, console, training_flags
from dvn_tf.errors import DvnError
from dvn_tf.spec.backbones import parse_backbone
from dvn_tf.storage import runs


def define(values: flags.FlagValues) -> None:
    """Adds this command's flags."""
    training_flags.define_tasks(values)
    text = "distill (the paper's method), or exact, which leaves every old output bit-identical."
    flags.DEFINE_string("keep", "distill", text, flag_values=values)
    text = "Trains afresh each given task that MODEL already has."
    flags.DEFINE_bool("replace", False, text, flag_values=values)
    text = "Adds the source's classes to each given task. Its old photos are not needed."
    flags.DEFINE_bool("add_classes", False, text, flag_values=values)
    flags.DEFINE_multi_string("drop", [], "A task to leave out.", flag_values=values)
    training_flags.define_method(values, "extend")
    training_flags.define(values)
    flags.DEFINE_string("backbone", None, "If given, it must be MODEL's.", flag_values=values)
    text = "If given, it must be the number of units that the method ends with."
    flags.DEFINE_integer("units", None, text, flag_values=values)


def run(values: flags.FlagValues, positional: list[str]) -> None:
    """Extends, and prints the results."""
    model, task = arguments.one_model(positional), arguments.task_sources(values.task)
    options = training_flags.options(values) | {"keep": values.keep, "method": values.method}
    options |= {"replace": values.replace, "add_classes": values.add_classes, "drop": values.drop}
    old = runs.read_architecture(model)
    backbone = old.backbone.name
    if values.backbone and parse_backbone(values.backbone).name != backbone:
        raise DvnError(f"extend keeps the model's backbone, {backbone}; got {values.backbone}")
    method = values.method or old.backbone.method
    extend = methods.find(method, "extend", values.keep)[1]
    if values.units is not None and values.units != (
        units := len(extend(old.layout).layout.widths)
    ):
        raise DvnError(f"this extension ends with {units} units; got --units={values.units}")
    console.load_tensorflow()
    with console.progress() as progress:
        rows = dvn_tf.extend(model, task, values.run_dir, progress=progress, **options)
    training_flags.print_results(rows, values, task if values.add_classes else ())
