"""Serves a bundle within a memory budget. Nothing here loads TensorFlow."""

from dvn_tf.runtime.serving import Runtime

__all__ = ["Runtime"]
