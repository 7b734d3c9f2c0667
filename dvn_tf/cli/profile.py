"""usage: dvn profile MODEL [--dense] [--threads=N]

Measures every (task, level) on this machine, each in a fresh process: the median and the 95th
percentile of one image's latency, the real memory that the level adds (bytes), the whole process's,
and the weights that a budget counts. MODEL is a run folder, a .keras file or a bundle.
"""

from collections.abc import Sequence

from absl import flags

from dvn_tf.cli import arguments, console
from dvn_tf.spec import words


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_bool("dense", False, "Runs each level as a dense model.", flag_values=values)
    flags.DEFINE_integer("threads", 1, "The threads for one image.", flag_values=values)
    flags.DEFINE_integer("runs", 50, "The images to time at each level.", flag_values=values)
    arguments.define_json(values)


def run(values: flags.FlagValues, positional: Sequence[str]) -> None:
    from dvn_tf.api.profile import profile

    model = arguments.one_model(positional)
    console.load_engine_for(model)
    with console.progress() as progress:
        rows = profile(
            model, dense=values.dense, threads=values.threads, runs=values.runs, progress=progress
        )
    sizes = dict.fromkeys(("process_bytes", "weight_bytes"), words.size)
    console.print_rows(rows, values.json, sizes)
