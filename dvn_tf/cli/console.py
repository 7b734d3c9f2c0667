"""Printing. Rows go to standard output; notes and progress go to standard error."""

import contextlib
import itertools
import json
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import rich.box
import rich.console
import rich.table
import rich.text

from dvn_tf import environment
from dvn_tf.api.progress import progress_bars
from dvn_tf.errors import DvnError
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.targets import OneClass, target_of
from dvn_tf.spec.words import percent, printable, size

PAGE_ROWS = 1000
Row = Mapping[str, Any]


_FORMATS: dict[str, Callable[[Any], str]] = {
    "bytes": size,
    "labels": lambda labels: ", ".join(labels) or "none",
    "units": lambda units: " ".join(map(str, units)),
    "accuracy": lambda score: score if isinstance(score, str) else percent(score),
    **dict.fromkeys(("agreement", "unknown"), percent),
    **dict.fromkeys(("balanced_accuracy", "top5_accuracy", "precision", "confidence"), percent),
}
_BOUNDS = ("low", "high", "before_low", "before_high")
_INTERVAL = " (95% interval)"


def print_rows(
    rows: Sequence[Row],
    as_json: bool = False,
    formats: Mapping[str, Callable[[Any], str]] | None = None,
    stderr: bool = False,
) -> None:
    """Prints rows as a JSON list, or as a table for each kind of score that they have.

    `formats` says how to write a column.
    """
    if as_json:
        print(json.dumps(list(rows), indent=2))
        return
    for number, kind in enumerate(dict.fromkeys(map(target_of, rows))):
        if number:
            print(file=sys.stderr if stderr else sys.stdout)
        alike = [row for row in rows if target_of(row) is kind]
        _print_table(_with_intervals(alike), _FORMATS | dict(formats or {}), stderr)


def _print_table(
    rows: Sequence[Row], formats: Mapping[str, Callable[[Any], str]], stderr: bool
) -> None:
    table = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    columns = list(dict.fromkeys(column for row in rows for column in row))
    for column in columns:
        numeric = column.endswith(_INTERVAL) or any(
            isinstance(row.get(column), int | float) for row in rows
        )
        table.add_column(column, justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(_cell(row.get(column), formats.get(column)) for column in columns))
    stream = sys.stderr if stderr else sys.stdout
    rich.console.Console(stderr=stderr, width=None if stream.isatty() else 10_000).print(table)


def print_pages(
    rows: Iterator[Row],
    as_json: bool,
    formats: Mapping[str, Callable[[Any], str]],
    live: bool = False,
) -> None:
    """Prints any number of rows, a page at a time. An error leaves a JSON list unclosed.

    `live` rows are printed one by one as they come, and Ctrl-C is their proper end.
    """
    before = "["
    widths: dict[str, int] = {}
    with contextlib.suppress(KeyboardInterrupt) if live else contextlib.nullcontext():
        while page := list(itertools.islice(rows, 1 if live else PAGE_ROWS)):
            if as_json:
                text, before = before + json.dumps(page, indent=2)[1:-2], ","
                print(text, end="", flush=True)
            elif live:
                _print_line(page[0], _FORMATS | dict(formats), widths)
            else:
                print_rows(page, formats=formats)
    if as_json:
        print("[]" if before == "[" else "\n]")


def _print_line(
    row: Row, formats: Mapping[str, Callable[[Any], str]], widths: dict[str, int]
) -> None:
    """One row of a table without end, after its heading if it is the first. `widths` only grow."""
    cells = {column: _cell(row[column], formats.get(column)).plain for column in row}
    lines = [cells] if widths else [{column: column for column in row}, cells]
    for column, cell in cells.items():
        widths[column] = max(widths.get(column, len(column)), len(cell))
    for line in lines:
        print(
            "   ".join(line[column].ljust(widths[column]) for column in line).rstrip(), flush=True
        )


def _with_intervals(rows: Sequence[Row]) -> Sequence[Row]:
    """Writes each row's main score together with its interval, in one column."""
    counted = any(row.get("examples") for row in rows)

    def written(row: Row, key: str) -> tuple[str, Any]:
        target = target_of(row)
        if key not in (target.metric, "before", "after", "recall"):
            return key, row[key]
        prefix = "before_" if key == "before" else ""
        bounds = row.get(f"{prefix}low"), row.get(f"{prefix}high")
        text = None if row[key] is None else target.score_in_words(row[key], *bounds)
        return key + _INTERVAL * counted, text

    left_out = {*_BOUNDS, *(["metric"] if target_of(rows[0]) is OneClass else [])}
    if target_of(rows[0]) is not OneClass and all(row.get("accuracy") is None for row in rows):
        left_out.add("accuracy")
    return [dict(written(row, key) for key in row if key not in left_out) for row in rows]


def _cell(value: Any, write: Callable[[Any], str] | None) -> rich.text.Text:
    if value is None:
        text = "-"
    elif write:
        text = write(value)
    elif isinstance(value, float):
        text = f"{value:,.2f}"
    else:
        text = f"{value:,}" if type(value) is int else str(value)
    return rich.text.Text(printable(text))


class _Handler(logging.Handler):
    """Prints the library's notes. One that carries `rows` becomes a table.

    Tasks that read one folder find the same faults in it, so a warning is printed only once.
    """

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(record.getMessage())
        if rows := getattr(record, "rows", None):
            print_rows(rows, stderr=True)
        elif record.levelno < logging.WARNING:
            print(text, file=sys.stderr, flush=True)
        elif text not in self._warned:
            self._warned.add(text)
            print(f"warning: {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def showing_logs(least: int = logging.INFO) -> Iterator[None]:
    """Shows what the library logs, from this level up."""
    logger, handler = logging.getLogger("dvn_tf"), _Handler()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(least)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


def progress() -> contextlib.AbstractContextManager[Progress]:
    """A bar with the time left on a terminal, and a plain line now and then elsewhere."""
    return progress_bars(plain_lines=True)


def load_engine_for(model: str) -> None:
    """Loads TensorFlow for a MODEL that exists, and is not a bundle."""
    from dvn_tf.runtime.bundle import is_bundle
    from dvn_tf.storage import runs

    if not is_bundle(model):
        runs.model_file(model)
        load_tensorflow()


def load_tensorflow() -> None:
    """Imports TensorFlow without its start-up noise, unless TF_CPP_MIN_LOG_LEVEL asks for that."""
    os.environ["KERAS_BACKEND"] = "tensorflow"
    if "tensorflow" in sys.modules:
        return
    quiet = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") != "0"
    # Some lines come from C++ before it reads the level, so the descriptor itself is muted.
    sys.stderr.flush()
    original = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno() if quiet else original, 2)
        environment.load_tensorflow()
        import tensorflow as tf

        from dvn_tf.training.hardware import grow_memory_on_demand

        grow_memory_on_demand()  # It looks for the devices, which is noisy too.
    except ImportError as error:
        raise DvnError(
            f"this needs TensorFlow, which does not load ({error}). Install it, or on a device "
            "give a bundle, made elsewhere with dvn export --format=bundle"
        ) from error
    finally:
        os.dup2(original, 2)
        os.close(original)
    if quiet:
        tf.get_logger().setLevel(logging.ERROR)
        logging.getLogger("absl").setLevel(logging.ERROR)
