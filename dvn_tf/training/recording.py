"""What a run's record says of its settings and its data, and what a continued run takes from it."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import msgspec

from dvn_tf.data import Data
from dvn_tf.spec.settings import Settings
from dvn_tf.storage.records import DataRecord, RunRecord, RunSettings, TeachingResult
from dvn_tf.training.phases.base import PhaseExecutor


def kept_defaults(given: Settings, resumed: RunRecord | None) -> tuple[str, ...]:
    """The settings that the command leaves open, and that must stay as they are first chosen.

    The default batch size follows the number of replicas, which may change while a run is stopped.
    """
    names = dict.fromkeys(["batch_size", *(resumed.kept_defaults if resumed else ())])
    return tuple(name for name in names if getattr(given, name, None) is None)


def with_kept_defaults(given: Settings, resumed: RunRecord | None) -> Settings:
    """The settings, with the values that a run that was begun has chosen for those."""
    if resumed is None:
        return given
    left_open = {name for name, value in vars(given).items() if value is None}
    kept = {name: getattr(resumed.settings, name) for name in left_open & {*resumed.kept_defaults}}
    return dataclasses.replace(given, **kept)


def settings_record(
    settings: Settings, choices: Mapping[str, Any], phases: Sequence[PhaseExecutor]
) -> RunSettings:
    """The settings that decide the weights. Others, such as the device, may change in a run."""
    values = {k: v for k, v in vars(settings).items() if k in RunSettings.__struct_fields__}
    for phase in phases:
        values |= phase.recorded_settings()
    return RunSettings(**choices, **values)


def data_records(
    data: Mapping[str, Data], resumed: RunRecord | None, gaining: Collection[str]
) -> dict[str, DataRecord]:
    """A record for each task that the run trains. Some are `gaining` classes."""
    earlier = resumed.data if resumed else {}
    return {
        name: DataRecord(
            trained=True,
            source=each.source,
            read_as=each.layout,
            fingerprint=each.fingerprint,
            train=len(each.train),
            held_out=len(each.held_out),
            held_out_digest=each.held_out_digest,
            split_made=each.split_made,
            flip=each.flip,
            crop=each.crop,
            costs=dict(each.costs),
            added_classes=name in gaining,
            skipped=len(each.skipped),
            skipped_files=each.skipped,
            implied_options=earlier.get(name, DataRecord()).implied_options,
        )
        for name, each in data.items()
    }


def as_trained(
    records: Mapping[str, DataRecord],
    trained: Mapping[str, Data],
    teaching: Sequence[TeachingResult],
) -> dict[str, DataRecord]:
    """The records, with whether each trained task's images were mirrored, and it was taught."""
    taught = {each.task for each in teaching if any(level.kept for level in each.levels)}
    return {
        name: msgspec.structs.replace(entry, mirrored=trained[name].flip, taught=name in taught)
        if name in trained
        else entry
        for name, entry in records.items()
    }
