"""The one training loop, for every method and every strategy."""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from signal import SIGTERM
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.data import Data
from dvn_tf.errors import DvnError, Stopped
from dvn_tf.network.balance import Balance
from dvn_tf.network.growth import inherit
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.network.objective import Objective
from dvn_tf.network.optimizers import FusedAdam, FusedNesterov
from dvn_tf.spec.accuracy import top_levels_in_words
from dvn_tf.spec.phases import Phase
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.recipe import Recipe
from dvn_tf.spec.settings import Settings
from dvn_tf.storage import runs
from dvn_tf.training import checkpoints
from dvn_tf.training.cluster import Cluster
from dvn_tf.training.folder import MetricsLog
from dvn_tf.training.scoring import Scorer
from dvn_tf.training.signals import caught_signals

# Curves should cost a few per cent of a run: short epochs are scored only now and then, and a
# large held-out part through a sample. The last epoch, like the results, uses all of it.
LEAST_STEPS_BETWEEN_SCORES = 40
LEAST_CURVE_IMAGES = 500
CURVE_IMAGES_PER_TRAINING_IMAGE = 0.04

_log = logging.getLogger(__name__)


@dataclass
class Loop:
    """Trains `net` through its phases, from wherever `state` stands."""

    net: VirtualNetwork
    old: VirtualNetwork | None
    data: Mapping[str, Data]
    recipe: Recipe
    settings: Settings
    cluster: Cluster
    scorer: Scorer
    run_dir: Path
    state: checkpoints.State
    from_nothing: bool

    def run(self, phases: Sequence[Phase], progress: Progress) -> None:
        """Returns once every step is done."""
        state, spans = self.state, self.recipe.spans(phases)
        self._metrics = MetricsLog(self.run_dir, state.history) if self.cluster.is_chief else None
        self._saved_at = time.monotonic()
        self._started_at = self._saved_at - state.seconds
        if state.step:
            _log.info("Continuing from step %d of %d.", state.step, spans[-1].stop)
            self._restore({weight.name: weight for _, weight in self.net.parts()})
        for phase, span in zip(phases, spans, strict=True):
            if span and state.step < span.stop:
                self._run_phase(phase, span, spans[-1].stop, progress)

    def _run_phase(self, phase: Phase, span: range, last_step: int, progress: Progress) -> None:
        state, recipe = self.state, self.recipe
        # Input layers that have learnt anything differ, so only a run's first steps can tie them.
        tie = self.from_nothing and span.start == 0
        optimizer, variables = self._compile(phase, tie)
        if state.step > span.start:
            self._restore(variables)
        elif phase.starts_from:
            for task in phase.labelled:
                inherit(self.net, phase.starts_from, self.net, task)
        if state.step == 0 and self.net.update.balance:
            self.net.update.balance.equalise()
        names = [self.net.tasks[task - 1].name for task in phase.labelled]
        data = {name: self.data[name] for name in names}
        batches = self.cluster.batches(data, recipe.batch_size, self.settings.seed, state.step)
        step = self._step_function(optimizer)
        with caught_signals() as caught:
            while state.step < span.stop:
                rate = recipe.rate(state.step - span.start, len(span))
                scores, signal = step(next(batches), np.float32(rate), np.float32(caught.number))
                scores, signal = scores.numpy().astype(np.float64), int(signal)
                state.step += 1
                self._check_finite(scores)
                state.totals = (scores + (state.totals or 0)).tolist()
                progress("training", state.step, last_step)
                epoch_over = state.step % recipe.steps_per_epoch == 0 or state.step == last_step
                if epoch_over:
                    self._end_epoch(phase, rate, last_step)
                due = time.monotonic() - self._saved_at >= self.settings.checkpoint_seconds
                if epoch_over or due or signal:
                    self._save(variables)
                if signal:
                    raise Stopped(
                        f"stopped at step {state.step:,} of {last_step:,}, and saved; "
                        "run the same command again to continue",
                        caught.number or SIGTERM,  # `signal` is a sum over the replicas.
                    )
        if caught.number and self.cluster.workers == 1:
            self._save(variables)
            raise Stopped(
                "stopped, and saved; run the same command again to continue", caught.number
            )

    def _compile(self, phase: Phase, tie: bool) -> tuple[Any, dict[str, keras.Variable]]:
        """A fresh optimizer, and its variables under the names that checkpoints give them."""
        net, objective = self.net, Objective(self.net, phase, self.old)
        with self.cluster.strategy.scope():
            kind = FusedAdam if self.recipe.name == "fine_tune" else FusedNesterov
            optimizer = kind({weight.name: phase.rate(part) for part, weight in net.parts()})
            net.compile(
                optimizer,
                weight_decay=self.recipe.weight_decay,
                sample_levels=self.settings.sample_levels,
            )
            net.update.objective, net.update.seed = objective, self.settings.seed
            if self.recipe.name == "balanced":
                net.update.balance = Balance(objective, self.settings.sample_levels, tie)
            net.optimizer.build(list(objective.weights.values()))
        variables = optimizer.named_slots() | {"optimizer.iterations": optimizer.iterations}
        if net.optimizer is not optimizer:
            variables["loss_scale.scale"] = net.optimizer.dynamic_scale
            variables["loss_scale.steps"] = net.optimizer.step_counter
        return optimizer, variables

    def _step_function(self, optimizer: Any) -> Callable[..., tuple[tf.Tensor, tf.Tensor]]:
        strategy = self.cluster.strategy

        def on_replica(batch: Any, signal: tf.Tensor) -> tf.Tensor:
            # A signal to any worker travels with the scores, so all stop at the same step.
            by_number = {self.net.layout.locate(name)[0]: pair for name, pair in batch.items()}
            return tf.concat([self.net.update(by_number), tf.fill((1, 3), signal)], axis=0)

        @tf.function(autograph=False)
        def step(batch: Any, rate: tf.Tensor, signal: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            optimizer.learning_rate = rate
            table = strategy.reduce("SUM", strategy.run(on_replica, (batch, signal)), axis=None)
            return table[:-1], table[-1, 0]

        return lambda batch, rate, signal: step(batch, tf.constant(rate), tf.constant(signal))

    def _check_finite(self, scores: np.ndarray) -> None:
        if not np.isfinite(scores).all():
            task, level = self.net.layout.pairs()[int(np.argmin(np.isfinite(scores[:, 0])))]
            raise self._diverged(
                f'the loss of task "{self.net.layout.names[task - 1]}", level {level}'
            )

    def _diverged(self, what: str) -> DvnError:
        return DvnError(
            f"{what} turned to NaN or infinity at step {self.state.step:,}, so the run stopped. "
            f"Try a learning_rate below {self.recipe.learning_rate:g}, or precision=float32, "
            "in a new run_dir"
        )

    def _end_epoch(self, phase: Phase, rate: float, last_step: int) -> None:
        state, per_epoch = self.state, self.recipe.steps_per_epoch
        epoch, epochs = math.ceil(state.step / per_epoch), math.ceil(last_step / per_epoch)
        rows = {}
        for (task, level), (loss, hits, images) in zip(
            self.net.layout.pairs(), state.totals, strict=True
        ):
            if images:
                name = self.net.tasks[task - 1].name
                share = "train_accuracy" if name in self.data else "agreement"
                rows[name, level] = {"loss": loss / images, share: hits / images}
        held_out = []
        if epoch == epochs or epoch % math.ceil(LEAST_STEPS_BETWEEN_SCORES / per_epoch) == 0:
            seen = per_epoch * self.recipe.batch_size
            most = max(LEAST_CURVE_IMAGES, round(seen * CURVE_IMAGES_PER_TRAINING_IMAGE))
            for task in phase.labelled:
                split = self.data[self.net.tasks[task - 1].name].held_out
                held_out += self.scorer.rows(task, split, None if epoch == epochs else most)
        for row in held_out:
            rows.setdefault((row["task"], row["level"]), {}).update(
                accuracy=row["accuracy"], examples=row["examples"]
            )
        line = {
            "epoch": epoch,
            "step": state.step,
            "phase": phase.name,
            "learning_rate": rate,
            "loss": sum(row.get("loss", 0) for row in rows.values()),
            "levels": [{"task": t, "level": level, **row} for (t, level), row in rows.items()],
        }
        state.history.append(line)
        state.totals = []
        if self._metrics:
            self._metrics.append(line)
        if held_out:
            scores = top_levels_in_words(held_out)
            _log.info("epoch %d/%d: loss %.3f; held out, %s", epoch, epochs, line["loss"], scores)

    def _save(self, optimizer_variables: Mapping[str, keras.Variable]) -> None:
        self._saved_at = time.monotonic()
        self.state.seconds = self._saved_at - self._started_at
        variables = {w.name: w for _, w in self.net.parts()} | dict(optimizer_variables)
        self.state.arrays = {name: variable.numpy() for name, variable in variables.items()}
        if not all(np.isfinite(array).all() for array in self.state.arrays.values()):
            raise self._diverged("the weights")
        if self.cluster.is_chief:
            checkpoints.save(self.run_dir / runs.CHECKPOINTS, self.state)

    def _restore(self, variables: Mapping[str, keras.Variable]) -> None:
        for name, variable in variables.items():
            if name in self.state.arrays:
                variable.assign(self.state.arrays[name])
            elif not name.startswith("loss_scale"):  # other hardware may have had no use for it
                raise DvnError(
                    f"the checkpoint in {self.run_dir} is another run's: it lacks {name}"
                )
