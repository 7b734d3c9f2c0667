"""usage: dvn predict MODEL --task=NAME [--level=L | --budget=2MB] IMAGE_OR_FOLDER...

Classifies images, at the task's top level unless told otherwise.
MODEL is a run folder, a .keras file or a bundle.
"""

from collections.abc import Mapping, Sequence

from absl import flags

from dvn_tf.cli import arguments, console
from dvn_tf.errors import DvnError
from dvn_tf.spec import words

CLASSES_SHOWN = 3


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("task", None, "The task, if the model has several.", flag_values=values)
    flags.DEFINE_integer("level", None, "The level, from 1.", flag_values=values)
    flags.DEFINE_string(
        "budget",
        None,
        "Uses the best level whose weights fit, as in 2MB, 1.5GiB or 25%.",
        flag_values=values,
    )
    arguments.define_skip_unreadable(values)
    arguments.define_json(values)


def run(values: flags.FlagValues, positional: Sequence[str]) -> None:
    from dvn_tf.api.predict import predict

    if len(positional) < 2:
        raise DvnError(
            f"give a MODEL, then at least one image or folder; got {' '.join(positional) or 'none'}"
        )
    model, *images = positional
    console.load_engine_for(model)
    task = arguments.task_reference(values.task)
    with console.progress() as progress:
        options = {name: getattr(values, name) for name in ("level", "budget", "skip_unreadable")}
        rows = predict(model, images, task, progress=progress, **options)
    console.print_rows(rows, values.json, {"probabilities": _likeliest})


def _likeliest(probabilities: Mapping[str, float]) -> str:
    names = sorted(probabilities, key=lambda name: -probabilities[name])[:CLASSES_SHOWN]
    return ", ".join(f"{name} {words.percent(probabilities[name])}" for name in names)
