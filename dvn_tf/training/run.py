"""One run from start to end: it claims its folder, and then trains, evaluates and saves."""

import contextlib
import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import keras
from msgspec.structs import replace as replace_fields

from dvn_tf.data import Data
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.held_out import digests_of
from dvn_tf.network.growth import extended
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.network.sampling import check_nested
from dvn_tf.pretrained.loading import load_pretrained
from dvn_tf.pretrained.timm import Pretrained
from dvn_tf.report.page import write_report
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.phases import Plan
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.recipe import Recipe
from dvn_tf.spec.settings import Settings
from dvn_tf.spec.words import counted
from dvn_tf.storage import runs
from dvn_tf.storage.digests import Digests
from dvn_tf.storage.records import RunRecord
from dvn_tf.training import folder, hardware, recording
from dvn_tf.training.cluster import Cluster
from dvn_tf.training.exemplars import Kept
from dvn_tf.training.parent import Parent
from dvn_tf.training.phases.base import Outcome, PhaseExecutor, RunContext
from dvn_tf.training.phases.schedule import leaves_trunk_frozen, schedule, unknown_share
from dvn_tf.training.results import evaluate_run
from dvn_tf.training.saving import save_run
from dvn_tf.training.splits import split_for_run, to_score

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    """Everything decided before training.

    `choices` are the command's own settings, such as the method's name. `resumed` is the record
    that `run_dir` already holds, if any.
    """

    run_dir: Path
    architecture: Architecture
    plan: Plan
    data: Mapping[str, Data]
    settings: Settings
    choices: Mapping[str, Any]
    cluster: Cluster
    resumed: RunRecord | None = None
    parent: Parent | None = None
    pretrained: Pretrained | None = None
    callbacks: Sequence[keras.callbacks.Callback] = ()

    def execute(self, progress: Progress) -> list[dict[str, Any]]:
        """Starts the run, continues it, or finds it finished. Returns its results."""
        settings = recording.with_kept_defaults(self.settings, self.resumed)
        settings = replace(settings, unknown=unknown_share(self.plan, settings.unknown))
        architecture = self.architecture.detecting_unknown(self.data if settings.unknown else ())
        return replace(self, architecture=architecture)._execute(settings, progress)

    def _execute(self, settings: Settings, progress: Progress) -> list[dict[str, Any]]:
        if settings.sample_levels:
            check_nested(self.architecture.layout)
        inherited = self.parent.digests if self.parent else Digests()
        data = split_for_run(self.data, inherited, self.resumed)
        recipe = Recipe.of(
            settings,
            images=max((len(each.train) for each in data.values()), default=1),
            replicas=self.cluster.replicas,
            default=self.architecture.backbone.recipe,
            extending=self.parent is not None,
        )
        settings = replace(settings, recipe=recipe.name)
        phases = schedule(self.plan, recipe, settings, data, self.callbacks, self.parent, progress)
        with self.cluster.watching_peers(), contextlib.ExitStack() as held:
            record = self._claim_folder(self._new_record(settings, data, phases), held)
            if record.finished:
                _log.info("The run in %s is already finished.", self.run_dir)
            else:
                digests = inherited | digests_of(data)
                unseen = to_score(self.parent.held_out if self.parent else {}, data, digests)
                context = RunContext(
                    self.run_dir,
                    settings,
                    {name: replace(d, held_out=unseen[name].images) for name, d in data.items()},
                    digests,
                    self.cluster,
                    self.callbacks,
                    progress,
                    held,
                    old=self.parent.net if self.parent else None,
                    from_scratch=not (self.parent or self.pretrained),
                    exemplars=self.parent.exemplars if self.parent else {},
                )
                with folder.explaining_out_of_memory(self.run_dir, record.settings.batch_size):
                    net, record, kept, digests = self._train(record, phases, context)
                    evaluation = evaluate_run(net, unseen, kept, self.parent, context)
                record = replace_fields(
                    record,
                    finished=True,
                    results=evaluation.results,
                    retention=evaluation.retention,
                )
                if self.cluster.is_chief:
                    if self.parent:
                        self.parent.copy_exemplars(self.run_dir)
                    save_run(self.run_dir, net, digests, evaluation, record)
            if self.cluster.is_chief and not (self.run_dir / runs.REPORT).exists():
                write_report(self.run_dir, photos=self.settings.photos)
        return record.rows()

    def _new_record(
        self, settings: Settings, data: Mapping[str, Data], phases: Sequence[PhaseExecutor]
    ) -> RunRecord:
        parent = self.parent
        policy = next(filter(None, (phase.dtype_policy() for phase in phases)), "float32")
        return RunRecord(
            command="extend" if parent else "train",
            finished=False,
            settings=recording.settings_record(settings, self.choices, phases),
            kept_defaults=recording.kept_defaults(self.settings, self.resumed),
            frozen_trunk=leaves_trunk_frozen(self.plan) and (not parent or parent.frozen_trunk),
            parent=parent.identity() if parent else None,
            pretrained=self.pretrained.record() if self.pretrained else None,
            data=(parent.inherited_data() if parent else {})
            | recording.data_records(data, self.resumed, parent.exemplars if parent else ()),
            architecture=self.architecture.to_json(),
            versions=hardware.versions(),
            hardware=hardware.describe(self.cluster.replicas, self.cluster.workers, policy),
        )

    def _claim_folder(self, wanted: RunRecord, held: contextlib.ExitStack) -> RunRecord:
        """Locks the folder until `held` ends, and returns the record of the run in it."""

        def claim() -> bytes:
            held.enter_context(folder.locked(self.run_dir))
            return runs.encode_record(folder.begin(self.run_dir, wanted))

        record = runs.decode_record(self.cluster.from_chief(claim), self.run_dir)
        if found := folder.differences(record, wanted):
            raise DvnError(f"this worker's run is not the chief's: {'; '.join(found)}")
        return record

    def _train(
        self, record: RunRecord, phases: Sequence[PhaseExecutor], context: RunContext
    ) -> tuple[VirtualNetwork, RunRecord, dict[str, Kept], Digests]:
        """Executes the phases. Returns the network, its record, its exemplars and its digests."""
        started = time.monotonic()
        net = self._first_network(record.hardware.dtype)
        _log.info(
            "Training %s with %s in %s, on %s: %s.",
            net.architecture.backbone.name,
            counted(len(net.layout.widths), "unit"),
            net.compute_dtype,
            hardware.in_words(self.cluster.replicas, self.cluster.workers),
            ", then ".join(filter(None, (phase.in_words() for phase in phases))) or "no new task",
        )
        outcomes, kept = list[Outcome](), dict[str, Kept]()
        for phase in phases:
            outcomes.append(phase.run(net, context))
            net, context = outcomes[-1].net, context.after(outcomes[-1])
            for name, more in outcomes[-1].kept.items():
                levels = len(net.layout.levels(name))
                kept[name] = kept[name].with_levels(more, levels) if name in kept else more
        teaching = tuple(row for each in outcomes for row in each.teaching)
        seconds = time.monotonic() - started + sum(each.earlier_seconds for each in outcomes)
        record = replace_fields(
            record,
            seconds=seconds,
            frozen_trunk=record.frozen_trunk and not any(x.tuned_shared_weights for x in outcomes),
            architecture=net.architecture.to_json(),
            planned=None if net.architecture == self.architecture else record.architecture,
            data=recording.as_trained(record.data, context.data, teaching),
            calibration=tuple(row for each in outcomes for row in each.calibration),
            teaching=teaching,
            tuning=tuple(row for each in outcomes for row in each.tuning),
        )
        return net, record, kept, context.digests

    def _first_network(self, dtype: str) -> VirtualNetwork:
        """The network before the first phase: the parent's, pretrained, or random."""
        wanted, seed = self.architecture, self.settings.seed
        with self.cluster.strategy.scope():
            if self.parent:
                return extended(self.parent.net, wanted, self.data, seed, dtype)
            net = VirtualNetwork(
                wanted.tasks, wanted.backbone, wanted.layout, seed=seed, dtype=dtype
            )
        if self.pretrained:
            load_pretrained(net.body, self.pretrained.weights)
        return net
