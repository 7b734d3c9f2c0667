"""Gets finished exports into their folder, all or none, and over nothing but earlier exports."""

import contextlib
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from dvn_tf.errors import DvnError
from dvn_tf.runtime import bundle
from dvn_tf.spec.tasks import Task
from dvn_tf.storage import files, manifests, runs

LABELS = "labels.txt"
TOGETHER = "all"
C_FILES = ("all.h", "all.c")
C_MARK = "Written by dvn export."
BUNDLE_FILES = (bundle.WEIGHTS, bundle.GRAPHS, bundle.MANIFEST)
_SAVED_MODEL_FILES = {"saved_model.pb", "fingerprint.pb", "variables", "assets", "assets.extra"}


def labels(task: Task) -> bytes:
    """One class a line. A line break inside a name is spelt out, as `\\n`."""
    lines = (
        "".join(c if c.splitlines() == [c] else ascii(c)[1:-1] for c in name)
        for name in task.classes
    )
    return "".join(f"{line}\n" for line in lines).encode(errors="backslashreplace")


def check_target(out: Path, tasks: Sequence[Task], target: Path, replace: bool) -> None:
    """Refuses to replace anything but an export of these tasks.

    It must have the same classes too, unless we are told to `replace`.
    """
    path, ours = out / target, False
    for task in tasks:
        _check_folders(out / task.name)
        listed = out / task.name / LABELS
        has_exports = any(listed.parent.glob("level-*")) or any(out.glob(f"{TOGETHER}.*"))
        if listed.is_file() and (listed.read_bytes() == labels(task) or (replace and has_exports)):
            ours = True
        elif os.path.lexists(listed):
            remedy = "add --replace" if has_exports else "move it"
            raise _in_the_way(listed, f'does not list the classes of task "{task.name}"', remedy)
    _check_folders(path.parent)
    if os.path.lexists(path):
        if path.suffix:
            ours = ours and path.is_file()
        else:
            ours = ours and path.is_dir() and {p.name for p in path.iterdir()} <= _SAVED_MODEL_FILES
        if not ours:
            raise _in_the_way(path, "is not just an earlier export of this task")


def earlier_c_files(out: Path) -> list[Path]:
    """The names of those C files in the folder that an export wrote."""
    present = (Path(name) for name in C_FILES if (out / name).is_file())
    return [name for name in present if C_MARK.encode() in (out / name).read_bytes()[:100]]


def check_c_targets(out: Path) -> None:
    """Refuses to replace a C file of the user's."""
    for name in set(map(Path, C_FILES)).difference(earlier_c_files(out)):
        if os.path.lexists(out / name):
            raise _in_the_way(out / name, "is not part of an export")


def check_bundle_target(out: Path) -> None:
    """Refuses to replace anything but a bundle, which may be a damaged one."""
    _check_folders(out)
    if (out / runs.RECORD).exists():
        raise DvnError(f"a bundle needs a folder of its own, and {out} is a run; use another --out")
    present = [out / name for name in BUNDLE_FILES if os.path.lexists(out / name)]
    manifest = out / bundle.MANIFEST
    marked = manifest.is_file() and manifests.KIND.encode() in manifest.read_bytes()
    for path in present:
        if not path.is_file() or not (marked or len(present) == len(BUNDLE_FILES)):
            raise _in_the_way(path, "is not part of a bundle")


@contextlib.contextmanager
def staged(out: Path, targets: Sequence[Path], deleted: Sequence[Path]) -> Iterator[Path]:
    """Gives a folder to fill. If all goes well, its `targets` move to `out`, and `deleted` go."""
    out = out.resolve()
    # The nearest folder that exists is on the same file system, so that a move is a rename.
    near = next(folder for folder in (out, *out.parents) if folder.exists())
    with (
        files.writing(out),
        tempfile.TemporaryDirectory(prefix=files.PARTIAL_PREFIX, dir=near) as scratch,
    ):
        new, inside = Path(scratch, "new"), out.relative_to(near)
        (new / inside).mkdir(parents=True)
        yield new / inside
        for path in new.rglob("*"):
            if path.is_file():
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
        with contextlib.ExitStack() as undo:
            for index, path in enumerate(deleted):
                _move(out / path, Path(scratch, f"deleted{index}"), undo)
            for index, target in enumerate(inside / target for target in targets):
                # A folder that is not there yet moves whole, with the later targets in it.
                absent = [p for p in reversed(target.parents) if not (near / p).exists()]
                moving = absent[0] if absent else target
                if (new / moving).exists():
                    if os.path.lexists(near / moving):
                        _move(near / moving, Path(scratch, f"old{index}"), undo)
                    _move(new / moving, near / moving, undo)
            undo.pop_all()


def _move(source: Path, target: Path, undo: contextlib.ExitStack) -> None:
    source.rename(target)
    undo.callback(target.rename, source)


def _check_folders(folder: Path) -> None:
    for path in (folder, *folder.parents):
        if os.path.lexists(path) and not path.is_dir():
            raise _in_the_way(path, "is not a folder")


def _in_the_way(path: Path, reason: str, remedy: str = "move it") -> DvnError:
    return DvnError(
        f"{path} is in the way: it {reason}. Nothing was written; {remedy}, or use another --out"
    )
