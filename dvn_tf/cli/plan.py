"""usage: dvn plan MODEL --budget=40MB [--tasks=A,B]

Chooses the best level for each task, with all of them in memory together. Kernels that tasks share
count once. The budget counts weights; a level's maps need activation_bytes more while it runs.
MODEL is a run folder, a .keras file or a bundle.
"""

from collections.abc import Sequence
from typing import Any

from absl import flags

from dvn_tf.cli import arguments, console
from dvn_tf.errors import DvnError
from dvn_tf.spec import words


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string(
        "budget", None, "The bytes of weights, as in 40MB, 1.5GiB or 25%.", flag_values=values
    )
    flags.DEFINE_list(
        "tasks", None, "The tasks that run together; all by default.", flag_values=values
    )
    flags.DEFINE_list(
        "priorities",
        None,
        "How much each task's accuracy counts, as in signs=3,weather=1.",
        flag_values=values,
    )
    flags.DEFINE_list(
        "min_accuracy",
        None,
        "The least accuracy: 0.8 for every task, or signs=0.9,weather=0.7.",
        flag_values=values,
    )
    flags.DEFINE_float(
        "max_milliseconds",
        None,
        "The most that one image may take, as measured on this machine.",
        flag_values=values,
    )
    flags.DEFINE_bool(
        "dense", False, "Plans for dense models, which share no kernels.", flag_values=values
    )
    flags.DEFINE_integer("threads", 1, "The threads for one image.", flag_values=values)
    arguments.define_json(values)


def run(values: flags.FlagValues, positional: Sequence[str]) -> None:
    from dvn_tf.api.plan import plan

    model = arguments.one_model(positional)
    if values.budget is None:
        raise DvnError("give a budget, as in --budget=40MB or --budget=25%")
    if values.tasks == []:
        raise DvnError("--tasks must name at least one task; leave it out to plan for all")
    tasks = values.tasks and [arguments.task_reference(task) for task in values.tasks]
    floors = values.min_accuracy or []
    for_all = len(floors) == 1 and "=" not in floors[0]
    least = _number("min_accuracy", floors[0]) if for_all else _by_task("min_accuracy", floors)
    if values.max_milliseconds is not None:
        console.load_engine_for(model)
    with console.progress() as progress:
        rows = plan(
            model,
            values.budget,
            tasks,
            priorities=_by_task("priorities", values.priorities or []),
            min_accuracy=least,
            max_milliseconds=values.max_milliseconds,
            dense=values.dense,
            threads=values.threads,
            progress=progress,
        )
    console.print_rows(
        rows, values.json, dict.fromkeys(("total_bytes", "activation_bytes"), words.size)
    )


def _by_task(flag: str, texts: Sequence[str]) -> dict[Any, float]:
    found = {}
    for text in texts:
        name, equals, number = text.partition("=")
        if not equals:
            raise DvnError(f"--{flag} must be NAME=NUMBER, with commas between; got {text!r}")
        found[arguments.task_reference(name)] = _number(flag, number)
    return found


def _number(flag: str, text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise DvnError(f"--{flag} takes numbers, such as 0.8; got {text!r}") from None
