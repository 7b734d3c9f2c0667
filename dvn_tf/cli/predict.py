"""usage: dvn predict MODEL [--task=NAME...] [--level=L | --budget=2MB] IMAGE_FOLDER_OR_VIDEO...

Classifies images, with a row for each image and task, at the top level unless told otherwise.
A video gives rows for each frame, and so does camera:0, until Ctrl-C.
MODEL is a run folder, a .keras file, a bundle or an export.
"""

from collections.abc import Mapping, Sequence

from absl import flags

from dvn_tf.cli import arguments, console
from dvn_tf.errors import DvnError
from dvn_tf.spec import words

CLASSES_SHOWN = 3


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_multi_string(
        "task", None, "A task; repeat it for several. All by default.", flag_values=values
    )
    flags.DEFINE_integer("level", None, "The level, from 1.", flag_values=values)
    flags.DEFINE_string(
        "budget",
        None,
        "Uses the best levels whose weights fit together, as in 2MB, 1.5GiB or 25%.",
        flag_values=values,
    )
    flags.DEFINE_float(
        "min_confidence",
        None,
        "Gives no label where its probability is below this, as in 0.8.",
        flag_values=values,
    )
    flags.DEFINE_string(
        "heatmaps",
        None,
        "A folder that gets a picture for each row, of where the model looked. Not for a bundle.",
        flag_values=values,
    )
    arguments.define_skip_unreadable(values)
    arguments.define_json(values)


def run(values: flags.FlagValues, positional: Sequence[str]) -> None:
    from dvn_tf.api.predict import predict
    from dvn_tf.export.finding import find_exports
    from dvn_tf.images.reading import is_live

    if len(positional) < 2:
        raise DvnError(
            f"give a MODEL, then at least one image or folder; got {' '.join(positional) or 'none'}"
        )
    model, *images = positional
    if find_exports(model):
        console.load_tensorflow()
    else:
        console.load_engine_for(model)
    tasks = values.task and [arguments.task_reference(task) for task in values.task]
    names = ("level", "budget", "min_confidence", "heatmaps", "skip_unreadable")
    with console.progress() as progress:
        options = {name: getattr(values, name) for name in names}
        rows = predict(model, images, tasks, stream=True, progress=progress, **options)
        formats = {"probabilities": _likeliest, "peak": "{0[0]:.2f}, {0[1]:.2f}".format}
        console.print_pages(rows, values.json, formats, live=is_live(images))


def _likeliest(probabilities: Mapping[str, float]) -> str:
    names = sorted(probabilities, key=lambda name: -probabilities[name])[:CLASSES_SHOWN]
    return ", ".join(f"{name} {words.percent(probabilities[name])}" for name in names)
