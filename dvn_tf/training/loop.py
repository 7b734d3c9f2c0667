"""The one loop around `train_step`, for every method and every strategy."""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from signal import SIGTERM

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.data import Data
from dvn_tf.errors import DvnError, Stopped
from dvn_tf.evaluation.scoring import Scorer
from dvn_tf.network.cpu.threads import on_cpu
from dvn_tf.network.growth import inherit
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.network.objective import Objective
from dvn_tf.network.optimizers import FusedOptimizer
from dvn_tf.spec.phases import Phase
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.recipe import Recipe
from dvn_tf.spec.settings import Settings
from dvn_tf.spec.targets import top_levels_in_words
from dvn_tf.storage import files, runs
from dvn_tf.training import checkpoints
from dvn_tf.training.callbacks import Callbacks
from dvn_tf.training.cluster import Cluster
from dvn_tf.training.folder import MetricsLog
from dvn_tf.training.signals import caught_signals

# Curves should cost a few per cent of a run: short epochs are scored only now and then, and a
# large held-out part through a sample. The last epoch, like the results, uses all of it.
MIN_STEPS_BETWEEN_SCORES = 40
MIN_CURVE_IMAGES = 500
CURVE_IMAGES_PER_TRAINING_IMAGE = 0.04
# A GPU is kept busy by queueing this many steps before any score is read.
STEPS_BETWEEN_WAITS = 16

_log = logging.getLogger(__name__)


