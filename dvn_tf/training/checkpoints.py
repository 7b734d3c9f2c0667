"""Checkpoints: the whole state of a run, as named arrays in one `.npz` file.

The archive's checksums reveal damage, and nothing in it depends on the number of replicas.
"""

import io
import json
import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.storage import files, migrations
from dvn_tf.storage.formats import CHECKPOINT_FORMAT, NewerFormatError

KEPT = 3
_log = logging.getLogger(__name__)


@dataclass
class State:
    """Where a run stands. Data order and augmentation follow from `step`, so they are not here.

    `totals` sums the scores of the epoch under way, and `history` has the lines of
    `metrics.jsonl`, so that the file can be put back as it was.
    """

    step: int = 0
    seconds: float = 0.0
    totals: list[list[float]] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


def save(folder: Path, state: State) -> None:
    """Writes a checkpoint, and only then drops the oldest."""
    facts = {name: value for name, value in vars(state).items() if name != "arrays"}
    text = json.dumps({"format_version": CHECKPOINT_FORMAT, **facts})
    path = folder / f"step-{state.step:09d}.npz"
    with files.replacing(path) as partial:
        folder.mkdir(exist_ok=True)
        arrays: dict[str, Any] = {"state": np.frombuffer(text.encode(), np.uint8), **state.arrays}
        np.savez(partial, **arrays)
    # Any later ones are damaged, or this run would have continued from them.
    earlier = [other for other in _listed(folder) if other.name <= path.name]
    for old in set(_listed(folder)) - set(earlier[-KEPT:]):
        files.discard(old)


def decode(content: bytes) -> State:
    """The state in a checkpoint's bytes. No bytes mean a run that has not begun."""
    if not content:
        return State()
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        facts = json.loads(archive["state"].tobytes())
        arrays = {name: archive[name] for name in archive if name != "state"}
    stored = migrations.checkpoint(facts, arrays, "the checkpoint")
    del stored["format_version"]
    return State(**stored)


def newest(folder: Path) -> bytes:
    """The bytes of the newest sound checkpoint, or none if there is no checkpoint."""
    paths = _listed(folder)
    for path in reversed(paths):
        try:
            content = path.read_bytes()
            if not content:
                raise EOFError("it is empty")
            decode(content)
        except NewerFormatError as error:
            raise DvnError(f"{path}: {error}") from error
        except MemoryError:
            raise
        except Exception as error:  # zipfile and NumPy raise many types on damaged headers.
            _log.warning("%s is damaged (%s); trying the checkpoint before it.", path, error)
        else:
            return content
    if paths:
        raise DvnError(f"every checkpoint in {folder} is damaged; delete them to start again")
    return b""


def _listed(folder: Path) -> list[Path]:
    return sorted(folder.glob("step-*.npz"))
