"""Writes a Keras model with named outputs as a SavedModel."""

from pathlib import Path

import keras
import tensorflow as tf


def save(model: keras.Model, path: Path) -> None:
    """Its one signature takes `images`."""
    # Tracking the variables alone, and not the model as well, stores each of them once.
    module = tf.Module()
    module.weights = [weight.value for weight in model.weights]
    module.serve = tf.function(
        lambda images: model(images, training=False),
        input_signature=[tf.TensorSpec(model.input_shape, tf.float32, name="images")],
        autograph=False,
    )
    try:
        tf.saved_model.save(module, str(path), signatures={"serving_default": module.serve})
    except tf.errors.OpError as error:  # how TensorFlow reports a full disk
        raise OSError(error.message) from error
