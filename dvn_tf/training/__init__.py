"""The recipe, the one loop, checkpoints, and tf.distribute."""