@dataclass
class Loop:
    """Trains `net` through its phases, from the newest checkpoint in `run_dir` if there is one."""

    net: VirtualNetwork
    old: VirtualNetwork | None
    data: Mapping[str, Data]
    recipe: Recipe
    settings: Settings
    cluster: Cluster
    scorer: Scorer
    run_dir: Path
    from_scratch: bool = False

    def run(
        self,
        phases: Sequence[Phase],
        progress: Progress,
        callbacks: Sequence[keras.callbacks.Callback] = (),
    ) -> float:
        """Ends once every step is done, or a callback has stopped the training.

        Returns the seconds that had been spent before the checkpoint that it continued from.
        """
        self.state = checkpoints.decode(self.cluster.from_chief(self._newest_checkpoint))
        earlier_seconds = self.state.seconds
        state, ranges, per_epoch = (
            self.state,
            self.recipe.step_ranges(phases),
            self.recipe.steps_per_epoch,
        )
        self._last_step = ranges[-1].stop
        self._metrics = MetricsLog(self.run_dir, state.history) if self.cluster.is_chief else None
        self._saved_at = time.monotonic()
        self._started_at = self._saved_at - state.seconds
        if state.step:
            _log.info("Continuing from step %d of %d.", state.step, self._last_step)
            self._restore({weight.name: weight for weight in self.net.weights})
        epochs = math.ceil(self._last_step / per_epoch)
        self._callbacks = Callbacks(callbacks, self.net, self.data, epochs=epochs, steps=per_epoch)
        self._in_epoch, self._has_started, self.net.stop_training = False, False, False
        for phase, steps in zip(phases, ranges, strict=True):
            if steps and state.step < steps.stop and not self.net.stop_training:
                self._run_phase(phase, steps, progress)
        if self._has_started:
            self._callbacks.on_train_end()
        return earlier_seconds

    def _newest_checkpoint(self) -> bytes:
        with files.writing(self.run_dir):
            self.run_dir.mkdir(parents=True, exist_ok=True)
        return checkpoints.newest(self.run_dir / runs.CHECKPOINTS)

    def _run_phase(self, phase: Phase, steps: range, progress: Progress) -> None:
        state, recipe, last_step = self.state, self.recipe, self._last_step
        # Input layers that have learnt anything differ, so only a run's first steps can tie them.
        optimizer, variables = self._compile(phase, tie=self.from_scratch and steps.start == 0)
        if state.step > steps.start:
            self._restore(variables)
        elif phase.starts_from:
            for task in phase.labelled:
                inherit(self.net, phase.starts_from, self.net, task)
        if state.step == 0 and self.net.objective.balance:
            self.net.objective.balance.equalise()
        if not self._has_started:
            self._callbacks.on_train_begin()
            self._has_started = True
        names = [self.net.tasks[task - 1].name for task in phase.labelled]
        batches = self.cluster.batches(
            {name: self.data[name] for name in names},
            recipe.batch_size,
            self.settings.seed,
            state.step,
        )

        step, pending = self._step_function(optimizer), []
        queue_length = 1 if on_cpu() or self._callbacks.callbacks else STEPS_BETWEEN_WAITS
        with caught_signals() as caught:
            while state.step < steps.stop and not self.net.stop_training:
                epoch, number = divmod(state.step, recipe.steps_per_epoch)
                if not self._in_epoch:
                    self._callbacks.on_epoch_begin(epoch)
                self._callbacks.on_train_batch_begin(number)
                rate = recipe.rate(state.step - steps.start, len(steps))
                pending.append(step(next(batches), tf.constant([rate, caught.number], tf.float32)))
                state.step += 1
                self._in_epoch = state.step % recipe.steps_per_epoch > 0 and state.step < last_step
                if self._in_epoch and state.step < steps.stop and len(pending) < queue_length:
                    continue
                signal, pending = self._collect(pending, number), []
                progress("training", state.step, last_step)
                if epoch_over := not self._in_epoch or self.net.stop_training:
                    self._end_epoch(phase, rate, last_step)
                due = time.monotonic() - self._saved_at >= self.settings.checkpoint_seconds
                if epoch_over or due or signal:
                    self._save(variables)
                if signal:
                    raise Stopped(
                        f"stopped at step {state.step:,} of {last_step:,}, and saved; "
                        "run the same command again to continue",
                        caught.number or SIGTERM,
                    )
        if caught.number and self.cluster.workers == 1:
            self._save(variables)
            raise Stopped(
                "stopped, and saved; run the same command again to continue", caught.number
            )

    def _compile(self, phase: Phase, tie: bool) -> tuple[FusedOptimizer, dict[str, keras.Variable]]:
        """A fresh optimizer, and its variables under the names that checkpoints give them."""
        net, recipe, settings = self.net, self.recipe, self.settings
        objective = Objective(
            net.body,
            phase,
            self.old.body if self.old else None,
            class_weights={} if recipe.name == "paper" else self._rare_class_weights(),
            decay=recipe.weight_decay,
            balanced=recipe.name == "balanced",
            tie_inputs=tie,
            sample_levels=settings.sample_levels,
            drift_weight=recipe.drift_weight,
            seed=settings.seed,
        )
        with self.cluster.strategy.scope():
            net.compile_phase(objective, recipe, settings.jit_compile)
        scaled = isinstance(net.optimizer, keras.optimizers.LossScaleOptimizer)
        optimizer: FusedOptimizer = net.optimizer.inner_optimizer if scaled else net.optimizer
        variables = optimizer.named_slots() | {"optimizer.iterations": optimizer.iterations}
        if scaled:
            variables["loss_scale.scale"] = net.optimizer.dynamic_scale
            variables["loss_scale.steps"] = net.optimizer.step_counter
        return optimizer, variables

    def _rare_class_weights(self) -> dict[str, list[float]]:
        """Weights for the tasks that have a rare class, which the plain loss would never answer."""
        targets = {name: self.net.architecture.task(name).target for name in self.data}
        weights = {n: targets[n].class_weights(data.train.labels) for n, data in self.data.items()}
        return {name: each for name, each in weights.items() if each}

    def _step_function(self, optimizer: FusedOptimizer) -> Callable[[object, tf.Tensor], tf.Tensor]:
        """From a batch, and the rate and any signal, to the rows of `Totals`."""
        net, strategy = self.net, self.cluster.strategy

        def on_replica(batch: object, signal: tf.Tensor) -> tf.Tensor:
            net.train_step(batch)
            # A signal to any worker travels with the scores, so all stop at the same step.
            return tf.concat([net.scores.drain()[:-1], tf.fill((1, 3), signal)], axis=0)

        @tf.function(autograph=False)
        def step(batch: object, rate_and_signal: tf.Tensor) -> tf.Tensor:
            optimizer.learning_rate, signal = tf.unstack(rate_and_signal)
            return strategy.reduce("SUM", strategy.run(on_replica, (batch, signal)), axis=None)

        return step

    def _collect(self, tables: Sequence[tf.Tensor], batch: int) -> bool:
        """Waits for some steps' scores. Returns whether any worker has had a signal."""
        totals = np.array(self.state.totals or 0.0)
        for table in map(np.asarray, tables):
            self._check_finite(table[:-1])
            totals = totals + table[:-1].astype(np.float64)
        self.state.totals = totals.tolist()
        self._callbacks.on_train_batch_end(batch, self._callbacks.logs(totals))
        return bool(table[-1, 0])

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
                name, target = self.net.tasks[task - 1].name, self.net.tasks[task - 1].target
                metric = f"train_{target.step_metric}" if name in self.data else "agreement"
                rows[name, level] = {"loss": loss / images, metric: hits / images}
        held_out = []
        if epoch == epochs or epoch % math.ceil(MIN_STEPS_BETWEEN_SCORES / per_epoch) == 0:
            seen = per_epoch * self.recipe.batch_size
            max_images = max(MIN_CURVE_IMAGES, round(seen * CURVE_IMAGES_PER_TRAINING_IMAGE))
            for task in phase.labelled:
                split = self.data[self.net.tasks[task - 1].name].held_out
                held_out += self.scorer.rows(task, split, None if epoch == epochs else max_images)
        for row in held_out:
            metric = self.net.architecture.task(row["task"]).target.metric
            scores = {metric: row[metric], "examples": row["examples"]}
            rows.setdefault((row["task"], row["level"]), {}).update(scores)
        line = {
            "epoch": epoch,
            "step": state.step,
            "phase": phase.name,
            "learning_rate": rate,
            "loss": sum(row.get("loss", 0) for row in rows.values()),
            "levels": [{"task": t, "level": level, **row} for (t, level), row in rows.items()],
        }
        state.history.append(line)
        totals, state.totals = np.array(state.totals), []
        if self._metrics:
            self._metrics.append(line)
        if held_out:
            words = top_levels_in_words(held_out)
            _log.info("epoch %d/%d: loss %.3f; held out, %s", epoch, epochs, line["loss"], words)
        self._callbacks.end_epoch(epoch - 1, totals)

    def _save(self, optimizer_variables: Mapping[str, keras.Variable]) -> None:
        self._saved_at = time.monotonic()
        self.state.seconds = self._saved_at - self._started_at
        variables = {w.name: w for w in self.net.weights} | dict(optimizer_variables)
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
