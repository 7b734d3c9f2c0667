"""Fits a recipe, and Keras' callbacks, to one call of `fit`."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import keras
import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.spec.recipe import Recipe
from dvn_tf.spec.settings import Settings

_KERAS_BATCH_SIZE = 32


def recipe_for(settings: Mapping[str, Any], given: Mapping[str, Any]) -> Recipe:
    """A recipe's numbers, for the epochs and the data among the arguments of `fit`."""
    x, steps = given["x"], given["steps_per_epoch"]
    if isinstance(x, tf.data.Dataset):
        size, steps = len(tf.nest.flatten(next(iter(x)))[0]), steps or int(x.cardinality())
    elif hasattr(first := tf.nest.flatten(x)[0], "shape"):
        size = given["batch_size"] or _KERAS_BATCH_SIZE
        steps = steps or math.ceil(len(first) * (1 - given["validation_split"]) / size)
    else:
        raise DvnError(f"a recipe needs a tf.data.Dataset or arrays; got a {type(x).__name__}")
    if steps < 1:
        raise DvnError("a recipe needs the length of an epoch; give fit its steps_per_epoch")
    return Recipe.of(Settings(**settings, epochs=given["epochs"], batch_size=size), steps * size)


class Schedule(keras.callbacks.Callback):
    """Sets a recipe's learning rate before each step."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe, self.epoch = recipe, 0

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self.epoch = epoch

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        length, epochs = self.recipe.steps_per_epoch, self.recipe.epochs
        step = min(self.epoch * length + batch, epochs * length - 1)
        self.model.optimizer.learning_rate = self.recipe.rate(step, epochs * length)


def prepare_callbacks(callbacks: Iterable[keras.callbacks.Callback], scheduled: bool) -> None:
    """Tells callbacks that an accuracy should rise, and refuses those that a schedule undoes."""
    setting_rates = keras.callbacks.LearningRateScheduler | keras.callbacks.ReduceLROnPlateau
    for callback in callbacks:
        if scheduled and isinstance(callback, setting_rates):
            raise DvnError(
                f"{type(callback).__name__} cannot work, as the recipe sets the learning rate at "
                "every step; compile with an optimizer of your own, and use fit"
            )
        rising = str(getattr(callback, "monitor", "")).endswith("accuracy")
        if rising and getattr(callback, "mode", None) == "auto":
            callback.mode = "max"
