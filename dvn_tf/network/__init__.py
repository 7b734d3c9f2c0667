"""The network: its layers in order, its losses and training step, growth, extraction and files."""

from dvn_tf.environment import load_tensorflow

load_tensorflow()
