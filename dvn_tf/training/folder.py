"""The run folder: who may train in it, and whether it holds this very run."""

import contextlib
import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tensorflow as tf
from msgspec.structs import replace

from dvn_tf.errors import DvnError
from dvn_tf.storage import files, locks, runs
from dvn_tf.storage.records import RunRecord

LOCK = ".lock"
TENSORBOARD = "tensorboard"
# What a run may change until its first checkpoint, to fit the memory. The batch sets the others.
_OPEN_UNTIL_SAVED = ("precision", "batch_size", "epochs", "learning_rate", "weight_decay")
_log = logging.getLogger(__name__)


def check_usable(run_dir: Path) -> None:
    """Refuses a path that holds something other than a run."""
    if run_dir.exists() and not run_dir.is_dir():
        raise DvnError(f"run_dir must be a folder; {run_dir} is a file")
    if (run_dir / runs.RECORD).exists():
        runs.read_record(run_dir)
    elif run_dir.is_dir() and any(not p.name.startswith(".") for p in run_dir.iterdir()):
        raise DvnError(f"{run_dir} holds files that are not a run; choose a new or empty run_dir")


@contextlib.contextmanager
def locked(run_dir: Path) -> Iterator[None]:
    """Keeps other processes out. The system frees the lock however this one ends."""
    busy = f"another process is training in {run_dir}; wait for it, or choose another run_dir"
    with contextlib.ExitStack() as stack:
        with files.writing(run_dir):
            run_dir.mkdir(parents=True, exist_ok=True)
            remedy = "choose a run_dir on another disk"
            stack.enter_context(locks.locked(run_dir / LOCK, remedy=remedy, if_busy=busy))
        yield


@contextlib.contextmanager
def explaining_out_of_memory(run_dir: Path, batch_size: int | None) -> Iterator[None]:
    """Says how a run that has run out of memory can go on. Not every run has a batch size."""
    try:
        yield
    except (tf.errors.ResourceExhaustedError, MemoryError) as error:
        if batch_size is None:
            raise DvnError(
                "out of memory. Run the same command again with more memory free, or with "
                "tune=never. Or start a new run_dir with a smaller image_size"
            ) from error
        smaller = f"a smaller batch_size, such as {max(2, batch_size // 2)}"
        remedy = (
            "The last checkpoint is intact: run the same command again with more memory free, on "
            f"more GPUs or with device=cpu. Or start a new run_dir with {smaller}"
            if _has_checkpoint(run_dir)
            else f"Run the same command again with {smaller}, or with more memory free"
        )
        raise DvnError(f"out of memory with batch_size={batch_size}. {remedy}") from error


def _has_checkpoint(run_dir: Path) -> bool:
    return any(run_dir.glob(f"{runs.CHECKPOINTS}/**/step-*"))


