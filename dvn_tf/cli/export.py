"""usage: dvn export MODEL --out=DIR [--format=saved_model] [--task=NAME] [--level=L]

Writes each (task, level) as a model that needs none of this package, all tasks as one file with
--together or --format=micro, or all tasks and levels as a bundle.
Every file is run and compared with the network before any is moved into place.
MODEL is a run folder or a .keras file.
"""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

from absl import flags

from dvn_tf.cli import arguments, console
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import size


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("out", None, "The folder to write to.", flag_values=values)
    flags.DEFINE_string(
        "format",
        "saved_model",
        "saved_model, keras, litert, onnx, mediapipe, micro, bundle or web.",
        flag_values=values,
    )
    flags.DEFINE_multi_string(
        "task",
        None,
        "Only this task. Repeat it for several. NAME=SOURCE also gives the images to quantise on.",
        flag_values=values,
    )
    flags.DEFINE_multi_integer(
        "level", None, "Only this level. Repeat it for several.", flag_values=values
    )
    flags.DEFINE_string(
        "quantize",
        None,
        "int8 computes in integers, and float16 suits GPU delegates. Prints what is lost.",
        flag_values=values,
    )
    flags.DEFINE_bool(
        "together",
        False,
        "Writes one litert or onnx file, with an output for each task.",
        flag_values=values,
    )
    flags.DEFINE_string(
        "budget",
        None,
        "With --together or micro, uses the best levels whose file fits, as in 1MB.",
        flag_values=values,
    )
    flags.DEFINE_string(
        "ram",
        None,
        "With micro, uses the best levels whose arena fits, as in 512kB.",
        flag_values=values,
    )
    flags.DEFINE_integer(
        "batch_size",
        None,
        "Fixes the batch of a litert or onnx file, for engines that need one.",
        flag_values=values,
    )
    flags.DEFINE_bool(
        "replace",
        False,
        "Discards earlier exports in --out that are of another model, precision or format.",
        flag_values=values,
    )
    arguments.define_json(values)


def run(values: flags.FlagValues, positional: Sequence[str]) -> None:
    model = arguments.one_model(positional)
    if not values.out:
        raise DvnError("say where to write, as in --out=exports")
    texts = values.task or []
    tasks = [arguments.task_reference(text.partition("=")[0]) or "" for text in texts]
    sources = arguments.model_sources([text for text in texts if "=" in text])
    console.load_tensorflow()
    from dvn_tf.export.writing import export_model

    with _converters_muted(), console.progress() as progress:
        rows = export_model(
            model,
            values.out,
            values.format,
            task=tasks or None,
            level=values.level,
            together=values.together,
            budget=values.budget,
            ram=values.ram,
            batch_size=values.batch_size,
            quantize=values.quantize,
            data=sources,
            replace=values.replace,
            progress=progress,
        )
    console.print_rows(rows, values.json, {"difference": "{:.1e}".format, "ram_bytes": size})


@contextlib.contextmanager
def _converters_muted() -> Iterator[None]:
    """Drops what converters print, much of it from C++, and keeps our notes and progress."""
    with contextlib.ExitStack() as stack:
        if os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0":
            stack.enter_context(contextlib.redirect_stdout(sys.stderr))
            yield
            return
        nowhere = stack.enter_context(open(os.devnull, "w"))  # noqa: PTH123
        stack.enter_context(contextlib.redirect_stdout(nowhere))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        if sys.__stderr__ and sys.stderr is sys.__stderr__:
            ours = os.fdopen(os.dup(2), "w", 1, sys.__stderr__.encoding, "backslashreplace")
            stack.enter_context(contextlib.redirect_stderr(stack.enter_context(ours)))
        for descriptor in (1, 2):
            original = os.dup(descriptor)
            stack.callback(os.close, original)
            stack.callback(os.dup2, original, descriptor)
            os.dup2(nowhere.fileno(), descriptor)
        yield
