"""`Trainer`: Keras' `compile`, `fit` and steps, for a network of several tasks and levels."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import keras
import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.layers import LevelBatchNormalization
from dvn_tf.layers.body import Body
from dvn_tf.layers.slices import SlicedWeight, WeightView
from dvn_tf.network import fitting, optimizers, options, sampling
from dvn_tf.network.batches import Batch, ByTask, explaining_bad_labels, unpack
from dvn_tf.network.losses import Logits
from dvn_tf.network.objective import Objective
from dvn_tf.network.scores import Scores
from dvn_tf.network.terms import Result, TermGradients
from dvn_tf.spec.phases import Phase
from dvn_tf.spec.recipe import Recipe
from dvn_tf.spec.settings import Settings

DEFAULT_DECAY = 1e-4
_USUAL_IMAGES = 50_000  # what a recipe assumes until `fit` knows better


class Trainer(keras.Model):
    """The training half of `VirtualNetwork`, which sets `body` and has the `call`."""

    body: Body

    def compile(
        self,
        optimizer: Any = None,
        loss: Any = None,
        loss_weights: Any = None,
        metrics: Any = None,
        weighted_metrics: Any = None,
        *,
        recipe: str | None = None,
        learning_rate: float | None = None,
        weight_decay: float | None = None,
        sample_levels: bool = False,
        jit_compile: bool | str = False,
        **kwargs: Any,
    ) -> None:
        """Keras' `compile`. Each loss and metric applies to every level of its tasks.

        Args:
            optimizer: By default the recipe's, with its schedule, or else plain SGD.
            loss: One that takes logits, or {task: loss}. By default the paper's cross-entropy.
            loss_weights: {task: weight}, or {"TASK_levelL": weight}.
            metrics: A list, or {task: list}. They are logged as TASK_levelL_NAME.
            weighted_metrics: The same, with the sample weights.
            recipe: A recipe of `dvn train`, stretched to the epochs and the data of `fit`.
            learning_rate: The peak rate of the recipe's optimizer, in place of the recipe's.
            weight_decay: The L2 decay of the kernels: the recipe's, or else 0.0001.
            sample_levels: A step trains each task's lowest level, its top one, and one other.
            jit_compile: As in Keras, but off by default.
            **kwargs: As in Keras.
        """
        layout = self.body.layout
        chosen: dict[str, Any] = {"learning_rate": learning_rate, "weight_decay": weight_decay}
        numbers = Recipe.of(Settings(recipe=recipe or "paper", **chosen), _USUAL_IMAGES)
        scheduled = recipe is not None and optimizer is None
        if learning_rate is not None and not scheduled:
            raise DvnError(
                "learning_rate is for a recipe's own optimizer; give it to your optimizer"
            )
        if sample_levels:
            sampling.check_nested(layout)
        objective = Objective(
            self.body,
            Phase("joint", range(1, len(layout.table) + 1)),
            losses=options.read_losses(layout, loss),
            weights=options.read_loss_weights(layout, loss_weights),
            decay=numbers.weight_decay if recipe or weight_decay is not None else DEFAULT_DECAY,
            balanced=recipe == "balanced",
            sample_levels=sample_levels,
        )
        if scheduled:
            optimizer = optimizers.for_recipe(numbers.name)(numbers.learning_rate)
        given = {"loss": loss, "loss_weights": loss_weights, "metrics": metrics}
        given |= {"weighted_metrics": weighted_metrics, "sample_levels": sample_levels}
        given |= {"recipe": recipe, "jit_compile": jit_compile, **chosen, **kwargs}
        extra_metrics = options.read_metrics(layout, metrics, weighted_metrics)
        super().compile(optimizer or "sgd", jit_compile=jit_compile, **kwargs)
        self._remember(given, scheduled, extra_metrics)
        self.set_objective(objective)

    def compile_phase(self, objective: Objective, recipe: Recipe, jit_terms: bool) -> None:
        """`compile` for one phase of a run, whose loop sets the learning rate itself."""
        optimizer = optimizers.for_recipe(recipe.name)(recipe.learning_rate)
        rates = {weight.name: objective.phase.rate(part) for part, weight in self.body.parts()}
        for name, depth in self.body.depths().items():
            rates[name] *= recipe.first_block_rate ** (1 - depth)
        optimizer.scale_rates(rates)
        super().compile(optimizer, jit_compile=False)
        self._remember({"recipe": recipe.name, "weight_decay": recipe.weight_decay}, True, {})
        self.set_objective(objective, jit_terms)
        self.optimizer.build(list(objective.trained().values()))

    def set_objective(self, objective: Objective, jit_terms: bool = False) -> None:
        """Makes `train_step` minimise this. For `jit_terms`, see `TermGradients`."""
        self.objective, self.train_function = objective, None
        self.terms = TermGradients(objective, jit_terms)

    def fit(self, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        """Keras' `fit`, on {task: (images, labels)}. `class_weight` is {task: {class: weight}}."""
        if not self.compiled:
            raise DvnError("call compile() before fit()")
        bound = inspect.signature(super().fit).bind(*args, **kwargs)
        bound.apply_defaults()
        given, config = bound.arguments, self._compiled_with()
        callbacks = given["callbacks"] or []
        callbacks = list(getattr(callbacks, "callbacks", None) or tf.nest.flatten(callbacks))
        fitting.prepare_callbacks(callbacks, self._scheduled)
        by_class = options.read_class_weights(self.body.architecture, given.pop("class_weight"))
        changes: dict[str, Any] = {}
        if by_class != self.objective.class_weights:
            changes["class_weights"] = by_class
        if config["recipe"]:
            chosen = {
                name: config.get(name) for name in ("recipe", "learning_rate", "weight_decay")
            }
            recipe = fitting.recipe_for(chosen, given)
            changes["decay"] = recipe.weight_decay
            if self._scheduled:
                given["callbacks"] = [fitting.Schedule(recipe), *callbacks]
            if self.objective.balanced and self._is_untrained():
                changes["tie_inputs"] = True
        if changes:  # They depend on the data, which `compile` did not know.
            self.set_objective(dataclasses.replace(self.objective, **changes))
        if changes.get("tie_inputs") and self.objective.balance:
            self.objective.balance.equalise()
        with explaining_bad_labels():
            return super().fit(**given)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        """Keras' `evaluate`, on the batches of `fit`."""
        with explaining_bad_labels():
            return super().evaluate(*args, **kwargs)

    def compute_loss(
        self,
        x: ByTask | None = None,
        y: ByTask | None = None,
        y_pred: Logits | None = None,
        sample_weight: ByTask | None = None,
        training: bool = True,
    ) -> tf.Tensor:
        """The paper's sum. Each argument goes by task name, and `y_pred[task]` by level."""
        loss = self.objective.loss(y or {}, y_pred or {}, sample_weight or {})
        return loss + sum(self.losses) / tf.distribute.get_strategy().num_replicas_in_sync

    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        """One update from the summed losses of every level of every task in the batch."""
        objective, optimizer = self.objective, self.optimizer
        batch = objective.complete(unpack(self.body.architecture, data))
        if not optimizer.built:
            optimizer.build(list(objective.trained().values()))
        scale = tf.convert_to_tensor(optimizer.scale_loss(1.0))
        if self._is_a_plain_sum():
            # Keras may hand back the variable itself, which must be read before the update.
            step = tf.convert_to_tensor(keras.ops.convert_to_tensor(optimizer.iterations))
            result = self.terms(batch, step, scale)
        else:
            result = self._on_one_tape(batch, scale)
        if gradients := objective.finish(result.gradients, scale):
            optimizer.apply_gradients(optimizers.sync_overflow(optimizer, gradients))
        else:
            warnings.warn("The batch reaches no trainable weight.", stacklevel=1)
        self.scores.update(batch, result.logits, result.loss, objective.distilled, result.ran)
        return self.compute_metrics(batch.images, batch.labels, result.logits, batch.weights)

    def test_step(self, data: Any) -> dict[str, tf.Tensor]:
        """Scores every level of every task in the batch."""
        batch = unpack(self.body.architecture, data)
        logits, loss = self._logits_and_loss(batch, training=False)
        self.scores.update(batch, logits, loss)
        return self.compute_metrics(batch.images, batch.labels, logits, batch.weights)

    @property
    def metrics(self) -> list[keras.metrics.Metric]:
        # The first of Keras' own would track a loss that it never computes.
        return [*self.scores.metrics, *super().metrics[1:]] if self.compiled else []

    def get_compile_config(self) -> dict[str, Any]:
        if not self.compiled:
            return {}
        optimizer = None if self._scheduled else self.optimizer
        return keras.saving.serialize_keras_object(self._compiled_with() | {"optimizer": optimizer})

    def compile_from_config(self, config: Mapping[str, Any]) -> None:
        self.compile(**keras.saving.deserialize_keras_object(config))
        self.optimizer.build(list(self.objective.trained().values()))

    def _logits_and_loss(self, batch: Batch, training: bool) -> tuple[Any, tf.Tensor]:
        levels = self.body.layout.levels
        logits = {
            task: {level: self(images, task, level, training=training) for level in levels(task)}
            for task, images in batch.images.items()
        }
        told = "training" in inspect.signature(self.compute_loss).parameters
        arguments = batch.images, batch.labels, logits, batch.weights or None
        compute_loss: Callable[..., tf.Tensor] = self.compute_loss
        return logits, compute_loss(*arguments, **{"training": training} if told else {})

    def _on_one_tape(self, batch: Batch, scale: tf.Tensor) -> Result:
        """The step as Keras has it, for any `call` and any `compute_loss`."""
        if self.objective.sample_levels:
            raise DvnError(
                "sample_levels cannot work with an overridden call or compute_loss, or with "
                "regularizers, as those see every level; leave it out"
            )
        with tf.GradientTape() as tape:
            logits, loss = self._logits_and_loss(batch, training=True)
        weights = self.objective.trained()
        gradients = tape.gradient(loss, {name: w.value for name, w in weights.items()}, scale)
        found = {
            WeightView(SlicedWeight({}, {(): weight}), ()): (gradients[name], weight.value)
            for name, weight in weights.items()
            if gradients[name] is not None
        }
        return Result(loss, found, logits, {})

    def _is_a_plain_sum(self) -> bool:
        """Whether the loss is known to be a sum of terms that each need one level alone."""
        own_loss = (
            "compute_loss" in vars(self) or type(self).compute_loss is not Trainer.compute_loss
        )
        return not (own_loss or self._has_its_own_call() or self.losses)

    def _has_its_own_call(self) -> bool:
        """Whether a subclass has overridden the network's `call`."""
        raise NotImplementedError

    def _remember(self, arguments: dict[str, Any], scheduled: bool, metrics: Any) -> None:
        self.scores = Scores(self.body.architecture, metrics)
        # As a function, since Keras would track the metrics in a dictionary.
        self._compiled_with, self._scheduled = arguments.copy, scheduled

    def _is_untrained(self) -> bool:
        norms = [x for x in self.body.layers if isinstance(x, LevelBatchNormalization)]
        return bool(norms) and all(rate.numpy() == 1 for x in norms for rate in x.rates.values())
