"""One run from start to end: its folder, its network, the loop, and the results."""

import contextlib
import dataclasses
import json
import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import keras

from dvn_tf.data import Data
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.calibration import calibrate
from dvn_tf.evaluation.held_out import digests_of
from dvn_tf.evaluation.scoring import Scorer
from dvn_tf.network.growth import grow
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.network.sampling import check_nested
from dvn_tf.network.trunks import regrouped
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
from dvn_tf.storage.formats import RUN_FORMAT
from dvn_tf.training import checkpoints, folder, hardware
from dvn_tf.training.cluster import Cluster
from dvn_tf.training.loop import Loop
from dvn_tf.training.parent import Parent
from dvn_tf.training.phases.linear_probe import fit_heads
from dvn_tf.training.phases.tuning import Tuner, check_tuning
from dvn_tf.training.results import write_results
from dvn_tf.training.splits import split_for_run, to_score
from dvn_tf.training.warm_start import warm_start

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    """Everything decided before training. `choices` are the command's own settings."""

    run_dir: Path
    architecture: Architecture
    plan: Plan
    data: Mapping[str, Data]
    settings: Settings
    choices: Mapping[str, Any]
    cluster: Cluster
    parent: Parent | None = None
    pretrained: Pretrained | None = None
    callbacks: Sequence[keras.callbacks.Callback] = ()

    def execute(self, progress: Progress) -> list[dict[str, Any]]:
        """Starts, continues or recognises the run, and returns its results."""
        data = split_for_run(self.data, self._inherited_digests, self.run_dir, self.cluster)
        return replace(self, data=data)._execute(progress)

    @property
    def _inherited_digests(self) -> Digests:
        return self.parent.digests if self.parent else Digests()

    def _execute(self, progress: Progress) -> list[dict[str, Any]]:
        cluster = self.cluster
        if self.settings.sample_levels:
            check_nested(self.architecture.layout)
        largest = max((len(data.train) for data in self.data.values()), default=1)
        check_tuning(self.plan, self.settings, self.data, self.callbacks)
        with cluster.watching_peers(), contextlib.ExitStack() as stack:
            recipe = self._recipe(largest)
            mine = json.loads(json.dumps(self._record(recipe)))

            def begin() -> bytes:
                stack.enter_context(folder.locked(self.run_dir))
                return json.dumps(folder.begin(self.run_dir, mine)).encode()

            record = json.loads(cluster.from_chief(begin))
            if found := folder.differences(record, mine):
                raise DvnError(f"this worker's run is not the chief's: {'; '.join(found)}")
            if record["finished"]:
                _log.info("The run in %s is already finished.", self.run_dir)
            else:
                with folder.explaining_out_of_memory(self.run_dir, recipe.batch_size):
                    self._train(record, recipe, progress)
            if cluster.is_chief and not (self.run_dir / runs.REPORT).exists():
                write_report(self.run_dir)
        return runs.result_rows(record)

    def _recipe(self, images: int) -> Recipe:
        """The recipe's numbers. A run of an earlier release keeps those that it began with."""

        def of_folder() -> bytes:
            return json.dumps(runs.find_record(self.run_dir) or {}).encode()

        settings, record = self.settings, json.loads(self.cluster.from_chief(of_folder))
        began = record.get("settings", {})
        # The default follows the number of replicas, which may have changed since.
        if record.get("default_batch_size") and self.plan.stepped and not settings.batch_size:
            settings = replace(settings, batch_size=began["batch_size"])
        if settings.recipe == "default":
            plain = self.parent or began.get("recipe") == "plain"
            settings = replace(settings, recipe="plain" if plain else "balanced")
        recipe, at_usual_rate = (
            Recipe.of(replace(settings, learning_rate=rate), images, self.cluster.replicas)
            for rate in (settings.learning_rate, None)
        )
        # There, `balanced` set its decay by its usual learning rate, whatever rate was given.
        if began.get("weight_decay") == at_usual_rate.weight_decay:
            return replace(recipe, weight_decay=at_usual_rate.weight_decay)
        return recipe

    def _train(self, record: dict[str, Any], recipe: Recipe, progress: Progress) -> None:
        cluster, started = self.cluster, time.monotonic()
        stored = cluster.from_chief(lambda: checkpoints.newest(self.run_dir / runs.CHECKPOINTS))
        state = checkpoints.decode(stored)
        del stored
        with cluster.strategy.scope():
            net = self._network()
        self._announce(net, recipe)
        scorer = Scorer(net, cluster)
        if not state.step:
            self._start(scorer, progress)
        digests = self._inherited_digests | digests_of(self.data)
        unseen = to_score(self.parent.held_out if self.parent else {}, self.data, digests)
        if self.plan.stepped:
            old = self.parent.net if self.parent else None
            fresh = not (self.parent or self.pretrained)
            data = {n: replace(d, held_out=unseen[n].images) for n, d in self.data.items()}
            Loop(
                net, old, data, recipe, self.settings, cluster, scorer, self.run_dir, state, fresh
            ).run(self.plan.stepped, progress, self.callbacks)
            record["calibration"] = calibrate(scorer, data, digests, progress)
        elif self.plan.tunable:
            tuner = Tuner(net, self.settings, cluster, self.run_dir, self.callbacks, progress)
            net, record["tuning"] = tuner.run(self.data)
            if net is not scorer.net:
                record |= {
                    "planned": record["architecture"],
                    "architecture": net.architecture.to_json(),
                }
                scorer = Scorer(net, cluster)
        state.seconds = state.seconds or time.monotonic() - started

        scored = [
            answers
            for task, name in enumerate(net.layout.names, 1)
            if name in unseen
            for answers in scorer.score(task, unseen[name].images, progress)
        ]
        results = [each.accuracy() | {"seen": unseen[each.task.name].seen} for each in scored]
        record |= {"finished": True, "seconds": state.seconds, "results": results}
        if self.parent:
            new = next((each.held_out for each in self.data.values()), None)
            record["retention"] = self.parent.retention(scorer, scored, new, progress)
        if cluster.is_chief:
            write_results(self.run_dir, net, digests, scored, record)

    def _network(self) -> VirtualNetwork:
        tasks, layout = self.architecture.tasks, self.architecture.layout
        seed, dtype = self.settings.seed, self._dtype
        if self.parent and layout.spans:
            return regrouped(self.parent.net, self.architecture, self.data, dtype)
        if self.parent:
            return grow(self.parent.net, tasks[-1], layout, seed=seed, dtype=dtype)
        return VirtualNetwork(tasks, self.architecture.backbone, layout, seed=seed, dtype=dtype)

    @property
    def _dtype(self) -> str:
        return hardware.dtype_policy(self.settings.precision) if self.plan.stepped else "float32"

    def _announce(self, net: VirtualNetwork, recipe: Recipe) -> None:
        steps = f"{counted(recipe.epochs, 'epoch')}, batches of {recipe.batch_size}"
        _log.info(
            "Training %s with %s in %s, on %s: %s.",
            net.architecture.backbone.name,
            counted(len(net.layout.widths), "unit"),
            net.compute_dtype,
            hardware.in_words(self.cluster.replicas, self.cluster.workers),
            steps if self.plan.stepped else "heads on the frozen trunk",
        )

    def _start(self, scorer: Scorer, progress: Progress) -> None:
        """All that comes before the first step: pretrained weights, and the solved phases."""
        net, seed = scorer.net, self.settings.seed
        if self.pretrained:
            warm_start(net, self.pretrained, self.data, seed, self.cluster, progress)
        for task in (task for phase in self.plan.phases if phase.solved for task in phase.labelled):
            fit_heads(scorer, task, self.data[net.layout.names[task - 1]], seed, progress)

    def _record(self, recipe: Recipe) -> dict[str, Any]:
        # These do not decide the weights, or do so only through the data's fingerprint.
        free = ("device", "strategy", "jit_compile", "checkpoint_seconds", "skip_unreadable")
        settings = {k: v for k, v in dataclasses.asdict(self.settings).items() if k not in free}
        if self.plan.stepped:  # Otherwise only tuning takes steps, by numbers of its own.
            settings |= {key: value for key, value in vars(recipe).items() if key in settings}
            del settings["tune"]
        settings["recipe"] = recipe.name
        data = {
            name: {
                "trained": True,
                "source": data.source,
                "read_as": data.layout,
                "fingerprint": data.fingerprint,
                "train": len(data.train),
                "held_out": len(data.held_out),
                "held_out_digest": data.held_out_digest,
                "split_made": data.split_made,
                "flip": data.flip,
                "crop": data.crop,
                "skipped": len(data.skipped),
                "skipped_files": data.skipped,
            }
            for name, data in self.data.items()
        }
        dtype = self._dtype
        used = {"replicas": self.cluster.replicas, "workers": self.cluster.workers, "dtype": dtype}
        return {
            "format_version": RUN_FORMAT,
            "command": "extend" if self.parent else "train",
            "finished": False,
            "settings": {**self.choices, **settings},
            "default_batch_size": self.settings.batch_size is None,
            "frozen_trunk": self.plan.tunable and (not self.parent or self.parent.frozen_trunk),
            "parent": self.parent.identity() if self.parent else None,
            "pretrained": self.pretrained.identity() if self.pretrained else None,
            "data": (self.parent.inherited_data() if self.parent else {}) | data,
            "architecture": self.architecture.to_json(),
            "versions": hardware.versions(),
            "hardware": hardware.describe() | used,
            "results": [],
            "retention": [],
        }
