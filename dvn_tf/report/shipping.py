"""The commands that export what the report advises."""

import shlex

from dvn_tf.report.advice import advise
from dvn_tf.report.reading import RunFiles


def commands(run: RunFiles) -> list[str]:
    """One for each task that is fit to ship."""
    return [
        f"dvn export RUN --format=litert --quantize=int8 --task={shlex.quote(task)} "
        f"--level={advice.level} --out=device"
        for task in run.architecture.layout.names
        if (advice := advise(run, task)) and advice.ships
    ]
