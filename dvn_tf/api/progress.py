"""Progress bars, for the commands and for the long calls of the Python API."""

import contextlib
import datetime
import functools
import sys
import time
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import rich.console
import rich.progress

from dvn_tf.spec.progress import Progress
from dvn_tf.spec.words import printable

SECONDS_BETWEEN_PLAIN_LINES = 15
# Long enough to span some scoring between epochs, and short enough to forget a pause.
SECONDS_THAT_GIVE_THE_SPEED = 300

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def showing_progress(call: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Gives a call bars, unless its caller gives a `progress` of their own."""

    @functools.wraps(call)
    def with_bars(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if "progress" in options:
            return call(*arguments, **options)
        with progress_bars() as options["progress"]:
            return call(*arguments, **options)

    return with_bars


@contextlib.contextmanager
def progress_bars(plain_lines: bool = False) -> Iterator[Progress]:
    """Bars with the time left in a terminal or a notebook. Elsewhere, `plain_lines` or nothing."""
    console = rich.console.Console(stderr=True)
    is_watched = console.is_jupyter or sys.stderr.isatty()
    bars = rich.progress.Progress(
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.MofNCompleteColumn(),
        rich.progress.TimeRemainingColumn(),
        rich.progress.TextColumn("left"),
        console=console,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=sys.stdout.isatty(),
        speed_estimate_period=SECONDS_THAT_GIVE_THE_SPEED,
        get_time=time.monotonic,
    )
    shown: dict[str, rich.progress.TaskID] = {}
    quiet_since = time.monotonic()

    def advance(label: str, done: int, total: int) -> None:
        nonlocal quiet_since
        now = time.monotonic()
        if label not in shown:
            shown[label] = bars.add_task(printable(label), total=total, completed=done)
            quiet_since = now
        bars.update(shown[label], completed=done, total=total)
        if done >= total:
            bars.remove_task(shown.pop(label))
        elif plain_lines and not is_watched and now - quiet_since >= SECONDS_BETWEEN_PLAIN_LINES:
            task = next(task for task in bars.tasks if task.id == shown[label])
            seconds = task.time_remaining
            left = "" if seconds is None else f", {datetime.timedelta(seconds=seconds)} left"
            console.out(f"{task.description}: {done:,} of {total:,}{left}", highlight=False)
            quiet_since = now

    with bars if is_watched else contextlib.nullcontext():
        yield advance
