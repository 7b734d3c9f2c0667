"""The flags and the closing words that `demo`, `train` and `extend` share."""

import shlex
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from absl import flags

from dvn_tf import methods
from dvn_tf.cli import arguments, console
from dvn_tf.spec.settings import Settings
from dvn_tf.spec.targets import target_of
from dvn_tf.spec.tasks import either
from dvn_tf.spec.words import AGREEMENT, printable

_OPTIONS: dict[str, tuple[Callable[..., Any], str]] = {
    "epochs": (flags.DEFINE_integer, "Passes over the largest task: 30, or as the recipe says."),
    "batch_size": (
        flags.DEFINE_integer,
        "Images of each task in a step, over all devices: 128 or fewer, as the recipe says.",
    ),
    "image_size": (
        flags.DEFINE_string,
        "The input's side, or its width and height, as in 224x112.",
    ),
    "recipe": (
        flags.DEFINE_string,
        "balanced, plain, paper or fine_tune. The default is balanced for train, plain for extend, "
        "and fine_tune on a pretrained backbone.",
    ),
    "learning_rate": (flags.DEFINE_float, "The peak learning rate, in place of the recipe's."),
    "weight_decay": (flags.DEFINE_float, "The L2 decay, in place of the recipe's."),
    "sample_levels": (
        flags.DEFINE_bool,
        "Trains three of each task's levels in a step: the lowest, the top, and one at random.",
    ),
    "tune": (
        flags.DEFINE_string,
        "Whether to fine-tune a pretrained trunk: always, never, or auto. That tries it once a "
        "task has 1,000 photos, labelled or not, and keeps it if validation shows a gain.",
    ),
    "unknown": (
        flags.DEFINE_float,
        "The share of a task's own photos that may be turned away as unrelated to it: 0.03 on a "
        "pretrained trunk. 0 answers every photo.",
    ),
    "teacher": (
        flags.DEFINE_string,
        "The network that labels a SOURCE's unlabelled= photos: dinov2-small, or a folder with a "
        "DINOv2's weights. With none, those photos are not used.",
    ),
    "skip_unreadable": (flags.DEFINE_bool, "Leaves unreadable files out, instead of stopping."),
    "precision": (flags.DEFINE_string, "auto, float32, bfloat16 or float16."),
    "seed": (flags.DEFINE_integer, "Decides the first weights, the order and the augmentation."),
    "device": (flags.DEFINE_string, "auto, cpu or gpu. With gpu, finding none is an error."),
    "jit_compile": (flags.DEFINE_bool, "Compiles each level's way forward and back with XLA."),
    "strategy": (flags.DEFINE_string, "auto, single, mirrored or multi_worker."),
    "photos": (flags.DEFINE_bool, "--nophotos keeps photos and their paths out of the report."),
    "checkpoint_seconds": (flags.DEFINE_float, "The longest time between checkpoints."),
}


def define(values: flags.FlagValues, run_dir: str | None = None) -> None:
    """Adds `--run_dir`, `--json`, and a flag for each field of `Settings`."""
    flags.DEFINE_string("run_dir", run_dir, "The folder for the run's files.", flag_values=values)
    for name, (define_flag, text) in _OPTIONS.items():
        define_flag(name, getattr(Settings, name), text, flag_values=values)
    arguments.define_json(values)


def define_tasks(values: flags.FlagValues) -> None:
    """Adds `--task`."""
    text = (
        "NAME=SOURCE. A SOURCE is an image folder or its archive, a CSV or .npz file, an official "
        "data set, or tfds:NAME. Options follow after commas, as in ,resize=pad or ,limit=1000."
    )
    flags.DEFINE_multi_string("task", None, text, flag_values=values)


def define_method(values: flags.FlagValues, command: str) -> None:
    """Adds `--method`."""
    text = either(list(methods.available(command)))
    text += ". By default dvn, or with --pretrained, exits."
    flags.DEFINE_string("method", None, text, flag_values=values)


def options(values: flags.FlagValues) -> dict[str, Any]:
    """The options that the user gave, checked before TensorFlow loads."""
    given = {name: values[name].value for name in _OPTIONS if values[name].present}
    Settings.of(given)
    return given


def print_results(
    rows: Sequence[Mapping[str, Any]], values: flags.FlagValues, gained_classes: Iterable[str] = ()
) -> None:
    """Prints accuracy and size by task and level, and what to try next.

    The run has no source with every class of the tasks that `gained_classes`, and int8 needs one.
    """
    if values.json:
        console.print_rows(rows, as_json=True)
        return
    extended = any("before" in row for row in rows)

    def shown(row: Mapping[str, Any]) -> dict[str, Any]:
        metric = target_of(row).metric
        if extended:  # Two intervals leave no room for the parameters.
            row = {**row, "metric": metric, "after": row.get(metric)}
        scores = (
            ("metric", "before", "before_low", "before_high", "after") if extended else (metric,)
        )
        columns = (
            "task",
            "level",
            *["parameters"] * (not extended),
            "bytes",
            *scores,
            "low",
            "high",
        )
        agreement = {"agreement": row["agreement"]} if "agreement" in row else {}
        return {name: row.get(name) for name in (*columns, "examples")} | agreement

    print(file=sys.stderr)
    console.print_rows(list(map(shown, rows)))
    if any("agreement" in row for row in rows):
        print(f"\n{AGREEMENT}")
    run, task = shlex.quote(values.run_dir), shlex.quote(rows[-1]["task"])
    photos = "".join(f" {shlex.quote(f'--task={n}=PHOTOS_OF_EVERY_CLASS')}" for n in gained_classes)
    advice = (
        f"\nThe report is {Path(values.run_dir, 'report.html')}. Next, try:\n"
        f"  dvn info {run}\n"
        f"  dvn evaluate {run} --mistakes\n"
        f"  dvn predict {run} --task={task} --level=1 IMAGE_OR_FOLDER\n"
        f"  dvn export {run} --format=litert --quantize=int8{photos} --out=exported"
    )
    print(printable(advice))
