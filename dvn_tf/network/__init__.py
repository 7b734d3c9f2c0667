"""The network: its layers, its training step, growth, extraction and files."""

from dvn_tf.network.cpu.threads import prefer_whole_ops

# Threads are fixed when TensorFlow runs its first operation, so this cannot wait.
prefer_whole_ops()
