"""Decides about the exports that a folder already holds, so that none is mixed in or lost."""

import functools
import logging
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from dvn_tf.errors import DvnError
from dvn_tf.export import placing
from dvn_tf.export.finding import exports_in
from dvn_tf.export.metadata import fingerprint
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.runtime.bundle import Bundle, is_bundle
from dvn_tf.spec.words import some

_NAMED = 4
_log = logging.getLogger(__name__)


class _Earlier(NamedTuple):
    """An export in the folder. If it does not say, `kind` is None and `fingerprints` empty."""

    paths: list[Path]
    kind: tuple[str, str] | None  # its precision and its format
    tasks: Collection[str]
    fingerprints: dict[tuple[str, int], str]


class Replacement(NamedTuple):
    """What an export does to earlier ones. The paths are within its folder."""

    overwritten: list[Path]
    deleted: list[Path]

    def report(self, folder: Path) -> None:
        """Says so, once it is done."""
        if self.overwritten:
            _log.info("Replaced another model's %s in %s.", some(self.overwritten), folder)
        if self.deleted:
            _log.info("Deleted the earlier export %s from %s.", some(self.deleted), folder)


def plan_replacement(
    net: VirtualNetwork,
    folder: Path,
    targets: Collection[Path],
    kind: tuple[str, str],
    replace: bool,
) -> Replacement:
    """Refuses, unless told to `replace`, what would mix two models or lose a kind of file.

    Exporting a retrained model over its own earlier files is what people mean to do, so that
    is allowed. `kind` is the precision and the format of the new files.
    """
    ours = functools.cache(functools.partial(fingerprint, net))
    levels = {(net.layout.names[task - 1], level) for task, level in net.layout.pairs()}
    replacement, conflicts = Replacement([], []), []
    for old in _earlier(folder):
        name, strangers = old.paths[-1], sorted(set(old.tasks) - set(net.layout.names))
        is_ours = bool(old.fingerprints) and all(
            pair in levels and ours(*pair) == digest for pair, digest in old.fingerprints.items()
        )
        if name in targets:
            if old.kind not in (None, kind):
                conflicts.append(
                    "{} is {} {}, and would become {} {}".format(name, *old.kind, *kind)
                )
            elif old.kind and strangers and name.stem == placing.TOGETHER:
                conflicts.append(f"{name} holds {some(strangers)}, which this model lacks")
            replacement.deleted.extend(path for path in old.paths if path not in targets)
            if not is_ours:
                replacement.overwritten.append(name)
        elif not is_ours and len(strangers) < len(old.tasks):
            whose = "is of another model" if old.fingerprints else "does not say its model"
            conflicts.append(f"{name} {whose}, and would stay among the new files")
            replacement.deleted.extend(old.paths)
    if conflicts and not replace:
        more = f"; and {len(conflicts) - _NAMED} more" if conflicts[_NAMED:] else ""
        listed = "; ".join(conflicts[:_NAMED]) + more
        raise DvnError(
            f"{folder} holds earlier exports: {listed}. Nothing was written; use "
            "another --out, or add --replace to discard them"
        )
    return replacement


def _earlier(folder: Path) -> Iterator[_Earlier]:
    for export in exports_in(folder):
        record = export.record
        # A file that the user has renamed, or made from an export, is theirs.
        if export.level or export.together:
            kind = (record.precision, record.format) if record else None
            held = (
                {(one.task, one.level): one.fingerprint for one in record.levels} if record else {}
            )
            is_micro = record and record.format == "micro"
            beside = placing.earlier_c_files(folder) if is_micro and export.together else []
            yield _Earlier([*beside, export.path.relative_to(folder)], kind, export.tasks, held)
    if is_bundle(folder):
        try:
            bundle = Bundle(folder)
        except DvnError:  # A damaged bundle cannot be used, so nothing is lost with it.
            return
        bundle.close()
        manifest, paths = bundle.manifest, list(map(Path, placing.BUNDLE_FILES))
        tasks = {task for task, _ in manifest.pairs}
        yield _Earlier(paths, (manifest.precision, "bundle"), tasks, manifest.fingerprints)