def differences(stored: RunRecord, wanted: RunRecord) -> list[str]:
    """How two records differ in what decides the weights. A source may have moved."""

    def changes(was: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
        return [f"{k} was {was[k]}, and is now {now[k]}" for k in was if was[k] != now[k]]

    def basics(record: RunRecord) -> dict[str, Any]:
        return {
            "the command": record.command,
            "the task list": list(record.data),
            "the list of tasks to train": [name for name, d in record.data.items() if d.trained],
        }

    if found := changes(basics(stored), basics(wanted)):
        return found[:1]
    found = changes(stored.settings.as_row(), wanted.settings.as_row())
    for name, was in stored.data.items():
        now = wanted.data[name]
        if not was.trained:
            continue
        if was.fingerprint != now.fingerprint:
            found.append(
                f'the data of task "{name}" has changed ({was.train:,} training images from '
                f"{was.source or 'memory'} then, {now.train:,} from {now.source or 'memory'} now)"
            )
        stated = ("flip", "crop", "costs", "added_classes")
        options = changes({option: getattr(was, option) for option in stated}, now.as_row())
        found += [f'in task "{name}", {change}' for change in options]
    if not found and stored.planned_architecture() != wanted.planned_architecture():
        found.append("the layout has changed")
    if stored.parent and wanted.parent and stored.parent.fingerprint != wanted.parent.fingerprint:
        found.append(f"the old model is not the one that was at {stored.parent.path}")
    starts = stored.pretrained, wanted.pretrained
    if len({start and start.fingerprint for start in starts}) > 1:
        was_from, now_from = (start and start.source for start in starts)
        found.append(
            f"the pretrained weights were those of {was_from}, and are now others: {now_from}"
        )
    return found


def begin(run_dir: Path, wanted: RunRecord) -> RunRecord:
    """Writes the record of a run that starts or continues, or returns that of a finished one."""
    check_usable(run_dir)
    if stored := runs.find_record(run_dir):
        if found := differences(_with_allowed_changes(stored, wanted, run_dir), wanted):
            raise DvnError(
                f"{run_dir} holds another run: {'; '.join(found)}. Nothing was changed. "
                "Choose another run_dir, or repeat that run's command to continue it"
            )
        if stored.finished and (run_dir / runs.MODEL).exists():
            return stored
        if stored.finished:
            _log.warning("The run in %s has lost its %s, so it runs again.", run_dir, runs.MODEL)
        was, now = stored.hardware.dtype, wanted.hardware.dtype
        if was != now:
            _log.warning("The run began in %s, and on this hardware continues in %s.", was, now)
    for partial in run_dir.glob(f"**/{files.PARTIAL_PREFIX}*"):
        files.discard(partial)
    runs.write_record(run_dir, wanted)
    return wanted


def _with_allowed_changes(stored: RunRecord, wanted: RunRecord, run_dir: Path) -> RunRecord:
    """The stored record, with the new values of the settings that have decided nothing yet."""
    if stored.finished:
        return stored
    names = [
        "tune",
        "teacher",
        "unlabelled",
        *(() if _has_checkpoint(run_dir) else _OPEN_UNTIL_SAVED),
    ]
    changed = {name: getattr(wanted.settings, name) for name in names}
    return replace(stored, settings=replace(stored.settings, **changed))


class MetricsLog:
    """`metrics.jsonl` and TensorBoard's events, both begun again from a checkpoint's lines."""

    def __init__(self, run_dir: Path, history: Sequence[Mapping[str, Any]]) -> None:
        self.path = run_dir / runs.METRICS
        files.write_text(self.path, "".join(json.dumps(line) + "\n" for line in history))
        self.events = run_dir / TENSORBOARD
        for old in self.events.glob("events.out.tfevents.*"):
            files.discard(old)
        with self._writing_events():
            self.writer = tf.summary.create_file_writer(str(self.events))
        self._summarise(history)

    def append(self, line: Mapping[str, Any]) -> None:
        """Adds one epoch."""
        with files.writing(self.path), self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(line) + "\n")
        self._summarise([line])

    def _summarise(self, lines: Sequence[Mapping[str, Any]]) -> None:
        with self._writing_events(), self.writer.as_default():
            for line in lines:
                values = {name: line[name] for name in ("loss", "learning_rate")}
                for row in line["levels"]:
                    for name in row.keys() - {"task", "level", "examples"}:
                        values[f"{name}/{row['task']}/level{row['level']}"] = row[name]
                for tag, value in values.items():
                    tf.summary.write(tag, float(value), line["step"], _SCALAR, name="scalar")
            self.writer.flush()

    @contextlib.contextmanager
    def _writing_events(self) -> Iterator[None]:
        try:
            yield
        except tf.errors.OpError as error:
            raise DvnError(f"cannot write {self.events}: {error.message}") from error


# A serialised SummaryMetadata that names the "scalars" plugin. `tf.summary.scalar` would write
# the same, but needs TensorBoard installed.
_SCALAR = b"\n\t\n\x07scalars"
