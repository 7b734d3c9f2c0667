"""One run from start to end: its folder, its network, the loop, and the results."""

import contextlib
import dataclasses
import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras

from dvn_tf.data import Data
from dvn_tf.errors import DvnError
from dvn_tf.network.growth import grow
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.network.sampling import check_nested
from dvn_tf.pretrained.timm import Pretrained
from dvn_tf.report.page import write_report
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.phases import Plan
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.recipe import Recipe
from dvn_tf.spec.settings import Settings
from dvn_tf.storage import runs
from dvn_tf.storage.digests import Digests
from dvn_tf.storage.formats import RUN_FORMAT
from dvn_tf.training import checkpoints, folder, hardware
from dvn_tf.training.cluster import Cluster
from dvn_tf.training.held_out import digests_of
from dvn_tf.training.loop import Loop
from dvn_tf.training.parent import Parent
from dvn_tf.training.results import write_results
from dvn_tf.training.scoring import Scorer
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
        return dataclasses.replace(self, data=data)._execute(progress)

    @property
    def _inherited_digests(self) -> Digests:
        return self.parent.digests if self.parent else Digests()

    def _execute(self, progress: Progress) -> list[dict[str, Any]]:
        cluster = self.cluster
        if self.settings.sample_levels:
            check_nested(self.architecture.layout)
        largest = max(len(data.train) for data in self.data.values())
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
                with folder.naming_lack_of_memory(self.run_dir, recipe.batch_size):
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
        if record.get("default_batch_size") and not settings.batch_size:
            settings = dataclasses.replace(settings, batch_size=began["batch_size"])
        if settings.recipe == "default":
            plain = self.parent or began.get("recipe") == "plain"
            settings = dataclasses.replace(settings, recipe="plain" if plain else "balanced")
        recipe, at_usual_rate = (
            Recipe.of(
                dataclasses.replace(settings, learning_rate=rate), images, self.cluster.replicas
            )
            for rate in (settings.learning_rate, None)
        )
        # There, `balanced` set its decay by its usual learning rate, whatever rate was given.
        if began.get("weight_decay") == at_usual_rate.weight_decay:
            return dataclasses.replace(recipe, weight_decay=at_usual_rate.weight_decay)
        return recipe

    def _train(self, record: dict[str, Any], recipe: Recipe, progress: Progress) -> None:
        cluster, old = self.cluster, self.parent.net if self.parent else None
        stored = cluster.from_chief(lambda: checkpoints.newest(self.run_dir / runs.CHECKPOINTS))
        state = checkpoints.decode(stored)
        del stored
        with cluster.strategy.scope():
            net = self._network()
        _log.info(
            "Training %s with %d units in %s, on %s: %d epochs, batches of %d.",
            *(net.architecture.backbone.name, len(net.layout.widths), net.compute_dtype),
            hardware.in_words(cluster.replicas, cluster.workers),
            *(recipe.epochs, recipe.batch_size),
        )
        if self.pretrained and not state.step:
            warm_start(net, self.pretrained, self.data, self.settings.seed, cluster, progress)
        scorer = Scorer(net, cluster)
        fresh = not (self.parent or self.pretrained)
        digests = self._inherited_digests | digests_of(self.data)
        unseen = to_score(self.parent.held_out if self.parent else {}, self.data, digests)
        data = {n: dataclasses.replace(d, held_out=unseen[n].images) for n, d in self.data.items()}
        loop = Loop(
            net, old, data, recipe, self.settings, cluster, scorer, self.run_dir, state, fresh
        )
        loop.run(self.plan.phases, progress, self.callbacks)

        scored = [
            answers
            for name, each in unseen.items()
            for answers in scorer.score(net.layout.locate(name)[0], each.images, progress)
        ]
        results = [each.accuracy() | {"seen": unseen[each.task.name].seen} for each in scored]
        record |= {"finished": True, "seconds": state.seconds, "results": results}
        if self.parent:
            (new,) = self.data.values()
            record["retention"] = self.parent.retention(scorer, scored, new.held_out, progress)
        if cluster.is_chief:
            write_results(self.run_dir, net, digests, scored, record)

    def _network(self) -> VirtualNetwork:
        tasks, layout = self.architecture.tasks, self.architecture.layout
        seed, dtype = self.settings.seed, hardware.dtype_policy(self.settings.precision)
        if self.parent:
            return grow(self.parent.net, tasks[-1], layout, seed=seed, dtype=dtype)
        return VirtualNetwork(tasks, self.architecture.backbone, layout, seed=seed, dtype=dtype)

    def _record(self, recipe: Recipe) -> dict[str, Any]:
        # These do not decide the weights, or do so only through the data's fingerprint.
        free = ("device", "strategy", "jit_compile", "checkpoint_seconds", "skip_unreadable")
        settings = {k: v for k, v in dataclasses.asdict(self.settings).items() if k not in free}
        settings |= {key: value for key, value in vars(recipe).items() if key in settings}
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
        dtype = hardware.dtype_policy(self.settings.precision)
        used = {"replicas": self.cluster.replicas, "workers": self.cluster.workers, "dtype": dtype}
        return {
            "format_version": RUN_FORMAT,
            "command": "extend" if self.parent else "train",
            "finished": False,
            "settings": {**self.choices, **settings},
            "default_batch_size": self.settings.batch_size is None,
            "parent": self.parent.identity() if self.parent else None,
            "pretrained": self.pretrained.identity() if self.pretrained else None,
            "data": (self.parent.inherited_data() if self.parent else {}) | data,
            "architecture": self.architecture.to_json(),
            "versions": hardware.versions(),
            "hardware": hardware.describe() | used,
            "results": [],
            "retention": [],
        }
