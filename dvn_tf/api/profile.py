"""`profile`: latency and memory on this machine."""

from typing import TYPE_CHECKING, Any

from dvn_tf.errors import DvnError, import_extra
from dvn_tf.runtime.engine import check_threads, onnxruntime
from dvn_tf.runtime.measuring import measure
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.tasks import is_whole

if TYPE_CHECKING:
    from dvn_tf.network.loading import Model

from dvn_tf.api.bundles import as_bundle
from dvn_tf.api.info import info

Row = dict[str, Any]


def profile(
    model: "Model",
    *,
    dense: bool = False,
    threads: int = 1,
    runs: int = 50,
    progress: Progress = silent,
) -> list[Row]:
    """Measures every (task, level) on this machine, as `Runtime` serves it.

    Rows have task, level, the median `milliseconds` and the `p95_milliseconds` of `runs` single
    images, the `bytes` of real memory that the level adds to a fresh process, that whole process's
    `process_bytes`, and the `weight_bytes` that a budget counts.
    """
    check_threads(threads)
    if not is_whole(runs):
        raise DvnError(f"runs must be at least 1; got {runs!r}")
    levels, rows = info(model), []
    import_extra("psutil", "runtime", "Profiling")
    onnxruntime()
    with as_bundle(model, progress) as path:
        for done, row in enumerate(levels):
            progress("profiling", done, len(levels))
            task, level = row["task"], row["level"]
            found = measure(path, task, level, bool(dense), threads, runs)
            rows.append({"task": task, "level": level, **found, "weight_bytes": row["bytes"]})
    progress("profiling", len(levels), len(levels))
    return rows
